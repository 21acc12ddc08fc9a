//! The evaluators of `lib.io.evaluate`, each on a thread and with a heap of its own.

use std::sync::Arc;

use bstr::ByteSlice;
use nix_exec_base::Cancel;
use nix_exec_evaluator::{Error, Evaluator, ReportStyle, Result, Type, Value};
use nix_exec_fetchers::flake::Locking;
use nix_exec_store::{BatchedStore, StorePathSet};

use super::{Setup, evaluate_on};
use crate::effects::evaluate::{Evaluation, Evaluators, Subject};
use crate::impure::flake;
use crate::impure::import::{load_file, parse_text};
use crate::pure::arguments::required;
use crate::world::{Asker, IntoEval, Plain, SourceHashes, ThisMachine, World};

/// An evaluation may itself evaluate, through unsafe-lib.nix.
const MAX_GENERATIONS: usize = 16;

/// What an evaluator has in common with the others of its script.
pub(super) struct Kin {
    pub store: BatchedStore,
    pub source_hashes: SourceHashes,
    /// How many evaluators lie between it and the script's.
    pub generation: usize,
}

impl Kin {
    pub fn none(setup: &Setup) -> Self {
        let store = BatchedStore::new(setup.config.clone(), setup.read_only);
        Self { store, source_hashes: SourceHashes::default(), generation: 0 }
    }

    pub fn next_generation(&self) -> Self {
        Self { generation: self.generation + 1, ..self.sibling(self.store.config()) }
    }

    fn sibling(&self, config: &Arc<nix_exec_base::Config>) -> Self {
        let (store, source_hashes) =
            (self.store.sibling(config.clone()), self.source_hashes.clone());
        Self { store, source_hashes, generation: self.generation }
    }
}

pub(super) fn evaluators(setup: Setup, kin: Kin) -> Evaluators {
    Box::new(move |request| {
        let mut setup = Setup { owns_process: false, tape: None, ..setup.clone() };
        match request.subject {
            Subject::Flake { .. } => setup.prepare_for_flake(setup.is_impure),
            // An effect sees what it would if the script had not come from a flake.
            Subject::File { .. } if std::mem::take(&mut setup.is_pure_for_flake) => {
                Arc::make_mut(&mut setup.config).settings.set("pure-eval", "false");
            }
            Subject::File { .. } => {}
        }
        let kin = kin.sibling(&setup.config);
        Box::new(move |cancel| run(&request, setup, kin, cancel))
    })
}

fn run(request: &Evaluation, setup: Setup, kin: Kin, cancel: &Cancel) -> Result<Plain, Vec<u8>> {
    if kin.generation > MAX_GENERATIONS {
        return Err(format!("evaluations may be nested only {MAX_GENERATIONS} deep").into());
    }
    let outcome = evaluate_on(ThisMachine, Vec::new(), kin, setup, |ev| {
        let world = World::of(ev);
        let _waker = cancel.on_cancel(world.runtime.stopper(ev)?);
        let style =
            ReportStyle { color: false, full_trace: world.settings().show_trace().into_eval()? };
        Ok(result(ev, request).map_err(|error| ev.report(&error, style)))
    });
    // It becomes the message of an error of the script's.
    let message =
        |report: Vec<u8>| report.strip_prefix(b"error: ").unwrap_or(&report).trim_end().into();
    outcome.map_err(|exit| exit.report).flatten().map_err(message)
}

fn result(ev: &Evaluator, request: &Evaluation) -> Result<Plain> {
    let (world, mut paths) = (World::of(ev), StorePathSet::new());
    let mut work = || {
        crate::effects::expose_lib(ev);
        let mut value = root(ev, &request.subject)?;
        for name in &request.attr {
            let (forced, doing) =
                (ev.force(value)?, || format!("while selecting the attribute '{name}'"));
            let set = ev.force_attrs(forced).map_err(|error| error.with_context(doing()))?;
            value = ev.select(set, ev.intern(&**name))?;
        }
        if let Some(source) = &request.apply {
            value = ev.call(parse_text(ev, source.to_vec())?, &[value])?;
        }
        Plain::of(ev, value, &mut paths).map(|result| (result, Some(std::mem::take(&mut paths))))
    };
    if !request.cache {
        return Ok(work()?.0);
    }
    let (Subject::File { file: name, .. } | Subject::Flake { flake: name }) = &request.subject;
    let attr = Vec::from_iter(request.attr.iter().map(|name| name.to_string())).join(".");
    let shown = if attr.is_empty() { format!("'{name}'") } else { format!("'{attr}' of '{name}'") };
    let mut key = serde_json::to_vec(request).map_err(Error::wrapping)?;
    // So that two projects do not take turns in one entry.
    if !name.starts_with(b"/") && !name.contains(&b':') {
        key.extend(world.working_folder()?);
    }
    world.remembered(ev, &shown, &key, work)
}

fn root(ev: &Evaluator, subject: &Subject) -> Result<Value> {
    match subject {
        Subject::File { file, args } => {
            let path = ev.path(World::of(ev).absolute(file)?);
            World::of(ev).note_yielded(&path)?;
            let value = ev.force(load_file(ev, path)?)?;
            if value.type_of() == Type::Function {
                ev.call(value, &[args.to_value(ev)?])
            } else {
                Ok(value)
            }
        }
        Subject::Flake { flake } => {
            let (reference, name) = flake::parse_argument(ev, flake)?;
            if !name.is_empty() {
                return Err(Error::other(format!(
                    "'{flake}' has a '#'; name the output in 'attr'"
                )));
            }
            let flake = flake::outputs(ev, &reference, Asker::User, &Locking::InMemory)?;
            required(ev, ev.force_attrs(flake)?, "outputs")
        }
    }
}
