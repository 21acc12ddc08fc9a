//! Puts the builtins, their world and the effects together, for one evaluation from start to end.

mod advice;
mod apart;
mod engine;
mod flake;
#[expect(clippy::disallowed_methods, reason = "a profile is only written")]
mod profile;
#[expect(clippy::disallowed_methods, reason = "nothing is remembered in the REPL")]
mod repl;
mod script;
mod surroundings;
#[cfg(test)]
mod tests;

use std::ffi::OsString;
use std::rc::Rc;
use std::sync::Arc;

use nix_exec_base::settings::Stage;
use nix_exec_base::{Cancel, Config};
use nix_exec_evaluator::{
    Attrs, Census, Dependency, Dialect, Error, Evaluator, Host, Observed, Options, Path,
    ReportStyle, Result, Str, Value,
};
use nix_exec_io_monad::{Failure, Observer, Runtime, Stop};
use nix_exec_store::{BatchedStore, StorePathSet};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::effects::tape::{Player, Recorder, Tape};
use crate::effects::{self, Permitting, Services, Tracing};
use crate::world::{
    self, BUILD, Confinement, Guard, Logged, Machine, NoBuilds, Permissions, Place, Resources,
    Restriction, ThisMachine, World, complain, plain_unless_terminal, wants_color,
};
use crate::{impure, pure};
use apart::Kin;
pub use engine::{Engine, EngineError};
pub use flake::{run_flake, update_flake};
use profile::Profile;
pub use repl::Repl;
pub use script::run_script;
pub use surroundings::Surroundings;

/// How to evaluate.
#[derive(Clone)]
#[non_exhaustive]
pub struct Setup {
    /// The settings and the log.
    pub config: Arc<Config>,
    /// Compute store paths but write nothing.
    pub read_only: bool,
    /// The entries of `-I`, which come before those of `NIX_PATH`.
    pub lookup_path: Vec<OsString>,
    /// How closely the results will be looked at.
    pub observed: Observed,
    /// Log each effect.
    pub trace_io: bool,
    /// This is the program's one evaluation: it may handle signals.
    pub owns_process: bool,
    /// The command line is not the script's, so plugins see none.
    pub hides_command_line: bool,
    /// Flakes are not to be evaluated purely.
    #[doc(hidden)]
    pub is_impure: bool,
    /// All that scripts may do, if they are restricted.
    #[doc(hidden)]
    pub permissions: Option<Arc<Permissions>>,
    /// The recording of the script's effects.
    #[doc(hidden)]
    pub tape: Option<Tape>,
    /// `pure-eval` is on for a flake's sake, and not by the user's wish.
    is_pure_for_flake: bool,
}

impl Setup {
    /// The defaults, for these settings.
    pub fn new(config: Arc<Config>) -> Self {
        let (lookup_path, observed) = Default::default();
        Self {
            config,
            read_only: false,
            lookup_path,
            observed,
            trace_io: false,
            owns_process: false,
            hides_command_line: false,
            is_impure: false,
            permissions: None,
            tape: None,
            is_pure_for_flake: false,
        }
    }
}

/// How an evaluation ended, if not with a result.
#[derive(Debug)]
#[non_exhaustive]
pub struct Exit {
    /// What to write to standard error.
    pub report: Vec<u8>,
    /// How the program should end.
    pub stop: Stop,
}

impl Exit {
    /// For an error that has no place in any source.
    pub fn failed(error: impl std::fmt::Display, status: u8) -> Self {
        Self { report: format!("error: {error}\n").into(), stop: Stop::Exit(status) }
    }
}

impl From<nix_exec_base::Error> for Exit {
    fn from(error: nix_exec_base::Error) -> Self {
        Self::failed(&error, error.exit_status())
    }
}

/// Where `<name>` would be looked for, in order, for a `name` without slashes. It evaluates nothing.
pub fn places_of(setup: &Setup, name: &[u8]) -> nix_exec_base::Result<Vec<Place>> {
    world::places_of(&setup.lookup_path, &setup.config.settings, name)
}

/// The host of an evaluator that [`evaluate`] made.
pub struct Session {
    world: Rc<World>,
    resources: Rc<Resources>,
}

/// Makes an evaluator with every builtin, runs `work` with it, and finishes writing to the store.
///
/// No [`Value`] may outlive `work`, or be kept where the collector does
/// not see it. [`Engine`] asks no such care.
pub fn evaluate<R: Send>(
    setup: Setup,
    work: impl FnOnce(&Evaluator) -> Result<R>,
) -> Result<R, Exit> {
    evaluate_on(ThisMachine, Vec::new(), Kin::none(&setup), setup, work)
}

