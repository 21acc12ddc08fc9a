//! Ends a process and all that descend from it, on Linux.
//!
//! A process group would be simpler, but a command in a group of its own loses the terminal, and
//! with it Ctrl-C and the password prompts of `ssh` and `sudo`.

use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use nix_exec_io_monad::EndingSignal;
use rustix::process::{Pid, Signal, getpgid, getpgrp, getpid, getppid, kill_process};

/// How long processes get to clean up after SIGTERM, before SIGKILL.
const GRACE: Duration = Duration::from_secs(2);
/// How long processes get to clean up after Ctrl-C, before SIGTERM. The user is watching, and can
/// press the key again.
const GRACE_AFTER_KEY: Duration = Duration::from_secs(10);

/// A process, with its start time, which tells it from a later one of the same number.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Process(Pid, String);

impl Process {
    pub fn is_alive(&self) -> bool {
        alive(self.0).as_ref() == Some(self)
    }

    pub fn ignores(pid: Pid, signal: Signal) -> bool {
        is_in_mask(pid, IGNORED_SIGNALS, signal.as_raw())
    }

    /// Whether a process catches or ignores a signal. It may have exited, until it is waited for.
    pub fn has_arranged_for(pid: Pid, signal: Signal) -> bool {
        Self::ignores(pid, signal) || is_in_mask(pid, CAUGHT_SIGNALS, signal.as_raw())
    }
}

/// Where the masks of signals are among the fields that [`status`] returns.
const IGNORED_SIGNALS: usize = 30;
const CAUGHT_SIGNALS: usize = 31;

fn is_in_mask(pid: Pid, field: usize, signal: i32) -> bool {
    let mask = status(pid).and_then(|fields| fields.get(field)?.parse::<u64>().ok());
    mask.is_some_and(|mask| mask >> (signal - 1) & 1 != 0)
}

/// Gives a command time to act on the signal that is ending the script, before it gets one of ours.
/// `stages` were started with SIGINT ignored if `is_shielded`, and `others` are their descendants.
pub(super) fn await_clean_up(
    signal: EndingSignal,
    stages: &[Pid],
    others: &[Process],
    is_shielded: bool,
) {
    if signal.number == Signal::TERM.as_raw() {
        return;
    }
    let may_be_cleaning_up = |&Process(pid, _): &Process| {
        if getpgid(Some(pid)) != Ok(getpgrp()) {
            return false;
        }
        // There is no telling whether `kill` was aimed at the whole group, or only at the script.
        if !signal.was_typed {
            return is_in_mask(pid, CAUGHT_SIGNALS, signal.number);
        }
        // A script often ignores SIGINT while it cleans up, but what it started with `&` always does.
        stages.contains(&pid) && !is_shielded || !Process::ignores(pid, Signal::INT)
    };
    let processes = stages.iter().copied().filter_map(alive).chain(others.iter().cloned());
    let grace = if signal.was_typed { GRACE_AFTER_KEY } else { GRACE };
    await_end(processes.filter(may_be_cleaning_up).collect(), grace.saturating_sub(signal.age));
}

/// Waits until the processes have ended or the time is up, and returns those that are left.
fn await_end(mut processes: Vec<Process>, time: Duration) -> Vec<Process> {
    let deadline = Instant::now() + time;
    let mut pause = Duration::from_micros(500);
    while !processes.is_empty() && Instant::now() < deadline {
        std::thread::sleep(pause);
        pause = Duration::from_millis(50).min(pause * 2);
        processes.retain(Process::is_alive);
    }
    processes
}

/// `roots` are children that have not been waited for.
pub(super) fn end_trees(roots: Vec<Pid>, others: Vec<Process>) {
    let others = others.into_iter().filter(Process::is_alive).map(|process| process.0);
    let tree = freeze(others.chain(roots.iter().copied()).collect());
    for signal in [Signal::TERM, Signal::CONT] {
        tree.iter().for_each(|process| _ = kill_process(process.0, signal));
    }
    let survivors = freeze(await_end(tree, GRACE).into_iter().map(|process| process.0).collect());
    survivors
        .iter()
        .map(|process| process.0)
        .chain(roots)
        .for_each(|pid| _ = kill_process(pid, Signal::KILL));
}

pub(super) fn descendants(roots: &[Pid]) -> Vec<Process> {
    let mut pending = Vec::from_iter(roots.iter().copied().flat_map(children));
    let next = || pending.pop().inspect(|&pid| pending.extend(children(pid)));
    std::iter::from_fn(next).filter_map(alive).collect()
}

/// The processes whose standard output or error is this pipe. That finds those which have left
/// their parents.
pub(super) fn writers_of(pipe: BorrowedFd) -> Vec<Process> {
    let Ok(status) = rustix::fs::fstat(pipe) else { return Vec::new() };
    let name = format!("pipe:[{}]", status.st_ino);
    let has =
        |pid, fd| std::fs::read_link(format!("/proc/{pid}/fd/{fd}")).is_ok_and(|it| it == *name);
    numbers_in("/proc")
        .into_iter()
        .filter(|&pid| has(pid, 1) || has(pid, 2))
        .filter_map(alive)
        .collect()
}

/// Whether a shell has put another process beside this one, as in `script | less`.
pub(super) fn has_neighbour_in_pipeline() -> bool {
    let siblings = getppid().map(children).unwrap_or_default();
    siblings.into_iter().any(|pid| pid != getpid() && getpgid(Some(pid)) == Ok(getpgrp()))
}

/// Stops each process before asking for its children, so that it makes no more.
fn freeze(mut pending: Vec<Pid>) -> Vec<Process> {
    let mut found = Vec::new();
    while let Some(pid) = pending.pop() {
        if let Some(process) = alive(pid).filter(|process| !found.contains(process)) {
            _ = kill_process(pid, Signal::STOP);
            found.push(process);
            pending.extend(children(pid));
        }
    }
    found
}

/// The fields of `/proc/PID/stat` from the third, the state, on.
fn status(pid: Pid) -> Option<Vec<String>> {
    let text = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    let after_name = text.rsplit(|&byte| byte == b')').next()?;
    Some(String::from_utf8_lossy(after_name).split_whitespace().map(String::from).collect())
}

fn alive(pid: Pid) -> Option<Process> {
    let fields = status(pid).filter(|fields| fields.first().is_some_and(|state| state != "Z"))?;
    Some(Process(pid, fields.into_iter().nth(19)?))
}

fn number(text: &str) -> Option<Pid> {
    Pid::from_raw(text.parse().ok()?)
}

fn numbers_in(folder: &str) -> Vec<Pid> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| number(entry.file_name().to_str()?)).collect()
}

fn children(parent: Pid) -> Vec<Pid> {
    let list = |thread| std::fs::read_to_string(format!("/proc/{parent}/task/{thread}/children"));
    if list(parent).is_ok() {
        let lists: String =
            numbers_in(&format!("/proc/{parent}/task")).into_iter().flat_map(list).collect();
        return lists.split_whitespace().filter_map(number).collect();
    }
    // Not every kernel keeps those lists.
    let parent_of = |pid| number(status(pid)?.get(1)?);
    numbers_in("/proc").into_iter().filter(|&pid| parent_of(pid) == Some(parent)).collect()
}
