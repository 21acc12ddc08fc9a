//! `nix-store --query`.

use nix_exec_base::{Error, Result};
use nix_exec_store::{OutputsSpec, StorePath, StorePathSet, Target, sort_references_first};

use super::Tool;

impl Tool<'_> {
    pub(super) fn query(&mut self) -> Result<()> {
        let (store, asks, modifiers) = (self.store, &self.flags.question, &self.flags.modifiers);
        let given = self.paths()?;
        if modifiers.force_realise {
            let target = |path: &StorePath| match path.is_derivation() {
                true => Target::Outputs(path.clone().into(), OutputsSpec::All),
                false => Target::Path(path.clone()),
            };
            store.realise(&given.iter().map(target).collect::<Vec<_>>(), self.cancel)?;
        }
        let paths = if modifiers.use_output { self.outputs(&given)? } else { given.clone() };
        let references = |path: &StorePath| Ok(store.require(path)?.references);
        let found = match () {
            () if asks.references => union(&paths, references)?,
            () if asks.referrers => union(&paths, |path| store.referrers(path))?,
            () if asks.valid_derivers => union(&given, |path| store.derivers(path))?,
            () if asks.referrers_closure => reach(paths, |path| store.referrers(path))?,
            () if asks.requisites => reach(paths, |path| {
                let mut next = references(path)?;
                if modifiers.include_outputs && path.is_derivation() {
                    next.extend(store.valid_paths(
                        &store.derivation_outputs(path)?.into_values().flatten().collect(),
                    )?);
                }
                Ok(next)
            })?,
            () if asks.tree => return self.print_tree(given),
            () if asks.graph => return self.print_graph(paths.into_iter().collect()),
            () if asks.graphml => return self.print_graphml(paths.into_iter().collect()),
            () if asks.roots => return self.print_roots(paths),
            () if asks.resolve => return self.print_paths(&given),
            () if asks.hash => {
                return paths.iter().try_for_each(|path| self.print(store.require(path)?.nar_hash));
            }
            () if asks.size => {
                return paths.iter().try_for_each(|path| self.print(store.require(path)?.nar_size));
            }
            () if asks.deriver => {
                return given.iter().try_for_each(|path| self.print_deriver(path));
            }
            () => match &asks.binding {
                Some(name) => {
                    return given.iter().try_for_each(|path| self.print_binding(path, name));
                }
                None => return self.print_paths(&self.outputs(&given)?),
            },
        };
        self.print_paths(&self.sorted(&found)?)
    }

    /// Each path after those it refers to.
    fn sorted(&self, paths: &StorePathSet) -> Result<Vec<StorePath>> {
        let infos =
            paths.iter().map(|path| self.store.require(path)).collect::<Result<Vec<_>>>()?;
        Ok(sort_references_first(infos)?.into_iter().map(|info| info.path).collect())
    }

    /// `paths`, with the outputs of each derivation in its place.
    fn outputs(&self, paths: &[StorePath]) -> Result<Vec<StorePath>> {
        let mut all = Vec::new();
        for path in paths {
            if !path.is_derivation() {
                all.push(path.clone());
                continue;
            }
            let outputs: Option<StorePathSet> =
                self.store.derivation_outputs(path)?.into_values().collect();
            let name = self.store.dir().print(path);
            all.extend(outputs.ok_or_else(|| {
                Error::new(format!("the outputs of '{name}' have no paths until it is built"))
            })?);
        }
        Ok(all)
    }

    fn print_deriver(&mut self, path: &StorePath) -> Result<()> {
        match self.store.require(path)?.deriver {
            Some(deriver) => self.print_paths([&deriver]),
            None => self.print("unknown-deriver"),
        }
    }

    fn print_binding(&mut self, path: &StorePath, name: &str) -> Result<()> {
        let path = self.deriver(path)?;
        let derivation = self.store.read_derivation(&path)?;
        let shown = self.store.dir().print(&path);
        let missing = || {
            Error::new(format!("derivation '{shown}' has no environment binding named '{name}'"))
        };
        self.print_bytes(&[derivation.var(name).ok_or_else(missing)?])
    }

    fn print_tree(&mut self, roots: Vec<StorePath>) -> Result<()> {
        let mut seen = StorePathSet::new();
        // A path, what stands before it, and what stands before the lines below it.
        let mut stack: Vec<_> =
            roots.into_iter().rev().map(|root| (root, String::new(), String::new())).collect();
        while let Some((path, branch, indent)) = stack.pop() {
            let name = self.store.dir().print(&path);
            if !seen.insert(path.clone()) {
                self.print(format_args!("{branch}{name} [...]"))?;
                continue;
            }
            self.print(format_args!("{branch}{name}"))?;
            for (from_end, child) in
                self.sorted(&self.store.require(&path)?.references)?.into_iter().rev().enumerate()
            {
                let (branch, below) = if from_end == 0 {
                    ("└───", "    ")
                } else {
                    ("├───", "│   ")
                };
                stack.push((child, format!("{indent}{branch}"), format!("{indent}{below}")));
            }
        }
        Ok(())
    }

    fn print_roots(&mut self, paths: Vec<StorePath>) -> Result<()> {
        let (store, settings) = (self.store, &self.config.settings);
        let (keep_derivations, keep_outputs) =
            (settings.keep_derivations()?, settings.keep_outputs()?);
        let keepers = reach(paths, |path| {
            let mut next = store.referrers(path)?;
            if keep_outputs {
                next.extend(store.derivers(path)?);
            }
            if keep_derivations && path.is_derivation() {
                next.extend(store.valid_paths(
                    &store.derivation_outputs(path)?.into_values().flatten().collect(),
                )?);
            }
            Ok(next)
        })?;
        self.upkeep()?
            .all_roots(self.cancel)?
            .iter()
            .filter(|root| keepers.contains(&root.path))
            .try_for_each(|root| self.print_root(root))
    }
}

fn union(
    paths: &[StorePath],
    related: impl Fn(&StorePath) -> Result<StorePathSet>,
) -> Result<StorePathSet> {
    paths.iter().try_fold(StorePathSet::new(), |all, path| Ok(&all | &related(path)?))
}

/// `work`, and all that `next` leads to from there.
fn reach(
    mut work: Vec<StorePath>,
    next: impl Fn(&StorePath) -> Result<StorePathSet>,
) -> Result<StorePathSet> {
    let mut reached = StorePathSet::new();
    while let Some(path) = work.pop() {
        if reached.insert(path.clone()) {
            work.extend(next(&path)?);
        }
    }
    Ok(reached)
}
