//! Gives each stage of a command its streams, and starts it.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;

use nix_exec_base::{Cancel, reason};
use nix_exec_evaluator::{Error, Result};
use rustix::fs::{MemfdFlags, memfd_create};

use super::command::{Command, Sink, Source};
use super::running::{Running, Stream, Tap};
use crate::effects::data::Text;
use crate::effects::files::{Draft, open_to_read_waiting, open_to_write};
use crate::effects::request::Services;
use crate::world::{Guard, IO, Kind, Link, SystemResult};

/// A command that needs nothing more of the evaluator's thread.
pub(crate) struct Prepared {
    command: Command,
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
    pub fn new(services: &Services, command: Command) -> Result<Self> {
        let (mut text, mut input) = (None, None);
        match &command.stdin {
            Some(Source::Text(given)) => text = Some(given),
            Some(Source::File(file)) => {
                input = Some(services.find(file, Link::Follow)?.cannot("read", file.as_path())?.0);
            }
            None => {}
        }
        // A mistake in one stage must show before a file is opened or another stage runs.
        let mut does_more = command.stages.len() > 1;
        for sink in command.sinks() {
            if let Sink::File(file) | Sink::Append(file) = sink {
                services.refuse_store_path(file, Link::Follow)?;
                does_more = true;
            }
        }
        let (mut programs, mut needs_view) = (Vec::new(), false);
        for stage in &command.stages {
            stage.refuse_folder(services)?;
            if does_more {
                stage.check_program(services)?;
            }
            let view = stage.view(services, text)?;
            needs_view |= view.is_some();
            programs.push(stage.to_std(services, view.as_ref())?);
        }
        Ok(Self {
            command,
            programs,
            input,
            diversion: None,
            needs_view,
            guard: services.resources.guard.clone(),
        })
    }

    /// The pipe in which its captured standard output will come.
    pub fn divert_capture(&mut self) -> Result<OwnedFd> {
        let (from, to) = io::pipe().map_err(no_descriptor)?;
        self.diversion = Some(to.into());
        Ok(from.into())
    }

    pub fn start(mut self, cancel: &Cancel) -> Result<Running> {
        let Wiring { taps, drafts, outlets, .. } = self.wire(cancel)?;
        let mut running = Running::new(taps, drafts);
        let stages = self.command.stages.iter().zip(self.programs);
        let mut outlets = outlets.into_iter();
        for (stage, mut program) in stages {
            cancel.check().map_err(|error| stage.cannot_run(error))?;
            let child = program.spawn().map_err(|error| stage.cannot_run(error))?;
            running.add(stage.to_string(), child, outlets.next());
        }
        Ok(running)
    }

    /// Whether this process can become it.
    pub fn can_exec(&self) -> bool {
        self.programs.len() == 1
            && (!self.needs_view || nix_exec_store::sandbox::StoreView::can_enter_in_place())
    }

    /// It returns only if it fails.
    pub fn exec(mut self) -> Result<std::convert::Infallible> {
        self.wire(&Cancel::default())?.drafts.into_iter().try_for_each(Draft::publish)?;
        Err(self.command.stages[0].cannot_run(self.programs[0].exec()))
    }

