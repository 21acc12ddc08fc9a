//! `--record`.

use std::cell::{Cell, OnceCell};
use std::fs::{File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::rc::{Rc, Weak};

use bstr::ByteSlice;
use nix_exec_base::{Context, bail, reason, without_byte_order_mark};
use nix_exec_evaluator::{Error, Evaluator, Result, Value};
use nix_exec_io_monad::{Conductor, Cue, Stop};
use serde::Serialize;
use serde_json::Value as Json;

use super::{End, FORMAT, Header, Line, PLUGIN, Places, TIMEOUT, VERSION};
use crate::effects::layer::{Call, Layer, to_json};
use crate::world::{Plain, World};

pub(crate) struct Recorder {
    path: PathBuf,
    /// It is opened only when the run has begun, and is `None` if that has failed.
    file: OnceCell<Option<File>>,
    world: Weak<World>,
    /// A plugin is at work. A replay skips it, with all that it does.
    is_muted: Cell<bool>,
    failure: OnceCell<String>,
}

impl Recorder {
    pub fn new(path: &Path, world: &Rc<World>) -> nix_exec_base::Result<Self> {
        if path.extension().is_some_and(|extension| extension == "nix") {
            bail!("'{}' looks like a script; '--record' takes the file to write", path.display());
        }
        if !is_replaceable(path).at("reading", path)? {
            bail!(
                "'{}' is not a recording, so it is not replaced; '--record' takes the file to write",
                path.display()
            );
        }
        let (file, is_muted, failure) = Default::default();
        Ok(Self { path: path.into(), file, world: Rc::downgrade(world), is_muted, failure })
    }

    /// Nothing is buffered, so that a crash loses no line.
    fn write(&self, line: &impl Serialize) {
        let mut bytes = serde_json::to_vec(line).expect("its keys are strings");
        bytes.push(b'\n');
        if self.failure.get().is_none()
            && let Some(mut file) = self.file.get().and_then(Option::as_ref)
            && let Err(error) = file.write_all(&bytes)
        {
            _ = self.failure.set(reason(error));
        }
    }

    /// It waits until the script's folder is known.
    fn begin(&self) {
        if self.file.get().is_none() {
            let file = create(&self.path).map_err(|error| self.failure.set(reason(error)));
            _ = self.file.set(file.ok());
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

/// Whether nothing but an earlier recording is lost by writing to `path`.
fn is_replaceable(path: &Path) -> io::Result<bool> {
    const LONGEST_HEADER: u64 = 1 << 20;
    if !path.metadata().is_ok_and(|status| status.is_file() && status.len() > 0) {
        return Ok(true);
    }
    let mut start = Vec::new();
    File::open(path)?.take(LONGEST_HEADER).read_to_end(&mut start)?;
    let mut lines = without_byte_order_mark(&start).lines().filter(|line| !line.trim().is_empty());
    Ok(lines.next().is_none_or(|line| Header::parse(line).is_some()))
}

fn create(path: &Path) -> io::Result<File> {
    let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
    if file.metadata()?.is_file() {
        file.set_permissions(Permissions::from_mode(0o600))?;
    }
    Ok(file)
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

    fn finish(&self, error: Option<&Error>) -> Result<()> {
        // A script that could not be found or evaluated leaves the earlier recording.
        if error.is_none() {
            self.begin();
        }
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
