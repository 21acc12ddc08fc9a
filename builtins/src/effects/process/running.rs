//! Watches a command until its stages have ended and its output has been read.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, ExitStatus};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bstr::ByteSlice;
use nix_exec_base::{Cancel, reason};
use nix_exec_evaluator::Result;
use rustix::buffer::spare_capacity;
use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, Signal, kill_process, pidfd_open};

use super::kill::{Process, descendants, end_trees, writers_of};
use crate::effects::data::{Text, record};
use crate::effects::files::Draft;
use crate::effects::wait::{Waiter, is_ready, write_ready};
use crate::world::{IO, PROCESS};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stream {
    Out,
    Err,
}

/// A pipe from which a stream is captured.
pub(super) struct Tap {
    pub from: OwnedFd,
    pub stream: Stream,
    pub is_shown: bool,
}

/// Dropping it ends what still runs, and leaves the files that it was to replace as they were.
pub(crate) struct Running {
    pub(super) family: Arc<Family>,
    stages: Vec<Watched>,
    taps: Vec<Tap>,
    drafts: Vec<Draft>,
}

struct Watched {
    name: String,
    /// Old kernels and some containers have none; there we look now and then.
    pidfd: Option<OwnedFd>,
    /// Its pipe to the next stage. Kept until it has ended, to tell whether that one had stopped reading.
    outlet: Option<OwnedFd>,
    status: Option<ExitStatus>,
}

/// The processes of a command. None is waited for but under the lock, so a number that is read
/// there still means that process.
#[derive(Default)]
pub(super) struct Family(Mutex<Members>);

#[derive(Default)]
struct Members {
    children: Vec<Child>,
    /// Their descendants at the time of a signal, which may be orphans now.
    strays: Vec<Process>,
}

impl Family {
    fn lock(&self) -> MutexGuard<'_, Members> {
        nix_exec_base::lock(&self.0)
    }

    /// The last stage's, as a shell's `$!` is.
    pub fn pid(&self) -> u32 {
        self.lock().children.last().map_or(0, Child::id)
    }

    pub fn signal(&self, signal: Signal) -> io::Result<()> {
        let mut members = self.lock();
        let pids = members.living();
        members.strays.retain(Process::is_alive);
        members.strays.extend(descendants(&pids));
        Ok(pids.into_iter().try_for_each(|pid| kill_process(pid, signal))?)
    }
}

impl Members {
    fn living(&mut self) -> Vec<Pid> {
        let pid = |child: &mut Child| {
            matches!(child.try_wait(), Ok(None)).then(|| Pid::from_child(child))
        };
        self.children.iter_mut().filter_map(pid).collect()
    }
}

record! {
    #[derive(Clone)]
    struct Captured { status: i64, stdout: Text, stderr: Text }
}

#[derive(Clone)]
pub(crate) struct Ended {
    pub captured: Captured,
    /// The last stage that failed.
    pub failed: Option<(String, ExitStatus)>,
}

impl Ended {
    /// Fails unless every stage has succeeded.
    pub fn check(self) -> Result<Captured> {
        const LINES: usize = 10;
        let Some((name, status)) = self.failed else { return Ok(self.captured) };
        let mut message = match status.signal() {
            Some(signal) => format!("'{name}' was killed by signal {signal}"),
            None => format!("'{name}' exited with status {}", self.captured.status),
        };
        // Nobody else will see what was captured.
        let errors = self.captured.stderr.trim_end();
        let last =
            Vec::from_iter(errors[errors.len().saturating_sub(2000)..].lines().rev().take(LINES));
        last.iter().rev().for_each(|line| message += &format!("\n> {}", line.as_bstr()));
        Err(PROCESS.with_status(message, self.captured.status))
    }
}

impl Running {
    pub(super) fn new(taps: Vec<Tap>, drafts: Vec<Draft>) -> Self {
        Self { family: Arc::default(), stages: Vec::new(), taps, drafts }
    }

    pub(super) fn add(&mut self, name: String, child: Child, outlet: Option<OwnedFd>) {
        let pidfd = pidfd_open(Pid::from_child(&child), PidfdFlags::empty()).ok();
        self.stages.push(Watched { name, pidfd, outlet, status: None });
        self.family.lock().children.push(child);
    }

