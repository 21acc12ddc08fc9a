//! Finding out what must be built. It goes a level at a time, so that substituters are asked
//! about many paths at once, and never about the inputs of what they have.

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::attrs::Attrs;
use crate::api::{Missing, OutputPaths, Store};
use crate::format::derivation::Addressing;
use crate::format::{
    Derivation, DerivingPath, OutputName, OutputsSpec, StorePath, StorePathSet, Target,
};
use crate::local::LocalStore;
use nix_exec_base::bail;
use nix_exec_base::{Cancel, Error, ErrorKind, Result};

/// A derivation to build.
pub(super) struct Goal {
    pub path: StorePath,
    pub derivation: Arc<Derivation>,
    /// The goals that must be reached first.
    pub needs: Vec<usize>,
    /// An input comes from a derivation that does not exist yet.
    pub blocked: bool,
}

pub(super) struct Plan {
    pub goals: Vec<Goal>,
    pub missing: Missing,
    /// The outputs of each target, if nothing is left to do.
    pub finished: Option<Vec<OutputPaths>>,
}

/// Some outputs of `derivation`; or, with `further` steps, of the derivation that those lead to.
struct Want {
    derivation: StorePath,
    further: std::vec::IntoIter<OutputName>,
    outputs: OutputsSpec,
    wanted_by: Wanter,
}

#[derive(Clone, Copy)]
enum Wanter {
    Target(usize),
    Goal(usize),
}

impl Want {
    fn new(
        DerivingPath { root, outputs: steps }: DerivingPath,
        outputs: OutputsSpec,
        wanted_by: Wanter,
    ) -> Self {
        Self { derivation: root, further: steps.into_iter(), outputs, wanted_by }
    }

    /// The outputs to get next.
    fn names(&self, of: &Derivation) -> BTreeSet<OutputName> {
        match (self.further.as_slice().first(), &self.outputs) {
            (Some(step), _) => [step.clone()].into(),
            (None, OutputsSpec::All) => of.outputs.keys().cloned().collect(),
            (None, OutputsSpec::Names(names)) => names.clone(),
        }
    }
}

struct Loaded {
    derivation: Arc<Derivation>,
    known: OutputPaths,
    substitutable: bool,
    goal: Option<usize>,
}

pub(super) struct Planner<'a> {
    store: &'a LocalStore,
    cancel: &'a Cancel,
    /// Only asks substituters what they have.
    dry: bool,
    loaded: FxHashMap<StorePath, Loaded>,
    /// Paths that are valid, or in a dry run would be.
    present: FxHashSet<StorePath>,
    asked: FxHashSet<StorePath>,
    goals: Vec<Goal>,
    missing: Missing,
    results: Vec<OutputPaths>,
}

impl<'a> Planner<'a> {
    pub fn new(store: &'a LocalStore, cancel: &'a Cancel, dry: bool) -> Self {
        let (loaded, present, asked, goals, missing, results) = Default::default();
        Self { store, cancel, dry, loaded, present, asked, goals, missing, results }
    }

    pub fn plan(mut self, targets: &[Target]) -> Result<Plan> {
        self.results = vec![OutputPaths::new(); targets.len()];
        self.require(targets.iter().map(|target| target.root().clone()).collect())?;
        let mut level = Vec::new();
        for (index, target) in targets.iter().enumerate() {
            if let Target::Outputs(derivation, outputs) = target {
                if !derivation.outputs.is_empty() {
                    self.store.config().settings.require_feature("dynamic-derivations")?;
                }
                level.push(Want::new(derivation.clone(), outputs.clone(), Wanter::Target(index)));
            }
        }
        while !level.is_empty() {
            self.cancel.check()?;
            level = self.descend(level)?;
        }
        let finished = self.goals.is_empty().then_some(self.results);
        Ok(Plan { goals: self.goals, missing: self.missing, finished })
    }

