//! `builtin:fetchurl`, the builder that is part of the runner. Only the hash vouches for what it gets.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;
use std::time::{Duration, Instant};

use super::job::Build;
use super::monitor::Monitor;
use crate::compression::Compression;
use crate::derivation::Addressing;
use crate::error::bail;
use crate::fs::{remove_tree, set_mode};
use crate::http::Client;
use crate::{
    Activity, CaMethod, Cancel, Context, Error, ErrorKind, OutputName, Result, Store, nar,
};

pub(super) fn run(build: &Build<'_>, monitor: &mut Monitor, cancel: &Cancel) -> Result<()> {
    fetch(build, monitor, cancel).map_err(|error| {
        monitor.record(format!("error: {error}\n").as_bytes());
        match error.kind() {
            ErrorKind::Cancelled => error,
            ErrorKind::TimedOut => monitor.failure(ErrorKind::TimedOut, "failed"),
            _ => monitor.failure(ErrorKind::BuildFailed, "failed"),
        }
    })
}

fn fetch(build: &Build<'_>, monitor: &Monitor, cancel: &Cancel) -> Result<()> {
    let Build { store, attrs, job, .. } = build;
    if job.derivation.builder != "builtin:fetchurl" {
        bail!("unsupported builtin builder '{}'", job.derivation.builder);
    }
    let Addressing::Fixed(address) = job.derivation.addressing()? else {
        bail!("'builtin:fetchurl' must be a fixed-output derivation");
    };
    let Some(mut url) = attrs.string("url")? else {
        bail!("'builtin:fetchurl' needs the attribute 'url'")
    };
    if let Some(inside) = url
        .strip_prefix("file://")
        .and_then(|path| Path::new(path).strip_prefix(store.dir().as_str()).ok())
    {
        url = format!("file://{}", store.layout().real.join(inside).display());
    }
    let unpack = attrs.flag("unpack", false)?;
    let output = build.made().join(build.drafts[&OutputName::OUT].as_str());
    let settings = &store.config().settings;
    let client = Client::new(settings.http()?);
    let deadline = monitor.deadline();

    let download = |from: &str| {
        remove_tree(&output)?;
        let response = client.get(from).map_err(|error| Error::new(error.to_string()))?;
        let total = response.content_length();
        let mut body = Watched {
            body: response,
            done: 0,
            total,
            activity: monitor.activity(),
            deadline,
            cancel,
        };
        if unpack {
            let compression =
                if url.ends_with(".xz") { Compression::Xz } else { Compression::None };
            return nar::restore(&mut BufReader::new(compression.decoder(body)?), &output);
        }
        io::copy(&mut body, &mut File::create(&output).at("creating", &output)?)?;
        Ok(())
    };
    let mirrors = settings.list("hashed-mirrors", &[]);
    let mirrored = address.method == CaMethod::Flat
        && mirrors.iter().any(|mirror| {
            download(&format!(
                "{}/{}/{}",
                mirror.trim_end_matches('/'),
                address.hash.algo(),
                address.hash.to_base16()
            ))
            .is_ok()
        });
    if !mirrored {
        download(&url)?;
    }
    if attrs.flag("executable", false)? && !output.is_symlink() {
        set_mode(&output, 0o755).at("making executable", &output)?;
    }
    Ok(())
}

/// A download that shows its progress, and stops when it must.
struct Watched<'a, R> {
    body: R,
    done: u64,
    total: Option<u64>,
    activity: &'a Activity,
    deadline: Option<(Instant, Duration)>,
    cancel: &'a Cancel,
}

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.cancel.check()?;
        if let Some((_, limit)) = self.deadline.filter(|(at, _)| *at <= Instant::now()) {
            return Err(Error::with_kind(
                ErrorKind::TimedOut,
                format!("timed out after {} seconds", limit.as_secs()),
            )
            .into());
        }
        let len = self.body.read(buffer)?;
        self.done += len as u64;
        self.activity.progress(self.done, self.total);
        Ok(len)
    }
}
