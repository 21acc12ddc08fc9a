//! Running commands.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, ExitStatus, Stdio};
use std::time::Duration;

use nix_exec_base::Cancel;
use nix_exec_base::reason;
use nix_exec_evaluator::{Error, Result};
use nix_exec_io_monad::die_of;
use nix_exec_store::sandbox::StoreView;
use rustix::event::PollFlags;
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use serde::Serialize;

use super::command::Command;
use super::data::{Text, record};
use super::kill::end_tree;
use super::request::{Definition, Reply, Request, Services, define, functions};
use super::wait::Waiter;
use crate::world::{IntoEval, PROCESS, os_path};

pub(super) static EFFECTS: &[Definition] =
    &[define::<Run>(), define::<Capture>(), define::<Exec>()];

functions! {
    Run(command) = |it| Self(it.command(command)?);
    Capture(command) = |it| Self(it.command(command)?);
    Exec(command) Never = |it| Self(it.command(command)?);
}

#[derive(Serialize)]
struct Run(Command);

impl Request for Run {
    const NAME: &'static str = "run";
    type Response = ();

    fn handle(self, services: &Services) -> Result<Reply<()>> {
        let name = self.0.argv[0].clone();
        start(services, self.0, false, move |Ended { status, .. }| {
            match (status.code(), status.signal()) {
                (Some(0), _) => Ok(()),
                (Some(code), _) => {
                    Err(PROCESS.error(format!("'{name}' exited with status {code}")))
                }
                (None, signal) => {
                    Err(PROCESS
                        .error(format!("'{name}' was killed by signal {}", signal.unwrap_or(0))))
                }
            }
        })
    }
}

#[derive(Serialize)]
struct Capture(Command);

record! {
    struct Captured { status: i64, stdout: Text, stderr: Text }
}

impl Request for Capture {
    const NAME: &'static str = "capture";
    type Response = Captured;

    fn handle(self, services: &Services) -> Result<Reply<Captured>> {
        start(services, self.0, true, |Ended { status, output: [stdout, stderr] }| {
            let status = status.code().unwrap_or(128 + status.signal().unwrap_or(0)).into();
            Ok(Captured { status, stdout: Text(stdout), stderr: Text(stderr) })
        })
    }
}

#[derive(Serialize)]
struct Exec(Command);

impl Request for Exec {
    const NAME: &'static str = "exec";
    type Response = ();

    fn handle(self, services: &Services) -> Result<Reply<()>> {
        exec(services, self.0)
    }
}

struct Ended {
    status: ExitStatus,
    /// Standard output and standard error, if they were captured.
    output: [Vec<u8>; 2],
}

pub(super) fn exec(services: &Services, command: Command) -> Result<Reply<()>> {
    services.resources.store.hand_over().into_eval()?;
    let view = command.view(services)?;
    if view.is_some() && !StoreView::can_enter_in_place() {
        // The next best thing to becoming the command is to end as it does.
        return start(services, command, false, |Ended { status, .. }| match status.signal() {
            Some(signal) => die_of(signal),
            None => std::process::exit(status.code().unwrap_or(1)),
        });
    }
    Err(cannot_run(&command, prepare(&command, view.as_ref())?.exec()))
}

fn prepare(command: &Command, view: Option<&StoreView>) -> Result<std::process::Command> {
    let mut prepared = command.to_std(view)?;
    if let Some(text) = &command.stdin {
        // A file, unlike a pipe, needs nobody to feed it: not even after `exec`.
        let fill = || -> io::Result<File> {
            let mut file = File::from(memfd_create("stdin", MemfdFlags::CLOEXEC)?);
            file.write_all(text).and_then(|()| file.rewind()).and(Ok(file))
        };
        prepared.stdin(fill().map_err(|error| cannot_run(command, error))?);
    }
    Ok(prepared)
}

fn cannot_run(command: &Command, error: io::Error) -> Error {
    let lost_in = command.cwd.as_deref().map(os_path).filter(|cwd| !cwd.is_dir());
    let place = lost_in.map(|cwd| format!(" in '{}'", cwd.display())).unwrap_or_default();
    PROCESS.error(format!("cannot run '{}'{place}: {}", command.program().display(), reason(error)))
}

fn start<T: Send + 'static>(
    services: &Services,
    command: Command,
    captures: bool,
    finish: impl FnOnce(Ended) -> Result<T> + Send + 'static,
) -> Result<Reply<T>> {
    let mut prepared = prepare(&command, command.view(services)?.as_ref())?;
    if captures {
        prepared.stdout(Stdio::piped()).stderr(Stdio::piped());
    }
    let work = move |cancel: &Cancel| {
        supervise(prepared, cancel).map_err(|error| cannot_run(&command, error))
    };
    Ok(Reply::after(work, |_, ended| finish(ended).map(Reply::Now)))
}

fn supervise(mut command: std::process::Command, cancel: &Cancel) -> io::Result<Ended> {
    let waiter = Waiter::new(cancel)?;
    cancel.check()?;
    let mut child = command.spawn()?;
    drop(command);
    let ended = read_output(&mut child, &waiter)
        .and_then(|output| Ok(Ended { status: wait(&mut child, &waiter)?, output }));
    if ended.is_err() {
        end_tree(Pid::from_child(&child));
        child.wait()?;
    }
    ended
}

/// Reads both pipes at once, so that neither fills up.
fn read_output(child: &mut Child, waiter: &Waiter) -> io::Result<[Vec<u8>; 2]> {
    let pipes = [child.stdout.take().map(OwnedFd::from), child.stderr.take().map(OwnedFd::from)];
    let (mut pipes, mut output) =
        (pipes.map(|pipe| pipe.map(File::from)), [Vec::new(), Vec::new()]);
    pipes.iter().flatten().try_for_each(|pipe| rustix::io::ioctl_fionbio(pipe, true))?;
    while pipes.iter().any(Option::is_some) {
        let open: Vec<_> =
            pipes.iter().flatten().map(|pipe| (pipe.as_fd(), PollFlags::IN)).collect();
        waiter.wait(&open, None)?;
        for (pipe, text) in pipes.iter_mut().zip(&mut output) {
            // Only so much at a time, so that a flood cannot keep a cancellation out.
            match pipe.as_ref().map(|pipe| pipe.take(1 << 20).read_to_end(text)) {
                Some(Ok(0)) => *pipe = None,
                Some(Err(error)) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                _ => {}
            }
        }
    }
    Ok(output)
}

fn wait(child: &mut Child, waiter: &Waiter) -> io::Result<ExitStatus> {
    // Old kernels and some containers have no such descriptors; there we look now and then.
    let pidfd = pidfd_open(Pid::from_child(child), PidfdFlags::empty()).ok();
    let ending: Vec<_> = pidfd.iter().map(|pidfd| (pidfd.as_fd(), PollFlags::IN)).collect();
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        waiter.wait(&ending, pidfd.is_none().then_some(Duration::from_millis(5)))?;
    }
}
