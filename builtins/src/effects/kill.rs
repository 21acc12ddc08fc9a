//! Ends a process and all that descend from it, on Linux.
//!
//! A process group would be simpler, but a command in a group of its own loses the terminal, and
//! with it Ctrl-C and the password prompts of `ssh` and `sudo`.

use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

/// How long processes get to clean up after SIGTERM, before SIGKILL.
const GRACE: Duration = Duration::from_secs(2);

/// A process, with its start time, which tells it from a later one of the same number.
#[derive(Clone, PartialEq, Eq)]
struct Process(Pid, String);

/// `root` must not have been waited for.
pub(super) fn end_tree(root: Pid) {
    let mut tree = freeze(vec![root]);
    for signal in [Signal::TERM, Signal::CONT] {
        tree.iter().for_each(|process| _ = kill_process(process.0, signal));
    }
    let (deadline, mut pause) = (Instant::now() + GRACE, Duration::from_micros(500));
    while !tree.is_empty() && Instant::now() < deadline {
        std::thread::sleep(pause);
        pause = Duration::from_millis(50).min(pause * 2);
        tree.retain(|process| alive(process.0).as_ref() == Some(process));
    }
    let survivors = freeze(tree.into_iter().map(|process| process.0).collect());
    survivors
        .iter()
        .map(|process| process.0)
        .chain([root])
        .for_each(|pid| _ = kill_process(pid, Signal::KILL));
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

fn children(parent: Pid) -> Vec<Pid> {
    let number = |text: &str| Pid::from_raw(text.parse().ok()?);
    let numbers_in = |folder: &str| {
        let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
        entries.filter_map(|entry| number(entry.file_name().to_str()?)).collect::<Vec<_>>()
    };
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
