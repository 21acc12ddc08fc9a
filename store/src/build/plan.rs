//! Finding out what must be built. It goes a level at a time, so that substituters are asked
//! about many paths at once, and never about the inputs of what they have.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::attrs::Attrs;
use crate::api::{Missing, OutputPaths, Store};
use crate::format::derivation::{Addressing, Output};
use crate::format::{
    Derivation, DerivingPath, OutputId, OutputName, OutputsSpec, StorePath, StorePathSet, Target,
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

impl Goal {
    /// One that waits for no other.
    pub fn new(path: StorePath, derivation: Arc<Derivation>) -> Self {
        Self { path, derivation, needs: Vec::new(), blocked: false }
    }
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
    asked_outputs: BTreeSet<OutputId>,
    /// What the substituter has supplied of those.
    offered: BTreeMap<OutputId, StorePath>,
    /// Paths whose closures are known to be sound.
    repaired: StorePathSet,
    goals: Vec<Goal>,
    missing: Missing,
    results: Vec<OutputPaths>,
}

impl<'a> Planner<'a> {
    pub fn new(store: &'a LocalStore, cancel: &'a Cancel, dry: bool) -> Self {
        let (loaded, present, asked, asked_outputs, offered, repaired, goals, missing, results) =
            Default::default();
        Self {
            store,
            cancel,
            dry,
            loaded,
            present,
            asked,
            asked_outputs,
            offered,
            repaired,
            goals,
            missing,
            results,
        }
    }

    pub fn plan(mut self, targets: &[Target]) -> Result<Plan> {
        self.results = vec![OutputPaths::new(); targets.len()];
        let paths = targets.iter().filter(|target| matches!(target, Target::Path(_)));
        self.require(paths.map(|target| target.root().clone()).collect())?;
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
        let derivations = level.iter().map(|want| want.derivation.clone()).collect();
        let elsewhere = self.store.eval_store().map(|other| other.valid_paths(&derivations));
        let elsewhere = elsewhere.transpose()?.unwrap_or_default();
        self.require(&derivations - &elsewhere)?;
        level.retain(|want| {
            !self.dry
                || elsewhere.contains(&want.derivation)
                || self.store.is_valid(&want.derivation).unwrap_or(true)
        });
        let (mut paths, mut substitutable) = (StorePathSet::new(), StorePathSet::new());
        for want in &level {
            self.load(&want.derivation)?;
            self.check_purity(want)?;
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
        self.describe_fixed(&level, &substitutable)?;
        self.obtain(paths, substitutable)?;
        self.obtain_floating(&level)?;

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
            let settings = &self.store.config().settings;
            derivation.require_features(settings)?;
            let substitutable = Attrs::new(&derivation)?.allows_substitutes(settings)?;
            let known = self.store.known_outputs(&derivation)?;
            self.loaded.insert(
                path.clone(),
                Loaded { derivation: derivation.into(), known, substitutable, goal: None },
            );
        }
        Ok(())
    }

    /// Only a hash of its output can make a derivation pure whose input is not.
    fn check_purity(&self, want: &Want) -> Result<()> {
        let Wanter::Goal(index) = want.wanted_by else { return Ok(()) };
        let Goal { path, derivation, .. } = &self.goals[index];
        if self.loaded[&want.derivation].derivation.is_impure()
            && !derivation.is_impure()
            && !matches!(derivation.addressing()?, Addressing::Fixed(_))
        {
            let [pure, impure] = [path, &want.derivation].map(|it| self.store.dir().print(it));
            bail!("pure derivation '{pure}' depends on impure derivation '{impure}'");
        }
        Ok(())
    }

    /// Tells the substituter what the fixed outputs among `wanted` hold, if they are missing.
    fn describe_fixed(&self, level: &[Want], wanted: &StorePathSet) -> Result<()> {
        for want in level {
            if let Some(Output::Fixed(path, address)) =
                self.loaded[&want.derivation].derivation.outputs.values().next()
                && wanted.contains(path)
                && !self.store.is_valid(path)?
                && let Some(substituter) = &self.store.hooks()?.substituter
            {
                substituter.expect(path, *address);
            }
        }
        Ok(())
    }

    /// Asks the substituter what the wanted outputs without a path are, and fetches those.
    fn obtain_floating(&mut self, level: &[Want]) -> Result<()> {
        let mut unknown = Vec::new();
        for want in level {
            let Loaded { derivation, known, substitutable, .. } = &self.loaded[&want.derivation];
            let mut names = want.names(derivation);
            names.retain(|name| !known.contains_key(name));
            if *substitutable && !names.is_empty() {
                let ids = self.store.output_ids(derivation)?.into_iter();
                unknown.extend(ids.filter(|id| names.contains(id.output())).map(|id| (id, want)));
            }
        }
        if unknown.is_empty() {
            return Ok(());
        }
        let Some(substituter) = &self.store.hooks()?.substituter else { return Ok(()) };
        let ids = unknown.iter().map(|(id, _)| id.clone());
        let ids: Vec<_> = ids.filter(|id| self.asked_outputs.insert(id.clone())).collect();
        let mut found = substituter.realisations(self.store, &ids, self.cancel)?;
        let paths: StorePathSet = found.iter().map(|it| it.path.clone()).collect();
        self.obtain(paths.clone(), paths)?;
        found.retain(|it| self.present.contains(&it.path));
        if !self.dry {
            self.store.add_realisations(&found)?;
        }
        self.offered.extend(found.into_iter().map(|it| (it.id, it.path)));
        for (id, want) in unknown {
            if let Some((it, path)) =
                self.loaded.get_mut(&want.derivation).zip(self.offered.get(&id))
            {
                it.known.insert(id.output().clone(), path.clone());
            }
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
            self.goals.push(Goal::new(path.clone(), loaded.derivation.clone()));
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
    fn obtain(&mut self, mut paths: StorePathSet, substitutable: StorePathSet) -> Result<()> {
        paths.retain(|path| !self.present.contains(path));
        self.store.add_temp_roots(&paths)?;
        self.present.extend(self.store.valid_paths(&paths)?);
        self.substitute(substitutable)?;
        if self.dry || !self.store.config().settings.repair()? {
            return Ok(());
        }
        let present = paths.into_iter().filter(|path| self.present.contains(path)).collect();
        self.store.repair_closure(present, &mut self.repaired, self.cancel)
    }

    fn substitute(&mut self, mut substitutable: StorePathSet) -> Result<()> {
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
