//! The interface for embedders. No value of the evaluator's crosses it, so it has no rules to break.

use std::ffi::OsStr;
use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use nix_exec_base::{Config, Level, Log, Settings};
use nix_exec_evaluator::{Evaluator, Result, Value};
use nix_exec_io_monad::Stop;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Exit, Setup, evaluate, run_script};
use crate::effects::custom::Handlers;
use crate::impure::import::{load_file, parse_text};
use crate::pure::json::to_json;
use crate::world::World;

/// Evaluates expressions and runs scripts, each in an evaluator of its own.
///
/// Results are converted as by `builtins.toJSON`, and then read with serde.
#[derive(Clone)]
pub struct Engine {
    settings: Settings,
    effects: Handlers,
}

/// Why an [`Engine`] has no result. It displays as the program would report it.
#[derive(Clone, Debug)]
pub struct EngineError {
    message: String,
    status: u8,
}

impl Engine {
    /// An engine with the settings of `nix.conf` and the environment.
    pub fn new() -> Result<Self, EngineError> {
        Ok(Self { settings: Settings::load().map_err(Exit::from)?, effects: Handlers::default() })
    }

    /// Changes a setting, as `--option` does.
    pub fn setting(mut self, name: &str, value: &str) -> Self {
        self.settings.set(name, value);
        self
    }

    /// Adds `lib.io.NAME`, an effect of one argument. `handler` runs on a thread of its own while
    /// other fibers go on. Its error is a failure of kind `"custom"`, which `lib.try` catches.
    pub fn effect<A: DeserializeOwned, R: Serialize, E: Display>(
        mut self,
        name: &'static str,
        handler: impl Fn(A) -> Result<R, E> + Send + Sync + 'static,
    ) -> Self {
        let through_json = move |argument| {
            let argument = serde_json::from_value(argument).map_err(|error| error.to_string())?;
            let result = handler(argument).map_err(|error| error.to_string())?;
            serde_json::to_value(result).map_err(|error| error.to_string())
        };
        self.effects.0.insert(name, Arc::new(through_json));
        self
    }

    /// The value of an expression, whose relative paths count from the working folder.
    pub fn evaluate<T: DeserializeOwned>(&self, expression: &str) -> Result<T, EngineError> {
        self.result_of(|ev| parse_text(ev, expression))
    }

    /// What the script with this text yields. Its `args` are `-E` and then these.
    pub fn run<T: DeserializeOwned>(&self, script: &str, args: &[&str]) -> Result<T, EngineError> {
        self.result_of(|ev| run_script(ev, parse_text(ev, script)?, &[&["-E"], args].concat()))
    }

    /// What the script in a file yields. Its `args` are the file's name and then these.
    pub fn run_file<T: DeserializeOwned>(
        &self,
        file: impl AsRef<Path>,
        args: &[&str],
    ) -> Result<T, EngineError> {
        let name = file.as_ref().as_os_str();
        let args: Vec<_> = [name].into_iter().chain(args.iter().map(OsStr::new)).collect();
        self.result_of(|ev| {
            let path = ev.path(World::of(ev).absolute(name.as_encoded_bytes())?);
            run_script(ev, load_file(ev, path)?, &args)
        })
    }

    fn result_of<T: DeserializeOwned>(
        &self,
        value: impl FnOnce(&Evaluator) -> Result<Value>,
    ) -> Result<T, EngineError> {
        let config = Config { settings: self.settings.clone(), log: Log::stderr(Level::Warn) };
        let mut setup = Setup::new(Arc::new(config));
        setup.hides_command_line = true;
        let json = evaluate(setup, |ev| {
            ev.provide(self.effects.clone());
            Ok(to_json(ev, value(ev)?)?.to_vec())
        })?;
        let unexpected =
            |error| Exit::failed(format_args!("the result is not as expected: {error}"), 1);
        Ok(serde_json::from_slice(&json).map_err(unexpected)?)
    }
}

impl EngineError {
    /// The status that `nix-exec` would end with: the script's own after `lib.io.exit`.
    pub fn status(&self) -> u8 {
        self.status
    }
}

impl From<Exit> for EngineError {
    fn from(Exit { report, stop }: Exit) -> Self {
        let status = match stop {
            Stop::Exit(status) => status,
            Stop::Signal(signal) => 128 + signal as u8,
        };
        let message = match report.trim_ascii_end() {
            b"" => nix_exec_evaluator::Error::from(stop).to_string(),
            report => String::from_utf8_lossy(report).into(),
        };
        Self { message, status }
    }
}

impl Display for EngineError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for EngineError {}