/// What `work` gave for `key` before, if all that it observed still holds and the store paths that
/// it gave are still valid; or else what it gives now. `key` must hold whatever else the result
/// depends on, and `name` is for messages. The store that comes back keeps those paths alive.
#[doc(hidden)]
pub fn remembered<T: Serialize + DeserializeOwned + Send>(
    setup: Setup,
    name: &str,
    key: &[u8],
    work: impl FnOnce(&Evaluator) -> Result<(T, StorePathSet)>,
) -> Result<(T, BatchedStore), Exit> {
    let kin = Kin::none(&setup);
    let store = kin.store.sibling(setup.config.clone());
    let result = evaluate_on(ThisMachine, Vec::new(), kin, setup, |ev| {
        World::of(ev).remembered(ev, name, key, || work(ev).map(|(it, paths)| (it, Some(paths))))
    });
    Ok((result?, store))
}

fn evaluate_on<R: Send>(
    machine: impl Machine + 'static,
    mut layers: Vec<Box<dyn world::Layer>>,
    kin: Kin,
    setup: Setup,
    work: impl FnOnce(&Evaluator) -> Result<R>,
) -> Result<R, Exit> {
    let (config, settings) = (&setup.config, &setup.config.settings);
    let options = options(config, setup.observed)?;
    let profile = Profile::open(config)?;
    let reporter = Reporter { full_trace: settings.show_trace()? };
    let runtime = Runtime::new(reporter);
    let runtime = if setup.owns_process { runtime.owning_signals() } else { runtime.stoppable() };

    if config.log.level() >= Logged::LEVEL {
        layers.push(Box::new(Logged));
    }
    if let Some(confinement) = Confinement::of(settings)? {
        layers.push(Box::new(confinement));
    }
    if !settings.allow_import_from_derivation()? {
        layers.push(Box::new(NoBuilds));
    }
    if let Some(permissions) = &setup.permissions {
        layers.push(Box::new(Restriction::new(permissions.clone())));
    }
    equip_stores();
    let evaluators = apart::evaluators(setup.clone(), kin.next_generation());
    let guard = Guard(setup.permissions.clone());
    let shared_hashes = (kin.generation > 0 && !guard.is_on()).then_some(kin.source_hashes);
    let resources = Rc::new(Resources::new(machine, kin.store, guard));
    let world =
        World::new(resources.clone(), layers, setup.lookup_path.clone(), runtime, shared_hashes);
    let world = Rc::new(world);
    let effect_layers = effect_layers(&setup, &world)?;
    let mut services =
        Services::new(resources.clone(), effect_layers, setup.hides_command_line, evaluators);
    services.is_replaying = matches!(setup.tape, Some(Tape::Replay(_)));

    let allows_effects = settings.allow_unsafe_native_code_during_evaluation()?;
    let outcome = Evaluator::run(Session { world: world.clone(), resources }, options, |ev| {
        let world = ev.provide(world);
        let services = ev.provide(services);
        if let Some(profile) = profile {
            profile.start(ev);
        }
        ev.define_builtins(
            pure::BUILTINS.iter().chain(impure::BUILTINS).copied().flatten(),
            impure::constants(ev),
        );
        for (feature, builtins) in pure::EXPERIMENTAL.iter().chain(impure::EXPERIMENTAL) {
            if settings.has_feature(feature) {
                ev.define_builtins(*builtins, []);
            }
        }
        if allows_effects {
            effects::expose_lib(ev);
        }

        let result = match (work(ev), world.finish()) {
            (Err(error), Err(_)) if error.cause() != Some(&Stop::Exit(0)) => Err(error),
            (result, finished) => finished.and(result),
        };
        let result = services.finish(result.as_ref().err()).and(result);
        match (result, world.runtime.signal()) {
            (_, Some(stop)) => Err(Exit { report: Vec::new(), stop }),
            (result, None) => result.map_err(|error| reporter.exit(ev, &error)),
        }
    });
    outcome.unwrap_or_else(|error| Err(Exit::failed(error, 1)))
}

