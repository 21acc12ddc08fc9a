//! What a build needs beyond `build`: whatever the derivations that are really built ask of the host.

use std::path::Path;
use std::sync::Arc;

use nix_exec_base::settings::Sandbox;
use nix_exec_base::{Cancel, Config, Result, links, lock};
use nix_exec_store::derivation::Addressing;
use nix_exec_store::{
    BuildAttrs, Derivation, DerivingPath, OutputName, OutputPaths, OutputsSpec, Store, Target,
    sandbox,
};
use rustc_hash::FxHashSet;

use super::grant::resolved;
use super::{Asking, Grant, Kind, Permissions};
use crate::world::{IntoEval, Link, Resources, STORE};

/// Builds and substitutes for a script, on any thread.
pub(crate) struct Realiser {
    pub store: Arc<dyn Store>,
    config: Arc<Config>,
    permissions: Option<Arc<Permissions>>,
    asking: Asking,
}

impl Resources {
    pub(crate) fn realiser(&self) -> nix_exec_evaluator::Result<Realiser> {
        self.adopt_store()?;
        let store = self.store.store().failing_as(STORE)?.clone();
        if let Some(local) = store.as_local().filter(|_| self.guard.is_on()) {
            let asking = Asking { effect: Some(("build", String::new())), place: None };
            local.hold_builders_to(self.guard.gate(asking));
        }
        let permissions = self.guard.0.clone();
        let asking = self.asking.borrow().clone();
        Ok(Realiser { store, config: self.config().clone(), permissions, asking })
    }
}

impl Realiser {
    /// As [`Store::realise`], but it fails before anything is built that asks for more than is granted.
    pub fn realise(&self, targets: &[Target], cancel: &Cancel) -> Result<Vec<OutputPaths>> {
        if let Some(permissions) = &self.permissions {
            self.admit(permissions, targets, cancel)?;
        }
        self.store.realise(targets, cancel)
    }

    fn admit(&self, permissions: &Permissions, targets: &[Target], cancel: &Cancel) -> Result<()> {
        let at_worst = self.walk_unbuilt(outputs_of(targets))?;
        let is_granted = |wanted| lock(&permissions.grants).always_cover(wanted);
        if at_worst.iter().all(is_granted) {
            return Ok(());
        }
        let Ok(missing) = self.store.missing(targets, cancel) else {
            cancel.check()?;
            return permissions.require(at_worst, &self.asking);
        };
        let mut wanted = Vec::new();
        for path in &missing.build {
            wanted.extend(self.asked_of_host(&self.store.read_derivation(path)?)?);
        }
        permissions.require(wanted, &self.asking)?;
        // A cache may fail to deliver what it has listed. So its paths are fetched first, and only what
        // is then valid is counted on.
        let listed = Vec::from_iter(missing.substitute.into_iter().map(Target::Path));
        let fetched = self.store.realise(&listed, cancel);
        cancel.check()?;
        if !self.config.settings.fallback()? {
            fetched?;
        }
        permissions.require_once(self.walk_unbuilt(outputs_of(targets))?, &self.asking)
    }

    /// Returns what it takes to build all that is not valid. A `.drv` file without an output stands for
    /// all of them.
    fn walk_unbuilt(&self, mut pending: Vec<DerivingPath>) -> Result<Vec<Grant>> {
        let store = &self.store;
        let (mut wanted, mut seen) = (Vec::new(), FxHashSet::default());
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
                wanted.extend(self.asked_of_host(&derivation)?);
                pending.extend(derivation.inputs.built());
                seen.insert(root);
            }
        }
        Ok(wanted)
    }

    fn asked_of_host(&self, derivation: &Derivation) -> Result<Vec<Grant>> {
        let attrs = BuildAttrs::new(derivation)?;
        if derivation.builder.starts_with(b"builtin:") {
            return self.asked_by_builtin(derivation, &attrs).map(Vec::from_iter);
        }
        if !self.is_sandboxed(&attrs)? {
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

    /// Our own builtin builders open each file through the gate, so for them this is only an early
    /// refusal. A daemon's could be led to any file.
    fn asked_by_builtin(
        &self,
        derivation: &Derivation,
        attrs: &BuildAttrs,
    ) -> Result<Option<Grant>> {
        if derivation.builder != b"builtin:fetchurl" {
            let sees_host = !self.is_diverted() && self.config.settings.sandbox()? == Sandbox::Off;
            return Ok(sees_host.then(|| Grant::whole(Kind::Read)));
        }
        Ok(match nix_exec_transfer::http::file_path(&attrs.string("url")?.unwrap_or_default()) {
            None => Some(Grant::whole(Kind::Net)),
            Some(_) if self.store.as_local().is_none() => Some(Grant::whole(Kind::Read)),
            Some(file) if file.starts_with(self.store.dir().as_str()) => None,
            Some(file) => {
                resolved(&file, Link::Follow).ok().map(|file| Grant::of(Kind::Read, file))
            }
        })
    }

    /// A diverted store builds in a sandbox or not at all.
    fn is_diverted(&self) -> bool {
        self.store.as_local().is_some() && sandbox::StoreView::of(&*self.store).is_some()
    }

    /// A daemon is taken to do as our settings say.
    fn is_sandboxed(&self, attrs: &BuildAttrs) -> Result<bool> {
        Ok(self.is_diverted()
            || self.config.settings.sandbox()? != Sandbox::Off
                && !attrs.flag("__noChroot", false)?
                && (self.store.as_local().is_none() || sandbox::availability().is_ok()))
    }

    /// What it takes to have a builder read `path`. That is any file, if the script could have it
    /// lead elsewhere by then.
    fn read_later(&self, path: &Path) -> Grant {
        let can_write = |step: &Path| {
            self.permissions
                .iter()
                .any(|permissions| permissions.holds(&Grant::of(Kind::Write, step)))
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

/// Returns the outputs that realising `targets` may build.
fn outputs_of(targets: &[Target]) -> Vec<DerivingPath> {
    let mut outputs = Vec::new();
    for target in targets {
        match target {
            Target::Path(_) => {}
            Target::Outputs(derivation, OutputsSpec::Names(names)) => {
                outputs.extend(names.iter().map(|name| derivation.clone().output(name.clone())));
            }
            Target::Outputs(derivation, _) if derivation.outputs.is_empty() => {
                outputs.push(derivation.clone())
            }
            // The derivation is itself an output, and the name of one of its own does not matter.
            Target::Outputs(derivation, _) => {
                outputs.push(derivation.clone().output(OutputName::OUT))
            }
        }
    }
    outputs
}
