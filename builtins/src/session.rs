//! One evaluation from start to end, and what its builtins share.

use std::cell::RefCell;
use std::ffi::OsString;
use std::io::{IsTerminal, Write};
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;
use std::time::Duration;

use nix_exec_evaluator::{
    Census, Dependency, Dialect, Error, Evaluator, Host, Observed, Options, Path, Pos, ReportStyle,
    Result, Str,
};
use nix_exec_io_monad::{Action, Failure, Job, Observer, Runtime, Stop};
use nix_exec_store::{BatchedStore, Cancel, Config, StoreDir};

use crate::errors::{BUILD, StoreResult};
use crate::{
    BUILTINS, EXPERIMENTAL, derivation, environment, import, io, lookup, needs, regex, sources,
};

/// How to evaluate.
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
        }
    }
}

/// How an evaluation ended, if not with a result.
#[derive(Debug)]
#[non_exhaustive]
pub struct Ending {
    /// What to write to standard error.
    pub report: Vec<u8>,
    /// How the program should end.
    pub stop: Stop,
}

impl Ending {
    /// For an error that has no place in any source.
    pub fn failed(error: impl std::fmt::Display, status: u8) -> Self {
        Self { report: format!("error: {error}\n").into(), stop: Stop::Exit(status) }
    }
}

impl From<nix_exec_store::Error> for Ending {
    fn from(error: nix_exec_store::Error) -> Self {
        Self::failed(&error, error.exit_status())
    }
}

/// The host of an evaluator that [`evaluate`] made.
pub struct Session {
    pub(crate) store: BatchedStore,
    pub(crate) runtime: Runtime,
    pub(crate) needs: needs::Needs,
    pub(crate) derivations: derivation::Derivations,
    pub(crate) sources: sources::Copied,
    pub(crate) imports: import::Imports,
    pub(crate) fetching: crate::fetch::Fetching,
    pub(crate) lookup: lookup::Lookup,
    pub(crate) regexes: regex::Cache,
    pub(crate) stdin: RefCell<io::console::Stdin>,
    pub(crate) hides_command_line: bool,
}

/// Makes an evaluator with every builtin, runs `work` with it, and finishes writing to the store.
pub fn evaluate<R: Send>(
    setup: Setup,
    work: impl FnOnce(&Evaluator) -> Result<R>,
) -> Result<R, Ending> {
    let Setup { config, read_only, lookup_path, observed, trace_io, owns_process, .. } = setup;
    let options = options(&config, observed)?;
    let reporter = Reporter { full_trace: config.settings.flag("show-trace", false)?, trace_io };
    let runtime = Runtime::new(reporter);
    let session = Session {
        store: BatchedStore::new(config.clone(), read_only),
        runtime: if owns_process { runtime.owning_signals() } else { runtime },
        needs: Default::default(),
        derivations: Default::default(),
        sources: Default::default(),
        imports: Default::default(),
        fetching: Default::default(),
        lookup: lookup::Lookup::new(lookup_path),
        regexes: Default::default(),
        stdin: Default::default(),
        hides_command_line: setup.hides_command_line,
    };
    let allows_effects =
        config.settings.flag("allow-unsafe-native-code-during-evaluation", false)?;
    let outcome = Evaluator::run(session, options, |ev| {
        let enabled =
            EXPERIMENTAL.iter().filter(|(feature, _)| config.settings.has_feature(feature));
        let tables = BUILTINS.iter().chain(enabled.map(|(_, table)| table));
        ev.define_builtins(tables.copied().flatten(), environment::constants(ev));
        if allows_effects {
            io::expose_lib(ev);
        }

        let (session, result) = (Session::of(ev), work(ev));
        session.imports.compiler.finish();
        let result = match (result, session.store.flush().evaluated()) {
            (Err(error), Err(_)) if error.cause() != Some(&Stop::Exit(0)) => Err(error),
            (result, flushed) => flushed.and(result),
        };
        match (result, session.runtime.signal()) {
            (_, Some(stop)) => Err(Ending { report: Vec::new(), stop }),
            (result, None) => result.map_err(|error| reporter.ending(ev, &error)),
        }
    });
    outcome.unwrap_or_else(|error| Err(Ending::failed(error, 1)))
}

