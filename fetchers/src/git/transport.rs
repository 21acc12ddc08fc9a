//! Reaching a git server, and logging in to it.

use std::io;

use gix::credentials::helper::Action;
use gix::credentials::program::Kind;
use gix::credentials::protocol::Outcome;
use gix::remote::Direction;
use gix::url::Scheme;
use gix_transport::client::blocking_io::{Transport, connect, http};
use gix_transport::client::git::{ConnectMode, blocking_io::Connection};
use nix_exec_base::Context;

use super::Explain;
use super::http_config::HttpConfig;
use crate::{Error, Fetcher, Result};

const DAEMON_PORT: u16 = 9418;

pub(super) fn open(fetcher: &Fetcher, remote: &gix::Remote<'_>) -> Result<Box<dyn Transport>> {
    let (url, version) = remote.sanitized_url_and_version(Direction::Fetch).explain()?;
    Ok(match (&url.scheme, url.host()) {
        (Scheme::Http | Scheme::Https, _) => {
            let config = HttpConfig::read(&remote.repo().config_snapshot(), &url.to_string());
            let backend =
                super::http::Backend::new(config.client(fetcher)?, config.headers(fetcher));
            Box::new(http::Transport::new_http(backend, url, version, false))
        }
        (Scheme::Git, Some(host)) => {
            // gix by itself would try only the host's first address, and wait on it for ever.
            let stream =
                fetcher.http.dial(host.trim_matches(['[', ']']), url.port.unwrap_or(DAEMON_PORT));
            let stream = stream.context(|| format!("connecting to '{host}'"))?;
            let (name, mode) = (Some((host, url.port)), ConnectMode::Daemon);
            // Line by line, a request would break off when the server refuses an early line.
            let requests = io::BufWriter::with_capacity(64 << 10, stream.try_clone()?);
            Box::new(Connection::new(
                stream,
                requests,
                version,
                url.path.clone(),
                name,
                mode,
                false,
            ))
        }
        (Scheme::Ssh, _) if url.path.starts_with(b"-") => {
            return Err(Error::new("its path could be mistaken for an option"));
        }
        _ => {
            let ssh = remote.repo().ssh_connect_options().explain()?;
            connect::connect(url, connect::Options { version, ssh, trace: false }).explain()?
        }
    })
}

/// Asks the user's credential helpers, or else the terminal.
pub(super) fn credentials(
    repository: &gix::Repository,
) -> impl FnMut(Action) -> gix::Result<Option<Outcome>> {
    let mut helpers = None;
    move |action| {
        if let Some(url) = action.context().and_then(|context| context.url.as_ref()) {
            let (mut cascade, _, prompt) =
                repository.config_snapshot().credential_helpers(gix::url::parse(url)?)?;
            cascade.programs.iter_mut().for_each(|program| read_question_first(&mut program.kind));
            helpers = Some((cascade, prompt));
        }
        helpers
            .as_mut()
            .map_or(Ok(None), |(cascade, prompt)| cascade.invoke(action, prompt.clone()))
    }
}

/// A helper that only echoes a token may be gone before it is asked, which gix takes for a failure.
fn read_question_first(helper: &mut Kind) {
    if let Kind::ExternalShellScript(script) | Kind::ExternalPath { path_and_args: script } = helper
    {
        let before = b"question=$(cat); nix_exec_helper() { ";
        let after =
            b" \"$@\"\n}; printf '%s\\n' \"$question\" 2>/dev/null | nix_exec_helper \"$@\"";
        *helper = Kind::ExternalShellScript([&before[..], script, after].concat().into());
    }
}