    fn wire(&mut self, cancel: &Cancel) -> Result<Wiring> {
        let stdin = match (&self.command.stdin, &self.input) {
            (Some(Source::File(name)), Some(real)) => Some(
                self.guard
                    .file(Kind::Read, real)
                    .and_then(|it| open_to_read_waiting(&it, cancel))
                    .cannot("read", name.as_path())?,
            ),
            (Some(Source::Text(text)), _) => Some(in_memory(text).map_err(no_descriptor)?),
            _ => None,
        };
        if let Some(stdin) = stdin {
            self.programs[0].stdin(stdin);
        }
        let mut wiring = Wiring { guard: self.guard.clone(), ..Wiring::default() };
        for program in &mut self.programs[1..] {
            let (from, to) = io::pipe().map_err(no_descriptor)?;
            program.stdin(from);
            wiring.outlets.push(to.into());
        }
        let last = match (&self.command.stdout, self.diversion.take()) {
            (Some(Sink::Capture | Sink::Tee), Some(diversion)) => Some(diversion),
            (sink, _) => wiring.open(sink.as_ref(), Stream::Out, cancel)?,
        };
        for (index, (stage, program)) in
            self.command.stages.iter().zip(&mut self.programs).enumerate()
        {
            if let Some(stdout) = wiring.outlets.get(index).or(last.as_ref()) {
                program.stdout(copy(stdout)?);
            }
            let stderr = match &stage.stderr {
                Some(Sink::Stdout(on)) => {
                    Some(match wiring.outlets.get(index + on).or(last.as_ref()) {
                        Some(stdout) => copy(stdout)?,
                        None => {
                            rustix::stdio::stdout().try_clone_to_owned().map_err(no_descriptor)?
                        }
                    })
                }
                sink => wiring.open(sink.as_ref(), Stream::Err, cancel)?,
            };
            if let Some(stderr) = stderr {
                program.stderr(stderr);
            }
        }
        // A tap ends only when nobody can write to it.
        wiring.opened.clear();
        Ok(wiring)
    }
}

#[derive(Default)]
struct Wiring {
    guard: Guard,
    /// For each stage but the last, the pipe to the next.
    outlets: Vec<OwnedFd>,
    taps: Vec<Tap>,
    drafts: Vec<Draft>,
    /// Those who name one file, or capture one stream, share a descriptor.
    opened: Vec<((Sink, Option<Stream>), OwnedFd)>,
}

impl Wiring {
    /// `None` stands for our own stream.
    fn open(
        &mut self,
        sink: Option<&Sink>,
        stream: Stream,
        cancel: &Cancel,
    ) -> Result<Option<OwnedFd>> {
        let Some(sink) = sink else { return Ok(None) };
        let key = (sink.clone(), matches!(sink, Sink::Capture | Sink::Tee).then_some(stream));
        if let Some((_, fd)) = self.opened.iter().find(|it| it.0 == key) {
            return copy(fd).map(Some);
        }
        let appending = |file: &Text| {
            let pinned = self.guard.file_to_make(file.as_path());
            pinned.and_then(|it| open_to_write(&it, cancel)).cannot("write", file.as_path())
        };
        let fd = match sink {
            Sink::Inherit | Sink::Stdout(_) => return Ok(None),
            Sink::Null => appending(&Text::of("/dev/null"))?.into(),
            Sink::Append(file) => appending(file)?.into(),
            Sink::File(file) => match Draft::replacing(&self.guard, file.as_path(), None)? {
                Some(draft) => {
                    let fd = draft.file().try_clone().map_err(no_descriptor)?;
                    self.drafts.push(draft);
                    fd.into()
                }
                None => appending(file)?.into(),
            },
            Sink::Capture | Sink::Tee => {
                let (from, to) = io::pipe().map_err(no_descriptor)?;
                self.taps.push(Tap { from: from.into(), stream, is_shown: *sink == Sink::Tee });
                to.into()
            }
        };
        self.opened.push((key, copy(&fd)?));
        Ok(Some(fd))
    }
}

/// A file, unlike a pipe, needs nobody to feed it: not even after `exec`.
fn in_memory(text: &[u8]) -> io::Result<File> {
    let mut file = File::from(memfd_create("stdin", MemfdFlags::CLOEXEC)?);
    file.write_all(text).and_then(|()| file.rewind()).and(Ok(file))
}

fn copy(fd: &OwnedFd) -> Result<OwnedFd> {
    fd.try_clone().map_err(no_descriptor)
}

pub(super) fn no_descriptor(error: io::Error) -> Error {
    IO.error(format!("cannot set up a command's streams: {}", reason(error)))
}
