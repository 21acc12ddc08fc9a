//! `--record`.

use std::cell::{Cell, OnceCell};
use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::rc::{Rc, Weak};

use nix_exec_base::{Context, bail, reason};
use nix_exec_evaluator::{Error, Evaluator, Result, Value};
use nix_exec_io_monad::{Conductor, Cue, Stop};
use serde::Serialize;
use serde_json::Value as Json;

use super::{End, FORMAT, Header, Line, PLUGIN, Places, TIMEOUT, VERSION};
use crate::effects::layer::{Call, Layer, to_json};
use crate::world::{Plain, World};

pub(crate) struct Recorder {
    path: PathBuf,
    file: File,
    world: Weak<World>,
    has_header: Cell<bool>,
    /// A plugin is at work. A replay skips it, with all that it does.
    is_muted: Cell<bool>,
    failure: OnceCell<String>,
}

impl Recorder {
    pub fn new(path: &Path, world: &Rc<World>) -> nix_exec_base::Result<Self> {
        if path.extension().is_some_and(|it| it == "nix") {
            bail!("'{}' looks like a script; '--record' takes the file to write", path.display());
        }
        let create = || -> io::Result<File> {
            let file =
                File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
            if file.metadata()?.is_file() {
                file.set_permissions(Permissions::from_mode(0o600))?;
            }
            Ok(file)
        };
        let (file, world) = (create().at("creating the recording", path)?, Rc::downgrade(world));
        let (has_header, is_muted, failure) = Default::default();
        Ok(Self { path: path.into(), file, world, has_header, is_muted, failure })
    }

    /// Nothing is buffered, so that a crash loses no line.
    fn write(&self, line: &impl Serialize) {
        let mut bytes = serde_json::to_vec(line).expect("its keys are strings");
        bytes.push(b'\n');
        if self.failure.get().is_none()
            && let Err(error) = (&self.file).write_all(&bytes)
        {
            _ = self.failure.set(reason(error));
        }
    }

    /// It waits until the script's folder is known.
    fn begin(&self) {
        if !self.has_header.replace(true) {
            let places = self.world.upgrade().map(|it| Places::of(&it)).unwrap_or_default();
            self.write(&Header { format: FORMAT.into(), version: VERSION, places });
        }
    }

    fn add(&self, line: Line, fiber: &str, cue: Option<Cue>) {
        if !self.is_muted.get() {
            self.begin();
            // The first fiber runs only while there is no other.
            let cue = cue.filter(|cue| cue.is_timeout || !fiber.is_empty());
            let (waited, turn) =
                (cue.as_ref().is_some_and(|it| !it.is_timeout), cue.and_then(|it| it.turn));
            self.write(&Line { fiber: fiber.into(), waited, turn, ..line });
        }
    }
}

impl Layer for Recorder {
    fn before(&self, _: &Evaluator, call: &Call, request: &Json) -> Result<()> {
        self.begin();
        if call.may_replace_us {
            let line = Line::new(call.name, request, Ok(&Json::Null));
            self.add(Line { end: Some(End::Replaced), ..line }, &call.fiber, None);
        }
        // What has been acquired must still be released.
        match self.failure.get() {
            Some(_) if !self.is_muted.replace(true) => Err(Stop::Exit(1).into()),
            _ => Ok(()),
        }
    }

    fn after(&self, call: &Call, request: &Json, response: Result<&Json, &Error>) {
        let cue = self.world.upgrade().and_then(|world| world.runtime.take_cue());
        self.add(Line::new(call.name, request, response), &call.fiber, cue);
    }

    fn plugin(&self, ev: &Evaluator, call: &mut dyn FnMut() -> Result<Value>) -> Result<Value> {
        let was_muted = self.is_muted.replace(true);
        let result = call();
        let plain = result.as_ref().map(|&value| Plain::of(ev, value, &mut Default::default()));
        self.is_muted.set(was_muted);
        let line = match plain {
            Ok(Ok(plain)) => Line::new(PLUGIN, &Json::Null, Ok(&to_json(&plain))),
            Ok(Err(error)) => {
                let why = format!("the plugin's result cannot be replayed: {error}");
                World::of(ev).warn(&why);
                Line::new(PLUGIN, &Json::Null, Err(&Error::other(why)))
            }
            Err(error) => Line::new(PLUGIN, &Json::Null, Err(error)),
        };
        self.add(line, &World::of(ev).runtime.fiber().unwrap_or_default(), None);
        result
    }

    fn finish(&self, _: Option<&Error>) -> Result<()> {
        self.begin();
        self.failure.get().map_or(Ok(()), |why| {
            Err(Error::other(format!(
                "cannot write the recording '{}': {why}",
                self.path.display()
            )))
        })
    }
}

impl Conductor for Recorder {
    fn leads(&self) -> bool {
        false
    }

    fn timed_out(&self, cue: &Cue) {
        self.add(Line { effect: TIMEOUT.into(), ..Line::default() }, &cue.fiber, Some(cue.clone()));
    }
}
