//! `builtin:fetchurl`. Only the hash vouches for what it gets.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use crate::api::Store;
use crate::build::job::Build;
use crate::build::monitor::Monitor;
use crate::format::derivation::Addressing;
use crate::format::{CaMethod, nar};
use crate::fs::{remove_tree, set_mode};
use nix_exec_base::bail;
use nix_exec_base::settings::Stage;
use nix_exec_base::{Activity, Cancel, Context, Error, ErrorKind, Result};
use nix_exec_transfer::compression::Compression;
use nix_exec_transfer::http::Client;

pub(super) fn run(build: &Build<'_>, monitor: &Monitor, cancel: &Cancel) -> Result<()> {
    let Build { store, attrs, job, .. } = build;
    let address = match job.derivation.addressing()? {
        Addressing::Fixed(address) => Some(address),
        _ if job.derivation.is_impure() => None,
        _ => bail!("'builtin:fetchurl' must be a fixed-output or impure derivation"),
    };
    let mut url = super::required(build, "url")?;
    if let Some(inside) = url
        .strip_prefix("file://")
        .and_then(|path| Path::new(path).strip_prefix(store.dir().as_str()).ok())
    {
        url = format!("file://{}", store.layout().real.join(inside).display());
    }
    let unpack = attrs.flag("unpack", false)?;
    let output = super::output(build)?;
    let settings = &store.config().settings;
    store.config().check(Stage::Download)?;
    let client = Client::new(settings.http()?);
    let deadline = monitor.deadline();

    let download = |client: Client, from: &str| {
        remove_tree(&output)?;
        let pieces = start(client, from.to_owned())?;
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
    let mirrored = address.filter(|it| it.method == CaMethod::Flat).is_some_and(|it| {
        let file = format!("{}/{}", it.hash.algo(), it.hash.to_base16());
        // The mirrors are the user's choice, and need no grant.
        let has_it = |mirror: &str| {
            download(client.clone(), &format!("{}/{file}", mirror.trim_end_matches('/'))).is_ok()
        };
        settings.hashed_mirrors().into_iter().any(has_it)
    });
    if !mirrored {
        download(client.behind(store.gate()), &url)?;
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
