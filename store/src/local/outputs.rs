//! What the outputs of a derivation are, where it does not say so itself.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use super::LocalStore;
use crate::api::{OutputPaths, Store};
use crate::format::derivation::{Instantiator, Loader};
use crate::format::signature::SecretKey;
use crate::format::{Derivation, OutputId, Realisation};
use nix_exec_base::{Result, lock};

/// The outputs of impure derivations, by the text of each. They count for one request only.
pub(super) type ImpureOutputs = Arc<Mutex<BTreeMap<Vec<u8>, OutputPaths>>>;

impl LocalStore {
    /// A handle for one request to build, which knows of no impure derivation's outputs.
    pub(crate) fn for_one_request(&self) -> Self {
        Self { impure_outputs: ImpureOutputs::default(), ..self.clone() }
    }

    /// Runs `work` with this store's memory of derivation hashes.
    pub(crate) fn with_instantiator<T>(
        &self,
        work: impl FnOnce(&mut Instantiator, Loader<'_>) -> Result<T>,
    ) -> Result<T> {
        work(&mut lock(&self.inner.instantiator), &mut |path| self.read_derivation(path))
    }

    /// The names under which stores record what the outputs of `derivation` are.
    pub(crate) fn output_ids(&self, derivation: &Derivation) -> Result<Vec<OutputId>> {
        let hash = self.with_instantiator(|hashes, load| hashes.masked_hash(derivation, load))?;
        Ok(derivation.outputs.keys().map(|name| OutputId::new(&hash, name.clone())).collect())
    }

    /// The outputs whose paths are known: beforehand, or from an earlier build.
    pub(crate) fn known_outputs(&self, derivation: &Derivation) -> Result<OutputPaths> {
        if derivation.has_known_paths() {
            let outputs = derivation.outputs.iter();
            return Ok(outputs
                .filter_map(|(name, it)| Some((name.clone(), it.path()?.clone())))
                .collect());
        }
        if derivation.is_impure() {
            let text = derivation.to_aterm(self.dir());
            return Ok(lock(&self.impure_outputs).get(&text).cloned().unwrap_or_default());
        }
        let mut known = OutputPaths::new();
        for id in self.output_ids(derivation)? {
            known.extend(self.realisation(&id)?.map(|it| (id.output().clone(), it.path)));
        }
        Ok(known)
    }

    /// Records what the outputs of `derivation` turned out to be, unless it says so itself.
    pub(crate) fn remember_outputs(
        &self,
        derivation: &Derivation,
        outputs: &OutputPaths,
    ) -> Result<()> {
        if derivation.has_known_paths() {
            return Ok(());
        }
        if derivation.is_impure() {
            lock(&self.impure_outputs).insert(derivation.to_aterm(self.dir()), outputs.clone());
            return Ok(());
        }
        let keys = SecretKey::for_builds(&self.config().settings)?;
        let signed = |id: OutputId| {
            let path = outputs.get(id.output())?.clone();
            let mut realisation = Realisation::new(id, path);
            keys.iter().for_each(|key| key.sign_realisation(&mut realisation));
            Some(realisation)
        };
        self.add_realisations(&Vec::from_iter(
            self.output_ids(derivation)?.into_iter().filter_map(signed),
        ))
    }
}
