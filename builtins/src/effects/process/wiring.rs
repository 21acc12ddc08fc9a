//! Opens the files and the pipes that become the streams of a command's stages.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal, Seek, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use nix_exec_base::{Cancel, reason};
use nix_exec_evaluator::{Error, Result};
use rustix::fs::{MemfdFlags, memfd_create};

use super::command::{Command, Sink, Source};
use super::outlet::Outlet;
use super::running::{Stream, Tap};
use super::terminal::has_controlling_terminal;
use crate::effects::data::Text;
use crate::effects::files::{
    Destination, Identity, InUse, Opening, PendingOutput, directory_of, identity,
    open_to_read_waiting,
};
use crate::world::{Guard, IO, Kind, SystemResult};

/// What stays with us of a command's streams.
#[derive(Default)]
pub(super) struct Wiring {
    /// The pipe from each stage to the next.
    pub outlets: Vec<Outlet>,
    pub taps: Vec<Tap>,
    /// The output that is to replace files, each with the file's name for messages.
    pub pending: Vec<(Text, PendingOutput)>,
    /// The files that are written while the command runs.
    pub logs: Vec<InUse>,
    /// Whether any stream of any stage is a terminal.
    pub has_terminal: bool,
}

/// Makes a [`Wiring`].
pub(super) struct Wirer<'a> {
    command: &'a Command,
    guard: &'a Guard,
    cancel: &'a Cancel,
    /// Whether files are written while the command runs, instead of being replaced when it exits.
    writes_at_once: bool,
    /// The file that the command reads.
    input: Option<Identity>,
    /// The streams that go to one place share a descriptor, so that none overwrites another.
    opened: Vec<(Place, OwnedFd)>,
    wiring: Wiring,
}

#[derive(PartialEq, Eq)]
enum Place {
    Tap {
        stream: Stream,
        is_shown: bool,
    },
    /// A regular file, by its directory and its name there.
    File(Identity, OsString),
}

impl Place {
    fn of(destination: &Destination) -> Option<Self> {
        let Destination::File(place) = destination else { return None };
        let directory = directory_of(place).metadata().ok()?;
        Some(Self::File(identity(&directory), place.file_name()?.to_owned()))
    }
}

impl<'a> Wirer<'a> {
    pub fn new(
        command: &'a Command,
        guard: &'a Guard,
        writes_at_once: bool,
        cancel: &'a Cancel,
    ) -> Self {
        let wiring = Wiring::default();
        Self { command, guard, cancel, writes_at_once, input: None, opened: Vec::new(), wiring }
    }

    /// Gives each of `programs` its streams. `input` is the real path of the file that the command
    /// reads, and captured standard output goes to `diversion` if there is one.
    pub fn connect(
        mut self,
        programs: &mut [std::process::Command],
        input: Option<&Path>,
        diversion: Option<OwnedFd>,
    ) -> Result<Wiring> {
        let stdin = self.open_input(input)?;
        self.note_terminal(stdin.as_ref(), io::stdin());
        if let Some(stdin) = stdin {
            programs[0].stdin(stdin);
        }
        // Each stage's standard output. `None` stands for our own.
        let mut outputs = Vec::new();
        for program in &mut programs[1..] {
            let (from, to) = io::pipe().map_err(no_descriptor)?;
            program.stdin(from);
            let to = OwnedFd::from(to);
            self.wiring.outlets.push(Outlet::watch(&to));
            outputs.push(Some(to));
        }
        let last = match (&self.command.stdout, diversion) {
            (Some(Sink::Capture | Sink::Tee), Some(diversion)) => Some(diversion),
            (sink, _) => self.open(sink.as_ref(), Stream::Out)?,
        };
        self.note_terminal(last.as_ref(), io::stdout());
        outputs.push(last);
        for (index, (stage, program)) in self.command.stages.iter().zip(programs).enumerate() {
            if let Some(stdout) = &outputs[index] {
                program.stdout(duplicate(stdout)?);
            }
            let stderr = match &stage.stderr {
                Some(Sink::Stdout(distance)) => Some(match &outputs[index + distance] {
                    Some(stdout) => duplicate(stdout)?,
                    None => duplicate(io::stdout())?,
                }),
                sink => self.open(sink.as_ref(), Stream::Err)?,
            };
            self.note_terminal(stderr.as_ref(), io::stderr());
            if let Some(stderr) = stderr {
                program.stderr(stderr);
            }
        }
        Ok(self.wiring)
    }

    /// Takes note of a stream, which is `ours` unless another is `given`.
    fn note_terminal(&mut self, given: Option<&OwnedFd>, ours: impl IsTerminal) {
        if !self.wiring.has_terminal && has_controlling_terminal() {
            self.wiring.has_terminal =
                given.map_or_else(|| ours.is_terminal(), OwnedFd::is_terminal);
        }
    }