    /// Lets the files that it writes take their places.
    pub fn publish(&mut self) -> Result<()> {
        self.drafts.drain(..).try_for_each(Draft::publish)
    }

    pub fn finish(mut self, cancel: &Cancel) -> Result<Ended> {
        let [stdout, stderr] = self.watch(cancel).map_err(|error| {
            IO.error(format!("cannot wait for '{}': {}", self.stages[0].name, reason(error)))
        })?;
        let failed = self
            .stages
            .drain(..)
            .rev()
            .find_map(|it| Some((it.name, it.status.filter(|status| !status.success())?)));
        // Ctrl-C reaches the command too, and may end it before we hear of it.
        if failed.as_ref().is_none_or(|(_, status)| status.signal().is_none()) {
            self.publish()?;
        }
        let status = failed.as_ref().map_or(0, |&(_, status)| shell_status(status)).into();
        Ok(Ended {
            captured: Captured { status, stdout: Text(stdout), stderr: Text(stderr) },
            failed,
        })
    }

    /// Reads all taps at once, so that none fills up.
    fn watch(&mut self, cancel: &Cancel) -> io::Result<[Vec<u8>; 2]> {
        let (waiter, mut output) = (Waiter::new(cancel)?, [Vec::new(), Vec::new()]);
        loop {
            let running = || self.stages.iter().filter(|stage| stage.status.is_none());
            if self.taps.is_empty() && running().next().is_none() {
                return Ok(output);
            }
            let fds =
                self.taps.iter().map(|tap| &tap.from).chain(running().flat_map(|it| &it.pidfd));
            let fds = Vec::from_iter(fds.map(|fd| (fd.as_fd(), PollFlags::IN)));
            let is_blind = running().any(|stage| stage.pidfd.is_none());
            waiter.wait(&fds, is_blind.then_some(Duration::from_millis(5)))?;
            for index in (0..self.taps.len()).rev() {
                let tap = &self.taps[index];
                if !tap.drain(&mut output[tap.stream as usize], &waiter)? {
                    self.taps.remove(index);
                }
            }
            self.reap()?;
        }
    }

    fn reap(&mut self) -> io::Result<()> {
        let mut members = self.family.lock();
        for (stage, child) in self.stages.iter_mut().zip(&mut members.children) {
            if stage.status.is_none()
                && let Some(status) = child.try_wait()?
            {
                let was_cut_off = stage.outlet.take().is_some_and(|outlet| {
                    shell_status(status) == 128 + Signal::PIPE.as_raw()
                        && is_ready(outlet.as_fd(), PollFlags::empty())
                });
                stage.status = Some(if was_cut_off { ExitStatus::default() } else { status });
            }
        }
        if self.stages.iter().all(|stage| stage.status.is_some()) {
            let strays = std::mem::take(&mut members.strays);
            drop(members);
            end_trees(Vec::new(), strays);
        }
        Ok(())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let mut members = self.family.lock();
        let mut strays = std::mem::take(&mut members.strays);
        strays.extend(self.taps.iter().flat_map(|tap| writers_of(tap.from.as_fd())));
        end_trees(members.living(), strays);
        members.children.iter_mut().for_each(|child| _ = child.wait());
    }
}

impl Tap {
    /// Reads what is at hand, and tells whether more may come.
    fn drain(&self, text: &mut Vec<u8>, waiter: &Waiter) -> io::Result<bool> {
        if !is_ready(self.from.as_fd(), PollFlags::IN) {
            return Ok(true);
        }
        let mut shown = text.len();
        text.reserve(64 << 10);
        let count = match rustix::io::read(&self.from, spare_capacity(text)) {
            Err(Errno::INTR) => return Ok(true),
            count => count?,
        };
        let ours = match self.stream {
            Stream::Out => rustix::stdio::stdout(),
            Stream::Err => rustix::stdio::stderr(),
        };
        while self.is_shown && shown < text.len() {
            waiter.wait(&[(ours, PollFlags::OUT)], None)?;
            match write_ready(ours, &text[shown..]) {
                // The command then meets a closed pipe, as it would have without us.
                Err(Errno::PIPE) => return Ok(false),
                written => shown += written?,
            }
        }
        Ok(count > 0)
    }
}

fn shell_status(status: ExitStatus) -> i32 {
    status.code().unwrap_or(128 + status.signal().unwrap_or(0))
}