fn options(config: &Config, observed: Observed) -> nix_exec_store::Result<Options> {
    let settings = &config.settings;
    config.check(nix_exec_store::settings::Stage::Evaluate)?;
    let mut options = Options::default();
    options.observed = observed;
    options.max_call_depth = settings.value("max-call-depth", options.max_call_depth)?;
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
        self.store.config()
    }

    /// The store, which is opened when first used.
    pub fn store(&self) -> &BatchedStore {
        &self.store
    }

    /// What runs IO values.
    pub fn runtime(&self) -> &Runtime {
        &self.runtime
    }

    pub(crate) fn dir(&self) -> Result<&StoreDir> {
        self.store.dir().evaluated()
    }

    /// Does `work` on another thread while evaluation waits. A timeout or a signal cancels it.
    pub fn blocking<T: Send + 'static>(
        &self,
        ev: &Evaluator,
        work: impl FnOnce(&Cancel) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, product) = std::sync::mpsc::channel();
        let action = background(work, move |_, done| {
            _ = sender.send(done);
            Ok(Action::DONE)
        });
        self.runtime.complete(ev, action)?;
        Ok(product.recv().expect("a job that does not fail is finished"))
    }
}

/// The action of an effect that does `work` on another thread, while other fibers run, and then
/// `finish` on the evaluator's. `work` must end soon after its switch is thrown.
pub(crate) fn background<T: Send + 'static>(
    work: impl FnOnce(&Cancel) -> Result<T> + Send + 'static,
    finish: impl FnOnce(&Evaluator, T) -> Result<Action> + 'static,
) -> Action {
    let cancel = Cancel::default();
    let switch = cancel.clone();
    Job::new(move || work(&cancel), |ev, product| finish(ev, product?))
        .on_cancel(move || switch.cancel())
        .into()
}

impl Host for Session {
    fn copy_to_store(&self, ev: &Evaluator, path: Path) -> Result<Str> {
        sources::copy_to_store(ev, path)
    }

    fn home(&self) -> Result<Vec<u8>> {
        let home = std::env::home_dir().filter(|home| home.is_absolute());
        let home =
            home.ok_or_else(|| Error::other("cannot resolve '~'; set HOME to an absolute path"))?;
        Ok(home.into_os_string().into_vec())
    }

    fn describe(&self, dependency: Dependency) -> String {
        self.needs.get(dependency).to_string()
    }

    fn dependencies(&self) -> usize {
        self.needs.len()
    }

    fn forget_unused(&self, census: &Census) {
        let used = self.needs.forget_unused(census);
        self.derivations.retain(|path| used.contains(path));
        self.store.forget_added();
    }
}

/// Writes errors and traces for people.
#[derive(Clone, Copy)]
struct Reporter {
    full_trace: bool,
    trace_io: bool,
}

impl Reporter {
    fn report(self, ev: &Evaluator, error: &Error) -> Vec<u8> {
        plain_unless_terminal(
            &ev.report(error, ReportStyle { color: wants_color(), full_trace: self.full_trace }),
        )
    }

    fn ending(self, ev: &Evaluator, error: &Error) -> Ending {
        let status = if Failure::of(error) == Some(BUILD) { 100 } else { 1 };
        match error.cause() {
            Some(&stop) => Ending { report: Vec::new(), stop },
            None => Ending { report: self.report(ev, error), stop: Stop::Exit(status) },
        }
    }
}

impl Observer for Reporter {
    fn wants_effects(&self) -> bool {
        self.trace_io
    }

    fn effect(&self, ev: &Evaluator, name: &str, pos: Pos, took: Duration, succeeded: bool) {
        let place = ev.locate(pos).map(|location| format!(" at {location}")).unwrap_or_default();
        let outcome = if succeeded { "took" } else { "failed after" };
        complain(
            format!("io: {name}{place} {outcome} {:.3} ms\n", took.as_secs_f64() * 1e3).as_bytes(),
        );
    }

    fn lost(&self, ev: &Evaluator, error: &Error) {
        complain(&self.report(ev, error));
    }
}

/// Writes to standard error. If that fails there is nowhere left to say so.
pub(crate) fn complain(text: &[u8]) {
    _ = std::io::stderr().write_all(&plain_unless_terminal(text));
}

fn wants_color() -> bool {
    let is_set = |name| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    let is_dumb = std::env::var_os("TERM").is_none_or(|term| term == "dumb");
    std::io::stderr().is_terminal() && !is_set("NO_COLOR") && !is_dumb
}

/// Nixpkgs colours its messages, and counts on the colours being removed for a log.
fn plain_unless_terminal(text: &[u8]) -> Vec<u8> {
    match text.contains(&0x1b) && !wants_color() {
        true => anstream::adapter::strip_bytes(text).into_vec(),
        false => text.to_vec(),
    }
}
