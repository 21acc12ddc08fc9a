//! Checks a command on the evaluator's thread, and starts its stages on another.

use std::io;
use std::os::fd::OwnedFd;
use std::path::PathBuf;

use nix_exec_base::{Cancel, reason};
use nix_exec_evaluator::{Error, Result};
use nix_exec_store::sandbox::StoreView;

use super::command::{Command, Sink, Source, Stage};
use super::running::Running;
use super::spawn;
use super::terminal::has_controlling_terminal;
use super::wiring::{Wirer, Wiring, no_descriptor, replaced_by};
use crate::effects::request::Services;
use crate::world::{Guard, Link, SystemResult};

/// How a command stands to the script.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// The script waits for the command.
    Foreground,
    /// The script works on the command's output as it comes, like the last stage of a pipe. So
    /// Ctrl-C is meant for the script too.
    Producer,
    /// The script goes on beside the command, as after a shell's `&`.
    Background,
    /// The script ends with the command.
    Successor,
}

/// A command that needs nothing more of the evaluator's thread.
pub(crate) struct Prepared {
    command: Command,
    role: Role,
    /// One for each stage.
    programs: Vec<std::process::Command>,
    /// The real path of the file that it reads.
    input: Option<PathBuf>,
    /// Where captured standard output goes, if not to memory.
    diversion: Option<OwnedFd>,
    needs_view: bool,
    guard: Guard,
}

impl Prepared {
    pub fn new(services: &Services, command: Command, role: Role) -> Result<Self> {
        let mut text = None;
        let mut input = None;
        match &command.stdin {
            Some(Source::Text(given)) => text = Some(given),
            Some(Source::File(file)) => {
                input = Some(services.find(file, Link::Follow)?.cannot("read", file.as_path())?.0);
            }
            None => {}
        }
        // A mistake in one stage must show before a file is opened, another stage runs, or this
        // process begins to turn into the command.
        let mut must_check = command.stages.len() > 1 || role == Role::Successor;
        for sink in command.sinks() {
            if let Sink::File(file) | Sink::Append(file) = sink {
                services.refuse_store_path(file, Link::Follow)?;
                must_check = true;
            }
        }
        let mut programs = Vec::new();
        let mut needs_view = false;
        for stage in &command.stages {
            stage.refuse_folder(services)?;
            if must_check {
                stage.check(services)?;
            }
            let view = stage.view(services, text)?;
            needs_view |= view.is_some();
            programs.push(stage.to_std(services, view.as_ref())?);
        }
        let guard = services.resources.guard.clone();
        Ok(Self { command, role, programs, input, diversion: None, needs_view, guard })
    }

    /// The pipe in which its captured standard output will come.
    pub fn divert_capture(&mut self) -> Result<OwnedFd> {
        let (from, to) = io::pipe().map_err(no_descriptor)?;
        self.diversion = Some(to.into());
        Ok(from.into())
    }

    pub fn start(mut self, cancel: &Cancel) -> Result<Running> {
        let mut wiring = self.wire(cancel)?;
        let mut outlets = std::mem::take(&mut wiring.outlets).into_iter();
        // A Ctrl-C that is meant for another command must not end this one.
        let ignores_interrupts = self.role == Role::Background && has_controlling_terminal();
        let mut running =
            Running::new(&self.command, self.role, wiring, ignores_interrupts, self.guard.clone());
        for (stage, mut program) in self.command.stages.iter().zip(self.programs) {
            cancel.check().map_err(|error| stage.cannot_run(error))?;
            if ignores_interrupts {
                spawn::ignore_interrupts(&mut program);
            }
            let child = spawn::spawn(stage, &mut program)
                .map_err(|error| cannot_start(stage, error, &self.guard))?;
            running.add(stage.to_string(), child, outlets.next());
        }
        Ok(running)
    }

    /// Whether this process can become the command. It cannot if it must replace a file afterwards.
    pub fn can_exec(&self) -> bool {
        self.programs.len() == 1
            && replaced_by(&self.command, &self.guard).next().is_none()
            && (!self.needs_view || StoreView::can_enter_in_place())
    }

    /// It returns only if it fails.
    pub fn exec(mut self) -> Result<std::convert::Infallible> {
        self.wire(&Cancel::default())?;
        let stage = &self.command.stages[0];
        spawn::exec(stage, &mut self.programs[0])
            .map_err(|error| cannot_start(stage, error, &self.guard))
    }

    fn wire(&mut self, cancel: &Cancel) -> Result<Wiring> {
        // A server's log is read while it is written.
        let writes_at_once = self.role == Role::Background;
        let wirer = Wirer::new(&self.command, &self.guard, writes_at_once, cancel);
        wirer.connect(&mut self.programs, self.input.as_deref(), self.diversion.take())
    }
}

/// A confined program is also denied if it may not read its interpreter or its loader.
fn cannot_start(stage: &Stage, error: io::Error, guard: &Guard) -> Error {
    match guard.0.as_ref().filter(|_| error.kind() == io::ErrorKind::PermissionDenied) {
        Some(permissions) => {
            stage.cannot_run(io::Error::other(reason(error) + &permissions.explain_failure()))
        }
        None => stage.cannot_run(error),
    }
}
