//! From a script to its program, by the shortest way.

use std::path::PathBuf;
use std::sync::Arc;

use nix_exec_base::settings::xdg_home;
use nix_exec_base::{Config, Result};
use nix_exec_builtins::{Exit, IntoEval, Session, Setup, evaluate, remembered};
use nix_exec_store::{StorePathSet, open_candidates};

use crate::build::Wanted;
use crate::entry::Slot;
use crate::program::Access;
use crate::recipe::SHELL_VARIABLE;
use crate::script::Recipe;
use crate::shell::{Bash, Plan, Shell};
use crate::{Goal, Program, Script};

/// A folder of links to the programs that scripts were built into.
#[derive(Clone, Debug)]
pub struct Cache {
    folder: PathBuf,
    takes_latest: bool,
}

impl Cache {
    /// The cache in `folder`, or else in `$XDG_CACHE_HOME/nix-script`. It is made when first filled.
    pub fn new(folder: Option<PathBuf>) -> Result<Self> {
        let default = || xdg_home("XDG_CACHE_HOME", ".cache").map(|it| it.join("nix-script"));
        Ok(Self { folder: folder.map_or_else(default, Ok)?, takes_latest: false })
    }

    /// Whether to take a script's latest build, whatever has changed since.
    pub fn taking_latest(self, takes_latest: bool) -> Self {
        Self { takes_latest, ..self }
    }

    /// The script's program. If it is cached, no database is opened and nothing is evaluated.
    pub fn program(&self, script: &Script, goal: Goal, mut setup: Setup) -> Result<Program, Exit> {
        let recipe = script.recipe(goal)?;
        if script.directives.nixpkgs.is_some() {
            Arc::make_mut(&mut setup.config).settings.set("extra-experimental-features", "flakes");
        }
        let (name, key) =
            (script.invoked.to_string_lossy(), Wanted::evaluation_key(script, &recipe));
        if goal == Goal::Shell {
            let shell = Shell::new(setup, &name, key.as_bytes(), |ev| {
                // A shell has no link, but release 0.1 made one, which would stay a root for good.
                let store = Session::of(ev).store().unflushed().into_eval()?;
                Slot::new(&self.folder, &**store, script, goal).clear().into_eval()?;
                let derivation = Wanted::evaluate(ev, script, &recipe, None)?.derivation()?;
                Plan::new(ev, &derivation, Bash::InVariable(SHELL_VARIABLE), &[])
            })?;
            return Ok(Program::shell(script, shell));
        }

        if self.takes_latest
            && let Some(program) = self.find(&setup.config, script, &recipe, None)?
        {
            return Ok(program);
        }
        // The link keeps the output, so the store need not be asked about anything.
        let (wanted, _) = remembered(setup.clone(), &name, key.as_bytes(), |ev| {
            Ok((Wanted::evaluate(ev, script, &recipe, None)?, StorePathSet::new()))
        })?;
        match self.find(&setup.config, script, &recipe, Some(&wanted.link_key()))? {
            Some(program) => Ok(program),
            None => self.fill(setup, script, &recipe, wanted),
        }
    }

    /// The program behind the script's link, if that has `key`, or without one any.
    fn find(
        &self,
        config: &Arc<Config>,
        script: &Script,
        recipe: &Recipe,
        key: Option<&str>,
    ) -> Result<Option<Program>> {
        for store in open_candidates(config)? {
            if store.real_dir().is_none() {
                return Err(store.unsupported("run programs on this machine"));
            }
            let entry = Slot::new(&self.folder, &*store, script, Goal::Run).find(key);
            if let Some(Ok(program)) = entry.map(|it| Program::load(&*store, script, recipe, it)) {
                return Ok(Some(program));
            }
        }
        Ok(None)
    }

    /// Builds the program and links to it.
    fn fill(
        &self,
        mut setup: Setup,
        script: &Script,
        recipe: &Recipe,
        mut wanted: Wanted,
    ) -> Result<Program, Exit> {
        if let Some(host) = &wanted.host {
            host.show_to_builders(&mut Arc::make_mut(&mut setup.config).settings);
        }
        evaluate(setup, |ev| {
            let store = &**Session::of(ev).store().store().into_eval()?;
            let derivation = wanted.derivation()?;
            store.add_temp_roots(&[derivation.clone()].into()).into_eval()?;
            if !store.is_valid(&derivation).into_eval()? {
                wanted = Wanted::evaluate(ev, script, recipe, wanted.host)?;
            }
            let output = wanted.build(ev)?;
            let fill = || {
                let access = Access::of(store, script, recipe, &output)?;
                let slot = Slot::new(&self.folder, store, script, Goal::Run);
                Program::load(store, script, recipe, slot.fill(&wanted.link_key(), output, access)?)
            };
            fill().into_eval()
        })
    }
}