/// The layers over effects. One for a tape also conducts the fibers.
fn effect_layers(
    setup: &Setup,
    world: &Rc<World>,
) -> nix_exec_base::Result<Vec<Rc<dyn effects::Layer>>> {
    let mut layers: Vec<Rc<dyn effects::Layer>> = Vec::new();
    if setup.trace_io {
        layers.push(Rc::new(Tracing));
    }
    if let Some(Tape::Replay(file)) = &setup.tape {
        let player = Rc::new(Player::new(file)?);
        world.runtime.conduct(player.clone());
        // What is not performed needs no permission.
        layers.push(player);
        return Ok(layers);
    }
    if let Some(permissions) = &setup.permissions {
        layers.push(Rc::new(Permitting(permissions.clone())));
    }
    if let Some(Tape::Record(file)) = &setup.tape {
        let recorder = Rc::new(Recorder::new(file, world)?);
        world.runtime.conduct(recorder.clone());
        layers.push(recorder);
    }
    Ok(layers)
}

#[expect(clippy::disallowed_methods, reason = "stressing the collector changes no result")]
fn options(config: &Config, observed: Observed) -> nix_exec_base::Result<Options> {
    let settings = &config.settings;
    config.check(Stage::Evaluate)?;
    let mut options = Options::default();
    options.observed = observed;
    options.max_call_depth = settings.max_call_depth()?.try_into().unwrap_or(u32::MAX);
    options.stress_collector =
        std::env::var("NIX_EXEC_GC_STRESS").ok().and_then(|period| period.parse().ok());
    options.dialect = Dialect {
        pipe_operators: settings.has_feature("pipe-operators"),
        no_url_literals: settings.has_feature("no-url-literals"),
    };
    Ok(options)
}

impl Session {
    /// The session of an evaluator that [`evaluate`] made.
    #[inline]
    pub fn of(ev: &Evaluator) -> &Self {
        ev.host().expect("only `evaluate` defines these builtins")
    }

    /// The settings and the log.
    pub fn config(&self) -> &Arc<Config> {
        self.world.config()
    }

    /// The store, which is opened when first used.
    pub fn store(&self) -> &BatchedStore {
        &self.resources.store
    }

    /// The machine, for what a result depends on that is no part of any expression. A remembered result
    /// is used only while these answers stay the same.
    pub fn surroundings(&self) -> Surroundings<'_> {
        Surroundings(&*self.resources.machine)
    }

    /// What runs IO values.
    pub fn runtime(&self) -> &Runtime {
        &self.world.runtime
    }

    /// Does `work` on another thread while evaluation waits. A timeout or a signal cancels it.
    pub fn blocking<T: Send + 'static>(
        &self,
        ev: &Evaluator,
        work: impl FnOnce(&Cancel) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.world.blocking(ev, work)
    }
}

impl Host for Session {
    fn copy_to_store(&self, ev: &Evaluator, path: Path) -> Result<Str> {
        impure::sources::copy_to_store(ev, path)
    }

    fn home(&self) -> Result<Vec<u8>> {
        self.world.home()
    }

    fn describe(&self, dependency: Dependency) -> String {
        self.world.contexts.get(dependency).to_string()
    }

    fn dependencies(&self) -> usize {
        self.world.contexts.len()
    }

    fn forget_unused(&self, census: &Census) {
        self.world.forget_unused(census);
    }

    fn hint_for_missing(
        &self,
        ev: &Evaluator,
        set: Attrs,
        name: &[u8],
        near: Option<&str>,
    ) -> Option<String> {
        advice::on_missing(ev, set, name, near)
    }

    fn hint_for_misuse(&self, value: Value) -> Option<String> {
        advice::on_misuse(value)
    }

    fn library_in(&self, file: &[u8]) -> Option<String> {
        crate::world::shipped::helper_name(file)
    }
}

/// Writes errors for people.
#[derive(Clone, Copy)]
struct Reporter {
    full_trace: bool,
}

impl Reporter {
    fn report(self, ev: &Evaluator, error: &Error) -> Vec<u8> {
        plain_unless_terminal(
            &ev.report(error, ReportStyle { color: wants_color(), full_trace: self.full_trace }),
        )
    }

    fn exit(self, ev: &Evaluator, error: &Error) -> Exit {
        let status = if Failure::of(error) == Some(BUILD) { 100 } else { 1 };
        match error.cause() {
            Some(&stop) => Exit { report: Vec::new(), stop },
            None => Exit { report: self.report(ev, error), stop: Stop::Exit(status) },
        }
    }
}

impl Observer for Reporter {
    fn lost(&self, ev: &Evaluator, error: &Error) {
        complain(&self.report(ev, error));
    }
}

/// Gives the stores of this process what `builtin:unpack-channel` needs. Each evaluation does so.
#[doc(hidden)]
pub fn equip_stores() {
    nix_exec_store::unpack_channels_with(nix_exec_fetchers::unpack_sole_entry);
}
