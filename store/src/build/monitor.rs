//! Watching a builder: its log, its time limits, and how it ends.

use std::collections::VecDeque;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::process::ExitStatusExt;
use std::time::{Duration, Instant};

use bstr::ByteSlice;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};

use super::log_file::LogFile;
use super::messages;
use crate::api::Store;
use crate::format::StorePath;
use crate::local::LocalStore;
use crate::sandbox::Child;
use nix_exec_base::without_escapes;
use nix_exec_base::{Activity, Cancel, Error, ErrorKind, Log, Result};

/// A longer line is shown in pieces.
const MAX_LINE: usize = 1 << 20;

/// How long a builder that has closed its output may take to end.
const GRACE: Duration = Duration::from_secs(2);

pub(super) struct Monitor {
    name: String,
    log: Log,
    activity: Activity,
    file: Option<LogFile>,
    size: u64,
    max_size: u64,
    timeout: Option<Duration>,
    max_silence: Option<Duration>,
    line: Vec<u8>,
    /// Where in `line` the next byte goes. After a carriage return it overwrites.
    column: usize,
    tail: VecDeque<Vec<u8>>,
    tail_len: usize,
}

impl Monitor {
    pub fn new(store: &LocalStore, derivation: &StorePath, machine: Option<&str>) -> Result<Self> {
        let settings = &store.config().settings;
        let name = store.dir().print(derivation);
        let place = machine.map(|machine| format!(" on '{machine}'")).unwrap_or_default();
        let create = || LogFile::create(store, derivation);
        Ok(Self {
            file: settings.keep_build_log()?.then(create).transpose()?,
            size: 0,
            max_size: settings.max_build_log_size()?,
            timeout: settings.timeout()?,
            max_silence: settings.max_silent_time()?,
            line: Vec::new(),
            column: 0,
            log: store.config().log.clone(),
            tail: VecDeque::new(),
            tail_len: settings.log_lines()? as usize,
            activity: store.config().log.activity(format_args!("building '{name}'{place}")),
            name,
        })
    }

    pub fn activity(&self) -> &Activity {
        &self.activity
    }

    /// When a build that starts now runs out of time.
    pub fn deadline(&self) -> Option<(Instant, Duration)> {
        self.timeout.map(|limit| (Instant::now() + limit, limit))
    }

    /// Takes what the builder wrote. A log that cannot be written does not stop the build.
    pub fn record(&mut self, output: &[u8]) {
        self.size += output.len() as u64;
        self.file.take_if(|file| file.write(output).is_err());
        for &byte in output {
            match byte {
                b'\n' => self.end_line(),
                b'\r' => self.column = 0,
                _ => {
                    match self.line.get_mut(self.column) {
                        Some(earlier) => *earlier = byte,
                        None => self.line.push(byte),
                    }
                    self.column += 1;
                }
            }
            if self.column == MAX_LINE {
                self.end_line();
            }
        }
    }

    fn end_line(&mut self) {
        let line = std::mem::take(&mut self.line);
        self.column = 0;
        if !messages::handle(&line, &self.activity, &self.log) {
            self.activity.output(&line);
            self.tail.push_back(line);
            if self.tail.len() > self.tail_len {
                self.tail.pop_front();
            }
        }
    }

    /// Waits until the builder, and all it started, has ended. Only status 0 is success.
    pub fn watch(&mut self, child: Child, output: File, cancel: &Cancel) -> Result<()> {
        let stopper = child.stopper();
        let waker = cancel.on_cancel(move || stopper.stop());
        let broken_limit = self.follow(output);
        let was_stopped = matches!(broken_limit, Ok(None)) && stop_unless_ending(&child)?;
        drop(waker);
        if !self.line.is_empty() {
            self.end_line();
        }
        cancel.check()?;
        if let Some((kind, what)) = broken_limit? {
            let error = self.failure(kind, what);
            // Nix has no status for a log that is too long.
            return Err(if kind == ErrorKind::TimedOut {
                error
            } else {
                error.with_exit_status(1)
            });
        }
        let status = child.wait()?;
        match (status.code(), status.signal()) {
            (Some(0), _) => Ok(()),
            (Some(code), _) => {
                Err(self
                    .failure(ErrorKind::BuildFailed, format_args!("failed with exit code {code}")))
            }
            (None, _) if was_stopped => Err(self.failure(
                ErrorKind::BuildFailed,
                "closed its standard output and error but went on, and was killed",
            )),
            (None, signal) => Err(self.failure(
                ErrorKind::BuildFailed,
                format_args!("failed due to signal {}", signal.unwrap_or(0)),
            )),
        }
    }

    /// Yields the limit that the builder broke, or nothing once its output is closed.
    fn follow(&mut self, mut output: File) -> Result<Option<(ErrorKind, String)>> {
        let overall = self.deadline();
        let mut heard = Instant::now();
        let mut buffer = [0; 16 * 1024];
        loop {
            let silence = self.max_silence.map(|limit| (heard + limit, limit, " of silence"));
            let deadline =
                overall.map(|(at, limit)| (at, limit, "")).into_iter().chain(silence).min();
            if let Some((_, limit, why)) = deadline.filter(|(at, ..)| *at <= Instant::now()) {
                return Ok(Some((
                    ErrorKind::TimedOut,
                    format!("timed out after {} seconds{why}", limit.as_secs()),
                )));
            }
            let patience = deadline.and_then(|(at, ..)| {
                Timespec::try_from(at.saturating_duration_since(Instant::now())).ok()
            });
            if retry_on_intr(|| {
                poll(&mut [PollFd::new(&output, PollFlags::IN)], patience.as_ref())
            })? == 0
            {
                continue;
            }
            match output.read(&mut buffer) {
                Ok(0) => return Ok(None),
                Err(error) if Errno::from_io_error(&error) == Some(Errno::IO) => return Ok(None),
                Ok(len) => {
                    heard = Instant::now();
                    self.record(&buffer[..len]);
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
            if self.max_size != 0 && self.size > self.max_size {
                return Ok(Some((
                    ErrorKind::BuildFailed,
                    format!(
                        "was killed after writing more than {} bytes of log output",
                        self.max_size
                    ),
                )));
            }
        }
    }

    /// `builder for 'NAME' WHAT`, and the last lines of its log.
    pub fn failure(&self, kind: ErrorKind, what: impl Display) -> Error {
        let mut message = format!("builder for '{}' {what}", self.name);
        if !self.tail.is_empty() {
            if self.file.is_some() && self.tail.len() == self.tail_len {
                message += &format!(
                    ";\nfor the full log, run 'nix-exec --as nix-store --read-log {}'",
                    self.name
                );
            }
            message += &format!(";\nlast {} log lines:", self.tail.len());
            self.tail.iter().for_each(|line| {
                message += &format!("\n> {}", without_escapes(line, false).as_bstr())
            });
        }
        Error::with_kind(kind, message)
    }
}

/// As in Nix, closing the output ends a build. Says whether the builder had to be stopped.
fn stop_unless_ending(child: &Child) -> Result<bool> {
    let closed = Instant::now();
    while !child.has_ended()? {
        if closed.elapsed() > GRACE {
            child.stopper().stop();
            return Ok(true);
        }
        let pause = closed.elapsed() / 8;
        std::thread::sleep(pause.clamp(Duration::from_micros(100), Duration::from_millis(50)));
    }
    Ok(false)
}
