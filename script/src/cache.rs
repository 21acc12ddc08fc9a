//! From a script to its program, by the shortest way.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use nix_exec_base::Result;
use nix_exec_base::settings::xdg_home;
use nix_exec_builtins::{Exit, IntoEval, Session, Setup, evaluate};
use nix_exec_store::{Store, open_candidates};

use crate::entry::{Slot, digest};
use crate::packages::host::Host;
use crate::program::Access;
use crate::script::Recipe;
use crate::{Goal, Program, Script, build, packages};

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
        let system = setup.config.settings.system();
        let own_key = own_key(script, goal, &recipe, &system)?;
        let mut tried = Vec::new();
        for store in open_candidates(&setup.config)? {
            if store.real_dir().is_none() {
                return Err(store.unsupported("run programs on this machine").into());
            }
            let nixpkgs =
                packages::fingerprint(&setup, &*store, script.directives.nixpkgs.as_ref())?;
            let key = digest(&[own_key.as_bytes(), nixpkgs.as_deref().map_or(&[], Vec::as_slice)]);
            let wanted = (!self.takes_latest).then_some(&*key);
            let entry = Slot::new(&self.folder, &*store, script, goal).find(wanted);
            if let Some(Ok(program)) = entry.map(|it| Program::load(&*store, script, &recipe, it)) {
                return Ok(program);
            }
            tried.push((store, key, nixpkgs.is_some()));
        }

        if script.directives.nixpkgs.is_some() {
            Arc::make_mut(&mut setup.config).settings.set("extra-experimental-features", "flakes");
        }
        let host = match tried.iter().all(|(.., has_nixpkgs)| *has_nixpkgs) {
            true => Host::default(),
            false => Host::find(&script.directives, &mut Arc::make_mut(&mut setup.config).settings),
        };
        evaluate(setup, |ev| {
            let output = build::build(ev, script, &recipe, &host)?;
            let store = &**Session::of(ev).store().store().into_eval()?;
            let is_it = |other: &dyn Store| other.real_dir() == store.real_dir();
            // A script that was saved meanwhile may have been built in either state.
            let is_unchanged =
                self::own_key(script, goal, &recipe, &system).is_ok_and(|it| it == own_key);
            let key = tried.iter().find(|(other, ..)| is_it(&**other) && is_unchanged);
            let key = key.map_or("unknown", |(_, key, _)| key);
            let fill = || {
                let access = Access::of(store, script, &recipe, &output)?;
                let entry =
                    Slot::new(&self.folder, store, script, goal).fill(key, output, access)?;
                Program::load(store, script, &recipe, entry)
            };
            fill().into_eval()
        })
    }
}

/// A hash of all that goes into the build but for the packages. A generated recipe holds the merged
/// directives and the script's name.
fn own_key(script: &Script, goal: Goal, recipe: &Recipe, system: &str) -> Result<String> {
    let sources = (goal == Goal::Run || script.has_root).then(|| script.hash_sources());
    let recipe = match recipe {
        Recipe::Generated(text) => text,
        Recipe::Own(path) => path.as_os_str().as_bytes(),
    };
    Ok(digest(&[
        env!("CARGO_PKG_VERSION").as_bytes(),
        system.as_bytes(),
        recipe,
        sources.transpose()?.as_ref().map_or(&[], |hash| hash.digest()),
    ]))
}
