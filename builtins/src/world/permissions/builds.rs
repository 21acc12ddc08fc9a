//! What a build needs beyond `build`: whatever any derivation that it may run asks of the host.

use std::path::Path;

use nix_exec_base::settings::Sandbox;
use nix_exec_base::{Result, links};
use nix_exec_store::derivation::Addressing;
use nix_exec_store::{BuildAttrs, Derivation, DerivingPath, Store, sandbox};
use rustc_hash::FxHashSet;

use super::{Grant, Kind};
use crate::world::{IntoEval, Link, Resources, STORE};

impl Resources {
    /// A `.drv` file without an output stands for all of them. No substituter is counted on.
    pub(crate) fn grants_for_building(
        &self,
        outputs: &[DerivingPath],
    ) -> nix_exec_evaluator::Result<Vec<Grant>> {
        self.adopt_store()?;
        self.walk_unbuilt(outputs.to_vec()).failing_as(STORE)
    }

    fn walk_unbuilt(&self, mut pending: Vec<DerivingPath>) -> Result<Vec<Grant>> {
        let store = self.store.store()?.as_ref();
        let (mut wanted, mut seen) = (vec![Grant::whole(Kind::Build)], FxHashSet::default());
        while let Some(DerivingPath { root, outputs }) = pending.pop() {
            if !root.is_derivation() || seen.contains(&root) {
                continue;
            }
            if outputs.len() > 1 || !store.is_valid(&root)? {
                // The derivation is yet to be made or fetched.
                wanted.extend(Grant::everything());
                continue;
            }
            let mut is_built = true;
            for (name, path) in store.derivation_outputs(&root)? {
                if outputs.first().is_none_or(|output| *output == name) {
                    is_built &= path.map_or(Ok(false), |path| store.is_valid(&path))?;
                }
            }
            if !is_built {
                let derivation = store.read_derivation(&root)?;
                wanted.extend(self.asked_of_host(store, &derivation)?);
                pending.extend(derivation.inputs.built());
                seen.insert(root);
            }
        }
        Ok(wanted)
    }

    fn asked_of_host(&self, store: &dyn Store, derivation: &Derivation) -> Result<Vec<Grant>> {
        let attrs = BuildAttrs::new(derivation)?;
        if derivation.builder.starts_with(b"builtin:") {
            let url = attrs.string("url")?.unwrap_or_default();
            let file = nix_exec_transfer::http::file_path(&url);
            return Ok(vec![file.map_or(Grant::whole(Kind::Net), |file| self.read_later(&file))]);
        }
        if !self.is_sandboxed(store, &attrs)? {
            return Ok(Grant::everything().into());
        }
        let list = |name| attrs.strings(name).map(Option::unwrap_or_default);
        let mut wanted = Vec::from_iter(
            list("__buildSystemDeps")?.iter().map(|it| self.read_later(it.as_ref())),
        );
        let is_fixed = matches!(derivation.addressing()?, Addressing::Fixed(_));
        if is_fixed || attrs.flag("__network", false)? || attrs.flag("__impure", false)? {
            wanted.push(Grant::whole(Kind::Net));
            let names = list("impureEnvVars")?.into_iter();
            let set = names.filter(|name| std::env::var_os(name).is_some());
            wanted.extend(set.map(|name| Grant::of(Kind::Env, name)));
        }
        Ok(wanted)
    }

    /// A daemon is taken to do as our settings say.
    fn is_sandboxed(&self, store: &dyn Store, attrs: &BuildAttrs) -> Result<bool> {
        let is_local = store.as_local().is_some();
        if is_local && sandbox::StoreView::of(store).is_some() {
            // A diverted store builds in a sandbox or not at all.
            return Ok(true);
        }
        Ok(!matches!(self.config().settings.sandbox()?, Sandbox::Off)
            && !attrs.flag("__noChroot", false)?
            && (!is_local || sandbox::availability().is_ok()))
    }

    /// What it takes to have a builder read `path`. That is any file, if the script could have it
    /// lead elsewhere by then.
    fn read_later(&self, path: &Path) -> Grant {
        let can_write = |step: &Path| {
            self.guard.0.as_ref().is_some_and(|it| it.holds(&Grant::of(Kind::Write, step)))
        };
        let end = links::resolve_path(path, Link::Follow, |step| match can_write(step) {
            true => Err(()),
            false => Ok(step.read_link().ok()),
        });
        match end {
            Ok(Some(end)) if path.is_absolute() && end.exists() => Grant::of(Kind::Read, end),
            _ => Grant::whole(Kind::Read),
        }
    }
}