    /// Settles each want, and yields those that follow from them.
    fn descend(&mut self, mut level: Vec<Want>) -> Result<Vec<Want>> {
        self.require(level.iter().map(|want| want.derivation.clone()).collect())?;
        level.retain(|want| !self.dry || self.store.is_valid(&want.derivation).unwrap_or(true));
        let (mut paths, mut substitutable) = (StorePathSet::new(), StorePathSet::new());
        for want in &level {
            self.load(&want.derivation)?;
            let loaded = &self.loaded[&want.derivation];
            for name in want.names(&loaded.derivation) {
                if !loaded.derivation.outputs.contains_key(&name) {
                    bail!(
                        "derivation '{}' does not have an output named '{name}'",
                        self.store.dir().print(&want.derivation)
                    );
                }
                paths.extend(loaded.known.get(&name).cloned());
                substitutable
                    .extend(loaded.known.get(&name).filter(|_| loaded.substitutable).cloned());
            }
        }
        self.obtain(paths, substitutable)?;

        let mut next = Vec::new();
        for mut want in level {
            let loaded = &self.loaded[&want.derivation];
            let present = |name| {
                loaded
                    .known
                    .get(&name)
                    .filter(|path| self.present.contains(path))
                    .map(|path| (name, path.clone()))
            };
            let outputs: Option<OutputPaths> =
                want.names(&loaded.derivation).into_iter().map(present).collect();
            match (outputs, want.further.next(), want.wanted_by) {
                (Some(outputs), Some(step), _) => {
                    next.push(Want { derivation: outputs[&step].clone(), ..want })
                }
                (Some(outputs), None, Wanter::Target(index)) => self.results[index] = outputs,
                (Some(_), None, Wanter::Goal(_)) => {}
                (None, step, wanter) => {
                    let goal = self.goal_for(&want.derivation, &mut next);
                    if let Wanter::Goal(dependant) = wanter {
                        self.goals[dependant].needs.push(goal);
                        self.goals[dependant].blocked |= step.is_some();
                    }
                }
            }
        }
        Ok(next)
    }

    fn load(&mut self, path: &StorePath) -> Result<()> {
        if !self.loaded.contains_key(path) {
            let derivation = self.store.read_derivation(path)?;
            require_features(self.store, &derivation)?;
            let substitutable =
                Attrs::new(&derivation)?.allows_substitutes(&self.store.config().settings)?;
            let known = self.store.known_outputs(&derivation)?;
            self.loaded.insert(
                path.clone(),
                Loaded { derivation: derivation.into(), known, substitutable, goal: None },
            );
        }
        Ok(())
    }

    /// The goal of building the loaded derivation at `path`. A new one adds its inputs to `next`.
    fn goal_for(&mut self, path: &StorePath, next: &mut Vec<Want>) -> usize {
        let loaded = self.loaded.get_mut(path).expect("every want of a level is loaded first");
        *loaded.goal.get_or_insert_with(|| {
            let index = self.goals.len();
            for input in loaded.derivation.inputs.built() {
                if let Target::Outputs(derivation, outputs) = input.into() {
                    next.push(Want::new(derivation, outputs, Wanter::Goal(index)));
                }
            }
            self.missing.build.insert(path.clone());
            self.goals.push(Goal {
                path: path.clone(),
                derivation: loaded.derivation.clone(),
                needs: Vec::new(),
                blocked: false,
            });
            index
        })
    }

    /// Makes sure of paths that cannot be built.
    fn require(&mut self, paths: StorePathSet) -> Result<()> {
        self.obtain(paths.clone(), paths.clone())?;
        self.missing.unknown.extend(paths.into_iter().filter(|path| !self.present.contains(path)));
        match self.missing.unknown.first() {
            Some(path) if !self.dry => Err(Error::with_kind(
                ErrorKind::InvalidPath,
                format!(
                    "path '{}' is required, but there is no substituter that can build it",
                    self.store.dir().print(path)
                ),
            )),
            _ => Ok(()),
        }
    }

    /// Roots `paths` and notes which are present, after fetching the `substitutable` among them.
    fn obtain(&mut self, mut paths: StorePathSet, mut substitutable: StorePathSet) -> Result<()> {
        paths.retain(|path| !self.present.contains(path));
        self.store.add_temp_roots(&paths)?;
        self.present.extend(self.store.valid_paths(&paths)?);
        substitutable
            .retain(|path| !self.present.contains(path) && self.asked.insert(path.clone()));
        if substitutable.is_empty() {
            return Ok(());
        }
        let Some(substituter) = &self.store.hooks()?.substituter else { return Ok(()) };
        if self.dry {
            let available = substituter.available(self.store, &substitutable, self.cancel)?;
            self.missing.substitute.extend(available.iter().cloned());
            self.present.extend(available);
        } else {
            substituter.substitute(self.store, &substitutable, self.cancel)?;
            self.present.extend(self.store.valid_paths(&substitutable)?);
        }
        Ok(())
    }
}

pub(super) fn require_features(store: &LocalStore, derivation: &Derivation) -> Result<()> {
    let settings = &store.config().settings;
    if matches!(derivation.addressing()?, Addressing::Floating(..)) {
        settings.require_feature("ca-derivations")?;
    }
    if derivation.inputs.is_dynamic() {
        settings.require_feature("dynamic-derivations")?;
    }
    Ok(())
}
