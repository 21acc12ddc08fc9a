//! Bash in the environment of a derivation, for nix-shell and for nix-script's `--shell`.
//!
//! A [`Plan`] says what a derivation's shell needs. Building that gives a [`Shell`], which is
//! remembered and holds nothing of the caller's. A [`Visit`] adds what belongs to one run, and bash
//! then replaces this process.

mod environment;
#[expect(clippy::disallowed_methods, reason = "it runs after all that is remembered")]
mod launch;
#[expect(clippy::disallowed_methods, reason = "what it looks at is part of its key")]
mod snapshot;
#[expect(clippy::disallowed_methods, reason = "what it looks at is part of the key of a snapshot")]
mod start_up;

use std::convert::Infallible;
use std::ffi::OsString;
use std::fmt;
use std::sync::Arc;

use nix_exec_base::{Config, Level};
use nix_exec_builtins::{Exit, Setup, remembered};
use nix_exec_evaluator::Evaluator;
use nix_exec_store::Store;

use environment::Environment;
pub use environment::{Bash, Plan};
pub use launch::resume;
use snapshot::Snapshot;
use start_up::StartUp;

/// A derivation's environment, with its inputs built and kept from collection.
pub struct Shell {
    environment: Environment,
    config: Arc<Config>,
    store: Arc<dyn Store>,
    owns_process: bool,
}

/// One use of a shell.
pub struct Visit {
    /// Shell code, after which bash exits unless the code says `return`.
    pub command: Option<OsString>,
    /// The command is an `exec` that calls no function.
    pub only_execs: bool,
    /// Bash reads `~/.bashrc`, and goes on to prompt.
    pub is_interactive: bool,
    /// Nearly all of the caller's variables are left out.
    pub is_pure: bool,
    /// More variables that a pure shell keeps.
    pub kept: Vec<OsString>,
    /// Variables to set or to remove.
    pub variables: Vec<(&'static str, Option<OsString>)>,
}

impl Shell {
    /// The shell that `plan` gives. `key` must hold all that it depends on and does not read.
    pub fn new(
        setup: Setup,
        name: &str,
        key: &[u8],
        plan: impl FnOnce(&Evaluator) -> nix_exec_evaluator::Result<Plan>,
    ) -> Result<Self, Exit> {
        let (config, owns_process) = (setup.config.clone(), setup.owns_process);
        let (environment, store) = remembered(setup, name, key, |ev| plan(ev)?.build(ev))?;
        Ok(Self { environment, config, store: store.store()?.clone(), owns_process })
    }

    /// Replaces this process with bash. It returns only if that fails.
    pub fn enter(&self, visit: &Visit) -> Exit {
        let Err(exit) = self.try_to_enter(visit);
        exit
    }

    fn try_to_enter(&self, visit: &Visit) -> Result<Infallible, Exit> {
        if let Some(notice) = &self.environment.notice {
            self.config.log.message(Level::Notice, notice);
        }
        let snapshot = Snapshot::of(self, visit)?;
        let start_up = StartUp::new(self, visit)?;
        let replay =
            snapshot.map(|it| launch::sourcing(&it.code_for(&start_up, visit))).transpose()?;
        let command = start_up.command(replay.as_deref())?;
        self.store.keep_roots_across_exec()?;
        Err(launch::exec(command, &*self.store).into())
    }
}

impl fmt::Debug for Shell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Shell").field("environment", &self.environment).finish_non_exhaustive()
    }
}

/// `text` as one word of shell code.
pub fn quote(text: &[u8]) -> Vec<u8> {
    [b"'", &*bstr::ByteSlice::replace(text, "'", r"'\''"), b"'"].concat()
}
