//! Replacing a derivation's input derivations with the paths they made.

use bstr::{BString, ByteSlice};
use rustc_hash::FxHashMap;

use crate::api::{OutputPaths, Store};
use crate::format::derivation::{Addressing, Inputs};
use crate::format::{Derivation, DerivingPath, StorePath, Text};
use crate::local::LocalStore;
use nix_exec_base::{Error, Result};

/// Texts, and what to put in their place.
#[derive(Default)]
pub(super) struct Replacements(pub Vec<(String, String)>);

impl Replacements {
    pub fn apply(&self, text: &[u8]) -> Vec<u8> {
        let replace = |text: Vec<u8>, (from, to): &(String, String)| {
            if text.contains_str(from) { text.replace(from, to) } else { text }
        };
        self.0.iter().fold(text.to_vec(), replace)
    }
}

/// Resolves derivations whose inputs are all built, remembering the outputs it has looked up.
pub(super) struct Resolver<'a> {
    store: &'a LocalStore,
    outputs: FxHashMap<StorePath, OutputPaths>,
}

impl<'a> Resolver<'a> {
    pub fn new(store: &'a LocalStore) -> Self {
        Self { store, outputs: FxHashMap::default() }
    }

    /// Yields the derivation to run and its path. If the paths of its outputs hang on what its
    /// inputs turned out to be, that is a new `.drv`: the same one whenever the inputs are the
    /// same, however they were made, which is what cuts a rebuild off early.
    pub fn resolve(
        &mut self,
        path: &StorePath,
        derivation: &Derivation,
    ) -> Result<(StorePath, Derivation)> {
        let dir = self.store.dir();
        let settings = &self.store.config().settings;
        let floating =
            ["ca-derivations", "impure-derivations"].iter().any(|it| settings.has_feature(it));
        let mut sources = derivation.inputs.sources.clone();
        let mut placeholders = Replacements::default();
        for input in derivation.inputs.built() {
            let made = self.locate(&input)?;
            if floating || !derivation.has_known_paths() {
                placeholders
                    .0
                    .extend(input.placeholder().map(|placeholder| (placeholder, dir.print(&made))));
            }
            sources.insert(made);
        }
        let fill = |text: &BString| BString::from(placeholders.apply(text));
        let resolved = Derivation {
            name: derivation.name.clone(),
            outputs: derivation.outputs.clone(),
            inputs: Inputs { sources, ..Inputs::default() },
            system: derivation.system.clone(),
            builder: fill(&derivation.builder),
            args: derivation.args.iter().map(fill).collect(),
            env: derivation.env.iter().map(|(name, value)| (fill(name), fill(value))).collect(),
        };
        let is_fixed = matches!(derivation.addressing()?, Addressing::Fixed(_));
        if derivation.inputs.derivations.is_empty()
            || (derivation.has_known_paths() && !(is_fixed && floating))
        {
            return Ok((path.clone(), resolved));
        }
        let done = self.store.with_instantiator(|hashes, load| hashes.complete(&resolved, load))?;
        let resolved = Derivation::from_aterm(dir, &derivation.name, &done.text)?;
        self.store.add_texts(&[Text {
            path: done.path.clone(),
            contents: done.text,
            references: done.references,
        }])?;
        Ok((done.path, resolved))
    }

    /// The path that `input` leads to, through outputs that are built.
    pub fn locate(&mut self, input: &DerivingPath) -> Result<StorePath> {
        input.outputs.iter().try_fold(input.root.clone(), |derivation, name| {
            if !self.outputs.get(&derivation).is_some_and(|known| known.contains_key(name)) {
                let known = self.store.known_outputs(&self.store.read_derivation(&derivation)?)?;
                self.outputs.insert(derivation.clone(), known);
            }
            let unbuilt = || {
                Error::new(format!(
                    "the input '{}' is not built",
                    input.print(self.store.dir(), '^')
                ))
            };
            self.outputs[&derivation].get(name).cloned().ok_or_else(unbuilt)
        })
    }
}
