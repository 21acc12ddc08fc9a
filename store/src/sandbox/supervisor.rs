//! Without a PID namespace, a small process stands between us and a builder. Orphans become its
//! children, so it can end them all: when the builder ends, when told to, or when we die.
#![allow(unsafe_code)]

use std::convert::Infallible;
use std::os::fd::RawFd;
use std::ptr;

use rustix::fs::{Mode, OFlags};
use rustix::process::{
    Pid, Signal, WaitOptions, WaitStatus, kill_process, kill_process_group, wait,
};

use super::process::{all_signals, close_range, forbid_core_files, reset_signals, set_signal_mask};
use super::steps::last_errno;
use nix_exec_base::{Context, Result};

/// Starts a supervisor that runs `builder` in a child, and ends as that child did. SIGTERM stops
/// it. It keeps the sorted descriptors `keep` open. All signals must be blocked, and `builder`
/// must exec or exit, and not allocate.
pub(super) fn fork(keep: &[RawFd], builder: impl FnOnce() -> Infallible) -> Result<Pid> {
    let parent = rustix::process::getpid();
    // SAFETY: the child makes only system calls, and never returns.
    match unsafe { libc::fork() } {
        0 => supervise(parent, keep, builder),
        pid => Pid::from_raw(pid.max(0)).ok_or_else(last_errno).context(|| "starting a process"),
    }
}

fn exit(code: i32) -> ! {
    // SAFETY: it has no preconditions, and runs none of the parent's exit handlers.
    unsafe { libc::_exit(code) }
}

fn supervise(parent: Pid, keep: &[RawFd], builder: impl FnOnce() -> Infallible) -> ! {
    reset_signals();
    let _ = rustix::process::setsid();
    let _ = rustix::process::set_child_subreaper(Some(rustix::process::getpid()));
    let _ = rustix::process::set_parent_process_death_signal(Some(Signal::TERM));
    if rustix::process::getppid() != Some(parent) {
        exit(127);
    }
    // SAFETY: as above.
    let builder = match unsafe { libc::fork() } {
        0 => match builder() {},
        pid => Pid::from_raw(pid.max(0)).unwrap_or_else(|| exit(127)),
    };
    let mut first = 0;
    for &kept in keep.iter().chain(&[RawFd::MAX]) {
        // SAFETY: this process never returns.
        unsafe { close_range(first, kept - 1) };
        first = kept.saturating_add(1);
    }

    let status = await_end(builder);
    let _ = kill_process_group(builder, Signal::KILL);
    while kill_children() && wait(WaitOptions::empty()).is_ok() {}

    if let Some(code) = status.and_then(WaitStatus::exit_status) {
        exit(code);
    }
    forbid_core_files();
    // SAFETY: an empty set is all zeros, and every signal has its default action.
    unsafe {
        set_signal_mask(&std::mem::zeroed());
        libc::kill(
            libc::getpid(),
            status.and_then(WaitStatus::terminating_signal).unwrap_or(libc::SIGKILL),
        );
    }
    exit(127)
}

/// If told to stop, it kills the builder. One that was ending anyway keeps its own status.
fn await_end(builder: Pid) -> Option<WaitStatus> {
    loop {
        // SAFETY: the set is valid, and no details are asked for.
        if unsafe { libc::sigwaitinfo(&all_signals(), ptr::null_mut()) } == libc::SIGTERM {
            kill_process(builder, Signal::KILL).ok()?;
        }
        while let Ok(Some((ended, status))) = wait(WaitOptions::NOHANG) {
            if ended == builder {
                return Some(status);
            }
        }
    }
}

/// Says whether there were any.
fn kill_children() -> bool {
    let mut buffer = [0; 4096];
    let list = rustix::fs::open(c"/proc/thread-self/children", OFlags::RDONLY, Mode::empty());
    let len = list.and_then(|list| rustix::io::read(list, &mut buffer)).unwrap_or(0);
    // Each number is followed by a space; one that is not was cut off.
    let numbers =
        buffer[..len].split_inclusive(|&byte| byte == b' ').filter_map(|it| it.strip_suffix(b" "));
    let children =
        numbers.filter_map(|digits| Pid::from_raw(str::from_utf8(digits).ok()?.parse().ok()?));
    children.filter(|&child| kill_process(child, Signal::KILL).is_ok()).count() > 0
}
