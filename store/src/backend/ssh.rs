//! Reaching a store on another machine, through the user's own `ssh`.

use std::ffi::OsString;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::time::Duration;

use tempfile::NamedTempFile;

use crate::format::StoreUri;
use crate::format::signature::decode_base64;
use nix_exec_base::bail;
use nix_exec_base::{Context, Error, Result, Settings};

/// How much of what `ssh` printed last goes into an error.
const COMPLAINT_SIZE: u64 = 2000;

/// A running `ssh`, which ends when this is dropped.
pub(super) struct Ssh {
    child: Child,
    stderr: File,
    _known_hosts: Option<NamedTempFile>,
}

impl Ssh {
    /// Starts `nix-daemon --stdio` or `nix-store --serve` on the host of `uri`, and yields the socket that leads to it.
    pub fn start(uri: &StoreUri, settings: &Settings) -> Result<(Self, UnixStream)> {
        let (host, port) = split_location(&uri.location)?;
        let mut command = Command::new("ssh");
        command.args(["-x", "-T"]);
        // Of two values for one option `ssh` takes the first.
        if let Some(port) = port {
            command.args(["-p", port]);
        }
        if let Some(key) = uri.param("ssh-key") {
            command.args(["-i", key]);
        }
        if uri.flag("compress")? {
            command.arg("-C");
        }
        let known_hosts = uri.param("base64-ssh-public-host-key").map(known_hosts).transpose()?;
        if let Some(file) = &known_hosts {
            command.arg(format!("-oUserKnownHostsFile=\"{}\"", file.path().display()));
            command.arg("-oStrictHostKeyChecking=yes");
        }
        let options = std::env::var_os("NIX_SSHOPTS").unwrap_or_default();
        let Some(options) = shlex::bytes::split(options.as_encoded_bytes()) else {
            bail!("NIX_SSHOPTS has a quote that is not closed");
        };
        command.args(options.into_iter().map(OsString::from_vec));
        let timeout = settings.connect_timeout()?.map_or(30, |timeout| timeout.as_secs());
        // Without these a machine that vanishes would be waited for, for ever.
        command.arg(format!("-oConnectTimeout={timeout}")).arg("-oServerAliveInterval=15");
        command.args(["--", &host, &remote_command(uri)?]);

        let (ours, theirs) = UnixStream::pair()?;
        let stderr = tempfile::tempfile()?;
        command.stdin(OwnedFd::from(theirs.try_clone()?)).stdout(OwnedFd::from(theirs));
        let child = command.stderr(stderr.try_clone()?).spawn().context(|| "starting 'ssh'")?;
        Ok((Self { child, stderr, _known_hosts: known_hosts }, ours))
    }

    /// What it and the remote program print, as a file that grows.
    pub fn stderr(&self) -> Result<File> {
        Ok(self.stderr.try_clone()?)
    }

    /// Ends it, and yields the last that it or the remote program printed.
    pub fn last_words(&mut self) -> String {
        // It closes its streams a moment before it says why.
        for _ in 0..50 {
            if !matches!(self.child.try_wait(), Ok(None)) {
                break;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        self.stop();
        let size = self.stderr.metadata().map_or(0, |metadata| metadata.len());
        let mut bytes = Vec::new();
        let _ = self.stderr.seek(SeekFrom::Start(size.saturating_sub(COMPLAINT_SIZE)));
        let _ = self.stderr.read_to_end(&mut bytes);
        String::from_utf8_lossy(&bytes).trim().replace('\r', "")
    }

    fn stop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Ssh {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Splits `[USER@]HOST[:PORT]`, where an IPv6 address may stand in brackets.
fn split_location(location: &str) -> Result<(String, Option<&str>)> {
    let location = location.trim_end_matches('/');
    let (user, address) = location.split_at(location.rfind('@').map_or(0, |at| at + 1));
    let (host, port) = match address.rsplit_once(':') {
        Some((host, port)) if host.ends_with(']') || !host.contains(':') => (host, Some(port)),
        _ => (address, None),
    };
    let host = host.trim_start_matches('[').trim_end_matches(']');
    let bad_port = port.is_some_and(|port| port.parse::<u16>().is_err());
    if host.is_empty() || location.starts_with('-') || host.starts_with('-') || bad_port {
        bail!("'{location}' is not [USER@]HOST[:PORT]");
    }
    Ok((format!("{user}{host}"), port))
}

/// The text for the remote shell. As in Nix, `remote-program` is for that shell to read.
fn remote_command(uri: &StoreUri) -> Result<String> {
    let (program, flags) = match uri.scheme.as_str() {
        "ssh" => ("nix-store", "--serve --write"),
        _ => ("nix-daemon", "--stdio"),
    };
    let program = uri.param("remote-program").unwrap_or(program);
    let Some(store) = uri.param("remote-store") else { return Ok(format!("{program} {flags}")) };
    let store = shlex::try_quote(store).map_err(|_| Error::new("'remote-store' holds a NUL"))?;
    Ok(format!("{program} {flags} --store {store}"))
}

/// A file that admits one key, under whatever name and port the host is reached.
fn known_hosts(base64: &str) -> Result<NamedTempFile> {
    let Some(key) = decode_base64(base64) else { bail!("the host's public key is not base 64") };
    let mut file = NamedTempFile::new()?;
    file.write_all(&[b"* ", key.trim_ascii(), b"\n"].concat())?;
    Ok(file)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn locations_have_users_ports_and_brackets() {
        for (text, host, port) in [
            ("a", "a", None),
            ("me@a:22/", "me@a", Some("22")),
            ("me@::1", "me@::1", None),
            ("[::1]", "::1", None),
            ("me@[::1]:22", "me@::1", Some("22")),
        ] {
            assert_eq!(split_location(text), Ok((host.to_owned(), port)));
        }
        for bad in ["", "me@", "-oProxyCommand=x", "me@-x", "a:b", "a:70000"] {
            assert!(split_location(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn the_remote_store_stays_one_word() {
        let uri = "ssh-ng://a?remote-store=/a%20b;c".parse().unwrap();
        assert_eq!(remote_command(&uri).as_deref(), Ok("nix-daemon --stdio --store '/a b;c'"));
    }
}
