//! What an output turned out to be, when its derivation does not say.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};

use serde_json::{Map, Value, json};

use crate::format::{Hash, OutputName, StorePath};
use nix_exec_base::bail;
use nix_exec_base::{Error, Result};

/// One output of any derivation with a certain masked hash: `sha256:BASE16!NAME`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct OutputId {
    derivation: String,
    output: OutputName,
}

impl OutputId {
    pub(crate) fn new(masked_hash: &Hash, output: OutputName) -> Self {
        Self { derivation: format!("{}:{}", masked_hash.algo(), masked_hash.to_base16()), output }
    }

    pub(crate) fn parse(text: &str) -> Result<Self> {
        let Some((hash, output)) = text.split_once('!') else {
            bail!("{text:?} does not name an output of a derivation");
        };
        Ok(Self::new(&Hash::parse(hash, None)?, OutputName::new(output)?))
    }

    /// What comes before the `!` and after it.
    pub(crate) fn parts(&self) -> (&str, &str) {
        (&self.derivation, self.output.as_str())
    }

    pub(crate) fn output(&self) -> &OutputName {
        &self.output
    }
}

impl Display for OutputId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}!{}", self.derivation, self.output)
    }
}

/// The claim that an output is a certain path. Nothing but a signature can vouch for it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Realisation {
    pub(crate) id: OutputId,
    pub(crate) path: StorePath,
    pub(crate) signatures: BTreeSet<String>,
    /// What the outputs that it refers to were where it was built. Only Nix fills this in.
    pub(crate) dependencies: BTreeMap<OutputId, StorePath>,
}

impl Realisation {
    pub(crate) fn new(id: OutputId, path: StorePath) -> Self {
        Self { id, path, signatures: BTreeSet::new(), dependencies: BTreeMap::new() }
    }

    pub(crate) fn from_json(text: &[u8]) -> Result<Self> {
        fn string(json: &Value) -> Result<&str> {
            json.as_str().ok_or_else(|| Error::new(format!("expected a string, found {json}")))
        }
        let json: Value = serde_json::from_slice(text).map_err(|it| Error::new(it.to_string()))?;
        let path = |json| StorePath::from_base_name(string(json)?);
        let signatures = json["signatures"].as_array().into_iter().flatten();
        let dependencies = json["dependentRealisations"].as_object().into_iter().flatten();
        Ok(Self {
            id: OutputId::parse(string(&json["id"])?)?,
            path: path(&json["outPath"])?,
            signatures: signatures
                .map(|it| string(it).map(str::to_owned))
                .collect::<Result<_>>()?,
            dependencies: dependencies
                .map(|(id, it)| Ok((OutputId::parse(id)?, path(it)?)))
                .collect::<Result<_>>()?,
        })
    }

    pub(crate) fn to_json(&self) -> String {
        let mut json = self.unsigned();
        json["signatures"] = self.signatures.iter().map(String::as_str).collect();
        json.to_string()
    }

    /// What is signed.
    pub(crate) fn fingerprint(&self) -> String {
        self.unsigned().to_string()
    }

    /// The keys are in order, as Nix writes them.
    fn unsigned(&self) -> Value {
        let entry = |(id, path): (&OutputId, &StorePath)| (id.to_string(), path.as_str().into());
        json!({
            "dependentRealisations": self.dependencies.iter().map(entry).collect::<Map<_, _>>(),
            "id": self.id.to_string(),
            "outPath": self.path.as_str(),
        })
    }
}