    fn open_input(&mut self, real_path: Option<&Path>) -> Result<Option<OwnedFd>> {
        let file = match (&self.command.stdin, real_path) {
            (Some(Source::File(name)), Some(real_path)) => {
                let pinned = self.guard.file(Kind::Read, real_path);
                let file = pinned.and_then(|pinned| open_to_read_waiting(&pinned, self.cancel));
                let file = file.cannot("read", name.as_path())?;
                self.input = file.metadata().ok().as_ref().map(identity);
                file
            }
            (Some(Source::Text(text)), _) => in_memory(text).map_err(no_descriptor)?,
            _ => return Ok(None),
        };
        Ok(Some(file.into()))
    }

    /// Returns `None` for our own stream.
    fn open(&mut self, sink: Option<&Sink>, stream: Stream) -> Result<Option<OwnedFd>> {
        let opened = match sink {
            None | Some(Sink::Inherit | Sink::Stdout(_)) => return Ok(None),
            Some(Sink::Null) => {
                File::options().write(true).open("/dev/null").cannot("write", "/dev/null")?.into()
            }
            Some(Sink::Capture) => self.open_tap(stream, false).map_err(no_descriptor)?,
            Some(Sink::Tee) => self.open_tap(stream, true).map_err(no_descriptor)?,
            Some(Sink::File(name)) => {
                self.open_file(name, Opening::Truncate).cannot("write", name.as_path())?
            }
            Some(Sink::Append(name)) => {
                self.open_file(name, Opening::Append).cannot("write", name.as_path())?
            }
        };
        Ok(Some(opened))
    }

    fn open_tap(&mut self, stream: Stream, is_shown: bool) -> io::Result<OwnedFd> {
        self.open_once(Place::Tap { stream, is_shown }, |wirer| {
            let (from, to) = io::pipe()?;
            wirer.wiring.taps.push(Tap { from: from.into(), stream, is_shown });
            Ok(to.into())
        })
    }

    fn open_file(&mut self, name: &Text, opening: Opening) -> io::Result<OwnedFd> {
        let destination = Destination::of(self.guard, name.as_path())?;
        let Some(place) = Place::of(&destination) else {
            return Ok(destination.open(opening, self.cancel)?.into());
        };
        let is_replaced = opening == Opening::Truncate || self.is_replaced(&place);
        self.open_once(place, |wirer| match destination {
            Destination::File(file) if is_replaced && wirer.must_wait_for_exit(&file) => {
                let pending = PendingOutput::new(file)?;
                let descriptor = pending.file().try_clone()?;
                wirer.wiring.pending.push((name.clone(), pending));
                Ok(descriptor.into())
            }
            _ => {
                let opening = if is_replaced { Opening::Truncate } else { Opening::Append };
                let log = destination.open(opening, wirer.cancel)?;
                wirer.wiring.logs.push(InUse::new(&log.metadata()?));
                Ok(log.into())
            }
        })
    }

    /// Whether any stream of the command is to replace the file, under whichever name.
    fn is_replaced(&self, place: &Place) -> bool {
        let mut destinations = replaced_by(self.command, self.guard);
        destinations.any(|destination| Place::of(&destination).as_ref() == Some(place))
    }

    fn must_wait_for_exit(&self, file: &Path) -> bool {
        let is_input = || file.metadata().is_ok_and(|status| Some(identity(&status)) == self.input);
        !self.writes_at_once || is_input()
    }

    fn open_once(
        &mut self,
        place: Place,
        open: impl FnOnce(&mut Self) -> io::Result<OwnedFd>,
    ) -> io::Result<OwnedFd> {
        if let Some((_, descriptor)) = self.opened.iter().find(|(known, _)| *known == place) {
            return descriptor.try_clone();
        }
        let descriptor = open(self)?;
        self.opened.push((place, descriptor.try_clone()?));
        Ok(descriptor)
    }
}

/// Yields the regular files that a command's streams are to replace.
pub(super) fn replaced_by(command: &Command, guard: &Guard) -> impl Iterator<Item = Destination> {
    let destinations = command.sinks().filter_map(|sink| match sink {
        Sink::File(name) => Destination::of(guard, name.as_path()).ok(),
        _ => None,
    });
    destinations.filter(|destination| matches!(destination, Destination::File(_)))
}

/// A file, unlike a pipe, needs nobody to feed it: not even after `exec`.
fn in_memory(text: &[u8]) -> io::Result<File> {
    let mut file = File::from(memfd_create("stdin", MemfdFlags::CLOEXEC)?);
    file.write_all(text).and_then(|()| file.rewind()).and(Ok(file))
}

fn duplicate(descriptor: impl AsFd) -> Result<OwnedFd> {
    descriptor.as_fd().try_clone_to_owned().map_err(no_descriptor)
}

pub(super) fn no_descriptor(error: io::Error) -> Error {
    IO.error(format!("cannot set up a command's streams: {}", reason(error)))
}
