//! Watches a command until its stages have ended and its output has been read.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, ExitStatus};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use bstr::ByteSlice;
use nix_exec_base::{Cancel, reason};
use nix_exec_evaluator::Result;
use nix_exec_io_monad::{EndingSignal, Stop, ending_signal};
use rustix::buffer::spare_capacity;
use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, Signal, kill_process, pidfd_open};

use super::command::{Command, Sink};
use super::kill::{Process, await_clean_up, descendants, end_trees, writers_of};
use super::modes::SavedModes;
use super::outlet::{CHECK_INTERVAL, Outlet};
use super::start::Role;
use super::terminal::KeyClaim;
use super::wiring::Wiring;
use crate::effects::data::{Text, record};
use crate::effects::files::{InUse, PendingOutput};
use crate::effects::wait::{Waiter, is_ready, write_ready};
use crate::world::{Guard, IO, PROCESS, SystemResult};

/// The status that a shell gives to death by SIGPIPE.
const BROKEN_PIPE: i32 = 128 + libc::SIGPIPE;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stream {
    Out,
    Err,
}

impl Stream {
    /// The script's own stream of this kind.
    fn ours(self) -> BorrowedFd<'static> {
        match self {
            Self::Out => rustix::stdio::stdout(),
            Self::Err => rustix::stdio::stderr(),
        }
    }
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
    pending: Vec<(Text, PendingOutput)>,
    _logs: Vec<InUse>,
    /// The script's own streams, as far as the command's output may go to them.
    shared_streams: Vec<Stream>,
    started: Instant,
    /// It is there while a stage runs that has the terminal.
    key_claim: Option<KeyClaim>,
    /// Ctrl-C was pressed while the command had the terminal.
    was_interrupted: bool,
    modes: SavedModes,
    guard: Guard,
}

struct Watched {
    name: String,
    /// Old kernels and some containers have none; there we look now and then.
    pidfd: Option<OwnedFd>,
    /// The last stage has none.
    outlet: Option<Outlet>,
    status: Option<ExitStatus>,
}

/// The processes of a command. None is waited for but under the lock, so a number that is read
/// there still means that process.
pub(super) struct Family {
    members: Mutex<Members>,
    /// They were started with SIGINT ignored.
    ignores_interrupts: bool,
}

#[derive(Default)]
struct Members {
    children: Vec<Child>,
    /// Their descendants at the time of a signal, which may be orphans now.
    strays: Vec<Process>,
}

impl Family {
    fn lock(&self) -> MutexGuard<'_, Members> {
        nix_exec_base::lock(&self.members)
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
        for pid in pids {
            // The script wants it to stop, and it is deaf to SIGINT only because we made it so.
            let is_deaf =
                signal == Signal::INT && self.ignores_interrupts && Process::ignores(pid, signal);
            kill_process(pid, if is_deaf { Signal::TERM } else { signal })?;
        }
        Ok(())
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
    /// That stage died of SIGPIPE, and the reader of the script's own output has gone.
    has_lost_reader: bool,
    /// What the command was confined by, if anything.
    guard: Guard,
}

impl Ended {
    /// Fails unless every stage has succeeded.
    pub fn check(self) -> Result<Captured> {
        const LINES: usize = 10;
        let Some((name, status)) = self.failed else { return Ok(self.captured) };
        if self.has_lost_reader {
            return Err(Stop::Signal(Signal::PIPE.as_raw()).into());
        }
        let mut message = match status.signal() {
            Some(signal) => format!("'{name}' was killed by signal {signal}"),
            None => format!("'{name}' exited with status {}", self.captured.status),
        };
        // Nobody else will see what was captured.
        let errors = self.captured.stderr.trim_end();
        let last =
            Vec::from_iter(errors[errors.len().saturating_sub(2000)..].lines().rev().take(LINES));
        last.iter().rev().for_each(|line| message += &format!("\n> {}", line.as_bstr()));
        message.extend(self.guard.0.map(|permissions| permissions.explain_failure()));
        Err(PROCESS.with_status(message, self.captured.status))
    }
}

