//! The flake registries on this machine, which say what a name such as `nixpkgs` stands for.
//! NixOS pins its own Nixpkgs there, and puts `nixpkgs=flake:nixpkgs` in the lookup path.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use nix_exec_base::settings::{Stage, xdg_home};
use nix_exec_base::{Config, Context};
use serde::Deserialize;
use serde_json::Value;

use crate::input::Source;
use crate::{Attr, Attrs, Error, Input, Result};

const VERSION: u32 = 2;
const MAX_STEPS: usize = 100;

#[derive(Deserialize)]
struct Registry {
    version: u32,
    #[serde(default)]
    flakes: Option<Vec<Entry>>,
}

#[derive(Deserialize)]
struct Entry {
    from: BTreeMap<String, Value>,
    to: BTreeMap<String, Value>,
    /// Whether it is only for an input that asks for no other branch or commit.
    #[serde(default)]
    exact: bool,
}

impl Input {
    /// As [`resolve`](Self::resolve), unless the settings forbid the registries.
    pub fn resolve_under(self, config: &Config) -> Result<Self> {
        if matches!(self.source, Source::Indirect(_)) {
            config.check(Stage::Registry)?;
        }
        self.resolve()
    }

    /// What the user's registry, or else the system's, says that this input stands for. One that
    /// is not a registry name stands for itself.
    pub fn resolve(self) -> Result<Self> {
        if !matches!(self.source, Source::Indirect(_)) {
            return Ok(self);
        }
        let user = xdg_home("XDG_CONFIG_HOME", ".config").ok().map(|folder| folder.join("nix"));
        let system =
            std::env::var_os("NIX_CONF_DIR").map_or_else(|| "/etc/nix".into(), PathBuf::from);
        let mut entries = Vec::new();
        for path in user.iter().chain([&system]).map(|folder| folder.join("registry.json")) {
            entries.extend(read(&path).at("reading the flake registry", &path)?);
        }
        let mut input = self;
        for _ in 0..MAX_STEPS {
            let (wanted, url) = (input.to_attrs(), input.to_url()?);
            let found = entries.iter().find_map(|entry| entry.apply(&wanted)).ok_or_else(|| {
                Error::new(format!(
                    "cannot find flake '{url}' in the flake registries of this user and this \
                     machine; the global one is not supported, so give a URL"
                ))
            })?;
            input = Self::from_attrs(&found)?;
            if !matches!(input.source, Source::Indirect(_)) {
                return Ok(input);
            }
        }
        Err(Error::new(format!("cycle detected in flake registry for '{}'", input.to_url()?)))
    }
}

fn read(path: &Path) -> Result<Vec<Entry>> {
    if !path.exists() {
        return Ok(Vec::new());
    }
    match serde_json::from_slice(&std::fs::read(path)?) {
        Ok(Registry { version: VERSION, flakes }) => Ok(flakes.unwrap_or_default()),
        Ok(Registry { version, .. }) => {
            Err(Error::new(format!("its version, {version}, is not {VERSION}")))
        }
        Err(error) => Err(Error::new(error.to_string())),
    }
}

impl Entry {
    /// Its target, at the branch or commit that `wanted` asks for, if it is the entry for `wanted`.
    fn apply(&self, wanted: &Attrs) -> Option<Attrs> {
        let (from, mut to) = (attrs(&self.from), attrs(&self.to));
        to.remove("dir");
        if from == *wanted {
            return Some(to);
        }
        let (version, name): (Attrs, Attrs) =
            wanted.clone().into_iter().partition(|(name, _)| name == "ref" || name == "rev");
        (!self.exact && from == name).then(|| {
            to.retain(|name, _| name != "ref" && name != "rev");
            to.extend(version);
            to
        })
    }
}

fn attrs(json: &BTreeMap<String, Value>) -> Attrs {
    let attr = |value: &Value| match value {
        Value::Bool(flag) => Attr::Bool(*flag),
        Value::String(text) => Attr::String(text.as_str().into()),
        other => other.as_u64().map_or_else(|| Attr::String(other.to_string().into()), Attr::Int),
    };
    json.iter().map(|(name, value)| (name.clone(), attr(value))).collect()
}
