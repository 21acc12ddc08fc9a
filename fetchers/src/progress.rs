//! Progress, for those steps of a fetch that turn out to be long.

use std::io::{self, Read};
use std::time::{Duration, Instant};

use nix_exec_base::{Activity, Cancel, Log};

use crate::{Fetcher, Result};

/// A step that ends sooner is never mentioned.
const PATIENCE: Duration = Duration::from_millis(500);

pub(crate) struct Progress {
    title: String,
    log: Log,
    cancel: Cancel,
    started: Instant,
    activity: Option<Activity>,
    done: u64,
    total: Option<u64>,
}

impl Fetcher {
    pub(crate) fn progress(&self, title: String) -> Progress {
        let (log, cancel, started) = (self.log.clone(), self.cancel.clone(), Instant::now());
        Progress { title, log, cancel, started, activity: None, done: 0, total: None }
    }
}

impl Progress {
    /// Counts `bytes`, and fails if the fetch has been cancelled.
    pub fn advance(&mut self, bytes: u64) -> Result<()> {
        self.done += bytes;
        if self.activity.is_none() && self.started.elapsed() > PATIENCE {
            self.activity = Some(self.log.activity(&self.title));
        }
        if let Some(activity) = self.activity.as_ref().filter(|_| self.done > 0) {
            activity.progress(self.done, self.total);
        }
        self.cancel.check()
    }

    pub fn watch(self, input: impl Read, total: Option<u64>) -> impl Read {
        Watched(input, Self { total, ..self })
    }
}

struct Watched<R>(R, Progress);

impl<R: Read> Read for Watched<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.advance(count as u64)?;
        Ok(count)
    }
}
