//! Starts a program, or becomes it, with the remedies that a shell has where the kernel refuses.
#![expect(unsafe_code)]

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::time::Duration;

use bstr::ByteSlice;
use rustix::fs::{Mode, OFlags};
use rustix::stdio;

use super::command::Stage;
use crate::effects::files::spawning;

pub(super) fn spawn(stage: &Stage, command: &mut Command) -> io::Result<Child> {
    let attempt = |command: &mut Command| until_not_busy(|| spawning(|| command.spawn()));
    let outcome = match attempt(command) {
        Err(error) if error.raw_os_error() == Some(libc::ENOEXEC) && is_text(stage) => {
            // With a hook the command starts by `execvp`, which gives a file without `#!` to /bin/sh.
            // SAFETY: the hook does nothing.
            attempt(unsafe { command.pre_exec(|| Ok(())) })
        }
        outcome => outcome,
    };
    outcome.map_err(|error| explain(stage, error))
}

/// Replaces this process. It returns only if that fails, and has then undone what it had prepared.
pub(super) fn exec(stage: &Stage, command: &mut Command) -> io::Result<std::convert::Infallible> {
    let stdin = io::stdin().as_fd().try_clone_to_owned()?;
    let stdout = io::stdout().as_fd().try_clone_to_owned()?;
    let stderr = io::stderr().as_fd().try_clone_to_owned()?;
    let directory = rustix::fs::open(".", OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
    let failure = until_not_busy(|| {
        let error = command.exec();
        stdio::dup2_stdin(&stdin)?;
        stdio::dup2_stdout(&stdout)?;
        stdio::dup2_stderr(&stderr)?;
        directory.iter().try_for_each(rustix::process::fchdir)?;
        // SAFETY: it sets no handler.
        unsafe { libc::signal(libc::SIGPIPE, libc::SIG_IGN) };
        Err(error)
    });
    failure.map_err(|error| explain(stage, error))
}

/// Has a command start with SIGINT ignored, as a shell's `&` does.
pub(super) fn ignore_interrupts(command: &mut Command) {
    // SAFETY: the hook makes one system call, which sets no handler.
    unsafe {
        command.pre_exec(|| {
            libc::signal(libc::SIGINT, libc::SIG_IGN);
            Ok(())
        });
    }
}

/// Tries again for half a second while the program is open for writing. A build or a fetch that is
/// just starting a process may have a copy of the descriptor through which the script has written it.
fn until_not_busy<T>(mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for milliseconds in (0..9).map(|exponent| 1 << exponent) {
        match attempt() {
            Err(error) if error.kind() == ErrorKind::ExecutableFileBusy => {
                std::thread::sleep(Duration::from_millis(milliseconds));
            }
            outcome => return outcome,
        }
    }
    attempt()
}

/// Names the interpreter where the kernel says "No such file" of a program that is there.
fn explain(stage: &Stage, error: io::Error) -> io::Error {
    let has_directory = stage.cwd.as_ref().is_none_or(|cwd| cwd.as_path().is_dir());
    let is_missing = error.kind() == ErrorKind::NotFound && has_directory;
    let Some(line) = is_missing.then(|| first_line(stage)).flatten() else { return error };
    let interpreter = line
        .strip_prefix(b"#!")
        .and_then(|rest| rest.split(|byte| b" \t".contains(byte)).find(|word| !word.is_empty()));
    let why = match interpreter {
        Some(name) => format!("its interpreter {:?} is missing", name.as_bstr()),
        None if line.starts_with(b"\x7fELF") => {
            "the loader that it was linked for is missing".into()
        }
        None => return error,
    };
    io::Error::new(ErrorKind::NotFound, why)
}

fn is_text(stage: &Stage) -> bool {
    first_line(stage).is_some_and(|line| !line.contains(&0))
}

/// Returns as much of the first line of a stage's program as the kernel looks at.
fn first_line(stage: &Stage) -> Option<Vec<u8>> {
    let file = File::open(stage.sought().find_on_host()?).ok()?;
    let mut start = Vec::new();
    file.take(256).read_to_end(&mut start).ok()?;
    start.truncate(start.find_byte(b'\n').unwrap_or(start.len()));
    Some(start)
}