impl Running {
    /// Is called just before the first stage starts.
    pub(super) fn new(
        command: &Command,
        role: Role,
        wiring: Wiring,
        ignores_interrupts: bool,
        guard: Guard,
    ) -> Self {
        let may_reach_ours =
            |sink: &Option<Sink>| !matches!(sink, Some(Sink::Capture | Sink::Null));
        let mut shared_streams = Vec::new();
        if may_reach_ours(&command.stdout) {
            shared_streams.push(Stream::Out);
        }
        if command.stages.iter().any(|stage| may_reach_ours(&stage.stderr)) {
            shared_streams.push(Stream::Err);
        }
        Self {
            family: Arc::new(Family { members: Mutex::default(), ignores_interrupts }),
            stages: Vec::new(),
            taps: wiring.taps,
            pending: wiring.pending,
            _logs: wiring.logs,
            shared_streams,
            started: Instant::now(),
            key_claim: (wiring.has_terminal && matches!(role, Role::Foreground | Role::Successor))
                .then(KeyClaim::new),
            was_interrupted: false,
            modes: SavedModes::new(role == Role::Background),
            guard,
        }
    }

    pub(super) fn add(&mut self, name: String, child: Child, outlet: Option<Outlet>) {
        let pidfd = pidfd_open(Pid::from_child(&child), PidfdFlags::empty()).ok();
        self.stages.push(Watched { name, pidfd, outlet, status: None });
        self.family.lock().children.push(child);
    }

    pub fn finish(mut self, cancel: &Cancel) -> Result<Ended> {
        let [stdout, stderr] = self.watch(cancel).map_err(|error| {
            IO.error(format!("cannot wait for '{}': {}", self.stages[0].name, reason(error)))
        })?;
        let was_killed = self.statuses().any(|status| status.signal().is_some());
        let failed =
            self.stages.drain(..).rev().find_map(|stage| {
                Some((stage.name, stage.status.filter(|status| !status.success())?))
            });
        if !was_killed {
            self.modes.forget();
        }
        // A command that fails after a signal has most likely caught it and stopped halfway.
        let has_given_up =
            failed.is_some() && (self.was_interrupted || self.signal_since_start().is_some());
        if !was_killed && !has_given_up {
            for (name, output) in self.pending.drain(..) {
                output.commit(failed.is_some()).cannot("write", name.as_path())?;
            }
        }
        let status = failed.as_ref().map_or(0, |&(_, status)| shell_status(status));
        let has_lost_reader = status == BROKEN_PIPE
            && self.shared_streams.iter().any(|stream| is_ready(stream.ours(), PollFlags::empty()));
        let captured =
            Captured { status: status.into(), stdout: Text(stdout), stderr: Text(stderr) };
        Ok(Ended { captured, failed, has_lost_reader, guard: self.guard.clone() })
    }

    /// Yields the status of each stage that has ended.
    fn statuses(&self) -> impl Iterator<Item = ExitStatus> {
        self.stages.iter().filter_map(|stage| stage.status)
    }

    /// Returns the signal that is ending the script, if the command may have had it too.
    fn signal_since_start(&self) -> Option<EndingSignal> {
        ending_signal().filter(|signal| signal.age <= self.started.elapsed())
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
            let holds_outlet = running().flat_map(|stage| &stage.outlet).any(Outlet::is_held);
            let timeout = is_blind.then_some(Duration::from_millis(5));
            waiter.wait(&fds, timeout.or(holds_outlet.then_some(CHECK_INTERVAL)))?;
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
            if stage.status.is_some() {
                continue;
            }
            if let Some(claim) = &mut self.key_claim {
                claim.observe(Pid::from_child(child));
            }
            let Some(status) = child.try_wait()? else {
                stage.outlet.iter_mut().for_each(Outlet::check);
                continue;
            };
            let has_lost_reader = stage.outlet.as_mut().is_some_and(Outlet::release);
            let was_cut_off = has_lost_reader && shell_status(status) == BROKEN_PIPE;
            stage.status = Some(if was_cut_off { ExitStatus::default() } else { status });
        }
        if self.stages.iter().all(|stage| stage.status.is_some()) {
            let strays = std::mem::take(&mut members.strays);
            drop(members);
            if let Some(claim) = self.key_claim.take() {
                self.was_interrupted = claim.settle(&Vec::from_iter(self.statuses()));
            }
            end_trees(Vec::new(), strays);
        }
        Ok(())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.key_claim = None;
        // A stage that is to finish by itself must see the end of its input.
        self.stages.clear();
        let mut members = self.family.lock();
        let mut strays = std::mem::take(&mut members.strays);
        strays.extend(self.taps.iter().flat_map(|tap| writers_of(tap.from.as_fd())));
        if let Some(signal) = self.signal_since_start() {
            let stages = members.living();
            strays.extend(descendants(&stages));
            await_clean_up(signal, &stages, &strays, self.family.ignores_interrupts);
        }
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
        let ours = self.stream.ours();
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
