//! `builtin:fetchurl`, the builder that is part of the runner. Only the hash vouches for what it gets.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use super::job::Build;
use super::monitor::Monitor;
use crate::api::Store;
use crate::format::derivation::Addressing;
use crate::format::{CaMethod, OutputName, nar};
use crate::fs::{remove_tree, set_mode};
use nix_exec_base::bail;
use nix_exec_base::settings::Stage;
use nix_exec_base::{Activity, Cancel, Context, Error, ErrorKind, Result};
use nix_exec_transfer::compression::Compression;
use nix_exec_transfer::http::Client;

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
    let output = build.made().join(build.scratch_outputs[&OutputName::OUT].as_str());
    let settings = &store.config().settings;
    store.config().check(Stage::Download)?;
    let client = Client::new(settings.http()?);
    let deadline = monitor.deadline();

    let download = |from: &str| {
        remove_tree(&output)?;
        let pieces = start(client.clone(), from.to_owned())?;
        let mut body = Download {
            pieces,
            current: Cursor::default(),
            done: 0,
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
    let mirrors = settings.hashed_mirrors();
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

/// Some bytes of a file, and its whole size if the server told that.
type Piece = Result<(Vec<u8>, Option<u64>)>;

/// Downloads on a thread that can be left behind, so that a silent server holds nobody up.
fn start(client: Client, url: String) -> Result<Receiver<Piece>> {
    let (sender, pieces) = mpsc::sync_channel(4);
    let work = move || {
        let relay = || {
            let response = client.get(&url)?;
            let size = response.content_length();
            let size = size.filter(|_| response.header("content-encoding").is_none());
            let mut body = response.decoded()?;
            loop {
                let mut piece = vec![0; 64 * 1024];
                let len = body.read(&mut piece)?;
                piece.truncate(len);
                if len == 0 || sender.send(Ok((piece, size))).is_err() {
                    return Ok(());
                }
            }
        };
        relay().unwrap_or_else(|error| _ = sender.send(Err(error)));
    };
    thread::Builder::new().name("download".into()).spawn(work).context(|| "starting a download")?;
    Ok(pieces)
}

/// The reading end, which shows progress and stops when it must.
struct Download<'a> {
    pieces: Receiver<Piece>,
    current: Cursor<Vec<u8>>,
    done: u64,
    activity: &'a Activity,
    deadline: Option<(Instant, Duration)>,
    cancel: &'a Cancel,
}

impl Read for Download<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.current.fill_buf()?.is_empty() {
            self.cancel.check()?;
            if let Some((_, limit)) = self.deadline.filter(|(at, _)| *at <= Instant::now()) {
                let message = format!("timed out after {} seconds", limit.as_secs());
                return Err(Error::with_kind(ErrorKind::TimedOut, message).into());
            }
            let (piece, total) = match self.pieces.recv_timeout(Duration::from_millis(50)) {
                Ok(piece) => piece?,
                Err(RecvTimeoutError::Timeout) => continue,
                Err(RecvTimeoutError::Disconnected) => break,
            };
            self.done += piece.len() as u64;
            self.activity.progress(self.done, total);
            self.current = Cursor::new(piece);
        }
        self.current.read(buffer)
    }
}
