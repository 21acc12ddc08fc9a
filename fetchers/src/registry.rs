//! The flake registries, which say what a name such as `nixpkgs` stands for. NixOS pins its own
//! Nixpkgs there, and puts `nixpkgs=flake:nixpkgs` in the lookup path.

use std::path::PathBuf;

use nix_exec_base::settings::{conf_dir, user_conf_dir};
use nix_exec_base::{Context, bail};
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::input::{Source, attrs_from_json};
use crate::{Attrs, Error, FlakeRef, Input, Result};

const VERSION: u32 = 2;
const MAX_STEPS: usize = 100;

/// The entries of some registries, the strongest first.
#[doc(hidden)]
#[derive(Default)]
pub struct Registry(Vec<Entry>);

#[derive(Deserialize)]
struct Stored {
    version: u32,
    #[serde(default)]
    flakes: Option<Vec<Entry>>,
}

#[derive(Deserialize)]
struct Entry {
    from: Map<String, Value>,
    to: Map<String, Value>,
    /// Whether it is only for an input that asks for no other branch or commit.
    #[serde(default)]
    exact: bool,
}

impl Registry {
    /// Where the user's registry and the system's would be.
    pub fn files() -> impl Iterator<Item = PathBuf> {
        user_conf_dir().into_iter().chain([conf_dir()]).map(|folder| folder.join("registry.json"))
    }

    /// Adds the entries of a file, after those that it has.
    pub fn add(&mut self, text: &[u8]) -> Result<()> {
        match serde_json::from_slice(nix_exec_base::without_byte_order_mark(text)) {
            Ok(Stored { version: VERSION, flakes }) => self.0.extend(flakes.into_iter().flatten()),
            Ok(Stored { version, .. }) => bail!("its version, {version}, is not {VERSION}"),
            Err(error) => bail!("{error}"),
        }
        Ok(())
    }

    /// What a reference stands for in the end. The inner error names one that has no entry.
    pub fn resolve(&self, reference: &FlakeRef) -> Result<Result<FlakeRef>> {
        let mut found = FlakeRef::from(reference.input.clone());
        for _ in 0..MAX_STEPS {
            if !found.input.is_indirect() {
                let dir = if found.dir.is_empty() { reference.dir.clone() } else { found.dir };
                return Ok(Ok(FlakeRef { dir, ..found }));
            }
            let (wanted, url) = (found.input.to_attrs(), found.input.to_url()?);
            let Some(target) = self.0.iter().find_map(|entry| entry.apply(&wanted)) else {
                let message = format!("cannot find flake '{url}' in the flake registries");
                return Ok(Err(Error::new(message)));
            };
            found = target.context(|| format!("in the flake registry's entry for '{url}'"))?;
        }
        bail!("cycle detected in flake registry for '{found}'")
    }
}

impl Entry {
    /// Its target, at the branch or commit that `wanted` asks for, if it is the entry for `wanted`.
    fn apply(&self, wanted: &Attrs) -> Option<Result<FlakeRef>> {
        let from = attrs_from_json(&self.from).ok()?;
        let target = || FlakeRef::from_attrs(attrs_from_json(&self.to)?);
        if from == *wanted {
            return Some(target());
        }
        let (version, name): (Attrs, Attrs) =
            wanted.clone().into_iter().partition(|(name, _)| name == "ref" || name == "rev");
        (!self.exact && from == name).then(|| {
            let mut target = target()?;
            match target.input.source {
                Source::Forge(_) => (target.input.reference, target.input.pins.rev) = (None, None),
                Source::Git(_) | Source::Mercurial(_) | Source::Indirect(_) => {}
                _ => bail!("'{target}' has no branches or commits to choose from"),
            }
            FlakeRef::from_attrs(target.to_attrs().into_iter().chain(version).collect())
        })
    }
}

impl Input {
    /// What the user's registry, or else the system's, says that this input stands for. One that
    /// is not a registry name stands for itself.
    pub fn resolve(self) -> Result<Self> {
        let mut registry = Registry::default();
        for path in Registry::files().filter(|path| self.is_indirect() && path.exists()) {
            let text = std::fs::read(&path).map_err(Error::from);
            text.and_then(|text| registry.add(&text)).at("reading the flake registry", &path)?;
        }
        registry.resolve(&self.into())?.map(Self::from)
    }
}
