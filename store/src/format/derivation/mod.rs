//! Derivations: what they hold, their two text formats, and the paths that follow from them.

mod aterm_read;
mod aterm_write;
mod instantiate;
mod json;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use bstr::BString;

pub use instantiate::{Addressing, Draft, Instantiated, Instantiator, Loader};

use crate::format::{
    CaMethod, ContentAddress, DerivingPath, HashAlgo, OutputName, StoreDir, StorePath, StorePathSet,
};
use nix_exec_base::bail;
use nix_exec_base::{Result, Settings};

/// How many outputs of outputs an input may go through.
const MAX_INPUT_DEPTH: usize = 64;

/// The variable that makes a derivation with floating outputs impure: one that is built anew each
/// time, and may use the network. A `.drv` file says so in its outputs instead, and no builder sees it.
#[doc(hidden)]
pub const IMPURE: (&str, &str) = ("__impure", "1");

/// What stands for the hash of an impure output.
const NO_HASH: &str = "impure";

/// The contents of a `.drv` file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Derivation {
    /// The name of the file, without its hash and `.drv`.
    pub name: String,
    /// What it makes.
    pub outputs: BTreeMap<OutputName, Output>,
    /// What it needs.
    pub inputs: Inputs,
    /// The kind of machine it builds on.
    pub system: BString,
    /// The program to run.
    pub builder: BString,
    /// The program's arguments.
    pub args: Vec<BString>,
    /// The program's variables.
    pub env: BTreeMap<BString, BString>,
}

/// How one output gets its path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// From the derivation and its inputs.
    InputAddressed(StorePath),
    /// From a hash of its contents that is known beforehand.
    Fixed(StorePath, ContentAddress),
    /// From a hash of its contents, taken after building.
    Floating(CaMethod, HashAlgo),
    /// From the derivation and its inputs, once the floating ones among them are built.
    Deferred,
}

impl Output {
    /// The path, if it is known before anything is built.
    pub fn path(&self) -> Option<&StorePath> {
        match self {
            Self::InputAddressed(path) | Self::Fixed(path, _) => Some(path),
            Self::Floating(..) | Self::Deferred => None,
        }
    }

    /// The path, the method with its algorithm, and the hash, as `.drv` files and the daemon have them.
    pub fn to_fields(&self, dir: &StoreDir) -> [String; 3] {
        let path = self.path().map(|path| dir.print(path)).unwrap_or_default();
        let method = |method: CaMethod, algo: HashAlgo| [method.prefix(), algo.name()].concat();
        match self {
            Self::InputAddressed(_) | Self::Deferred => [path, String::new(), String::new()],
            Self::Fixed(_, ca) => [path, method(ca.method, ca.hash.algo()), ca.hash.to_base16()],
            Self::Floating(how, algo) => [path, method(*how, *algo), String::new()],
        }
    }

    /// As [`to_fields`](Self::to_fields), in a derivation that may be impure.
    pub(crate) fn fields(&self, dir: &StoreDir, is_impure: bool) -> [String; 3] {
        let [path, method, hash] = self.to_fields(dir);
        [path, method, if is_impure { NO_HASH.to_owned() } else { hash }]
    }

    /// The inverse of [`fields`](Self::fields).
    pub(crate) fn with_impurity(dir: &StoreDir, fields: [&str; 3]) -> Result<(Self, bool)> {
        Ok((Self::from_fields(dir, fields)?, fields[2] == NO_HASH))
    }

    /// The inverse of [`to_fields`](Self::to_fields).
    pub fn from_fields(dir: &StoreDir, [path, method, hash]: [&str; 3]) -> Result<Self> {
        Ok(match (path, method, hash) {
            ("", "", "") => Self::Deferred,
            (_, "", "") => Self::InputAddressed(dir.parse(path)?),
            ("", _, "" | NO_HASH) => {
                let (method, algo) = CaMethod::parse_with_algo(method)?;
                Self::Floating(method, algo)
            }
            (_, _, "" | NO_HASH) => {
                bail!("a floating output must not have a path, but has '{path}'")
            }
            _ => {
                let (method, algo) = CaMethod::parse_with_algo(method)?;
                let hash = crate::format::Hash::parse(hash, Some(algo))?;
                Self::Fixed(dir.parse(path)?, ContentAddress { method, hash })
            }
        })
    }
}

/// What a derivation needs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Inputs {
    /// Paths that are taken as they are.
    pub sources: StorePathSet,
    /// Derivations, with the outputs to take from each.
    pub derivations: BTreeMap<StorePath, InputOutputs>,
}

/// The outputs taken from one input derivation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct InputOutputs {
    /// Outputs that are inputs themselves.
    pub outputs: BTreeSet<OutputName>,
    /// Outputs that are `.drv` files, with what to take from those.
    pub dynamic: BTreeMap<OutputName, InputOutputs>,
}

impl Inputs {
    /// Adds one output of one derivation.
    pub fn add_output(&mut self, derivation: StorePath, output: OutputName) {
        self.derivations.entry(derivation).or_default().outputs.insert(output);
    }

    /// Adds a source, an output, or an output of an output.
    pub fn add(&mut self, input: &DerivingPath) -> Result<()> {
        let Some((last, steps)) = input.outputs.split_last() else {
            self.sources.insert(input.root.clone());
            return Ok(());
        };
        check_input_depth(steps.len())?;
        let root = self.derivations.entry(input.root.clone()).or_default();
        let node =
            steps.iter().fold(root, |node, step| node.dynamic.entry(step.clone()).or_default());
        node.outputs.insert(last.clone());
        Ok(())
    }

    /// Every output that is an input.
    pub fn built(&self) -> Vec<DerivingPath> {
        let mut found = Vec::new();
        let mut work: Vec<_> = self
            .derivations
            .iter()
            .map(|(root, node)| (DerivingPath::from(root.clone()), node))
            .collect();
        while let Some((path, node)) = work.pop() {
            found.extend(node.outputs.iter().map(|name| path.clone().output(name.clone())));
            work.extend(
                node.dynamic.iter().map(|(name, next)| (path.clone().output(name.clone()), next)),
            );
        }
        found
    }

    /// What the `.drv` file refers to.
    pub fn references(&self) -> StorePathSet {
        self.sources.iter().chain(self.derivations.keys()).cloned().collect()
    }

    /// Whether any input is an output of an output.
    pub fn is_dynamic(&self) -> bool {
        self.derivations.values().any(|node| !node.dynamic.is_empty())
    }
}

fn check_input_depth(depth: usize) -> Result<()> {
    if depth > MAX_INPUT_DEPTH {
        bail!("an input goes through more than {MAX_INPUT_DEPTH} outputs of outputs");
    }
    Ok(())
}

impl Derivation {
    /// The value of one variable.
    pub fn var(&self, name: &str) -> Option<&[u8]> {
        self.env.get(name.as_bytes()).map(|value| value.as_slice())
    }

    /// Whether it is built anew each time.
    #[doc(hidden)]
    pub fn is_impure(&self) -> bool {
        self.var(IMPURE.0) == Some(IMPURE.1.as_bytes())
            && matches!(self.outputs.values().next(), Some(Output::Floating(..)))
    }

    /// The variables that its builder gets.
    #[doc(hidden)]
    pub fn variables(&self) -> impl Iterator<Item = (&BString, &BString)> {
        let is_impure = self.is_impure();
        self.env.iter().filter(move |(name, _)| !is_impure || *name != IMPURE.0)
    }

    /// Gives one that is being read its outputs, each of which says whether it is impure.
    pub(crate) fn with_outputs(
        mut self,
        outputs: BTreeMap<OutputName, (Output, bool)>,
    ) -> Result<Self> {
        let impure = outputs.values().filter(|(_, is_impure)| *is_impure).count();
        self.outputs = outputs.into_iter().map(|(name, (output, _))| (name, output)).collect();
        if impure != 0 && impure != self.outputs.len() {
            bail!("derivation '{}' mixes kinds of outputs", self.name);
        }
        if self.is_impure() || (impure != 0 && self.var(IMPURE.0).is_some()) {
            bail!(
                "derivation '{}' has floating outputs and the variable '{}'",
                self.name,
                IMPURE.0
            );
        }
        self.env.extend((impure != 0).then(|| (IMPURE.0.into(), IMPURE.1.into())));
        Ok(self)
    }

    /// Fails unless the experimental features that it needs are on.
    #[doc(hidden)]
    pub fn require_features(&self, settings: &Settings) -> Result<()> {
        if matches!(self.addressing()?, Addressing::Floating(..)) {
            let feature = if self.is_impure() { "impure-derivations" } else { "ca-derivations" };
            settings.require_feature(feature)?;
        }
        if self.inputs.is_dynamic() {
            settings.require_feature("dynamic-derivations")?;
        }
        Ok(())
    }

    /// How the outputs get their paths. Fails if they do not agree.
    pub fn addressing(&self) -> Result<Addressing> {
        let mut outputs = self.outputs.iter();
        let Some((name, first)) = outputs.next() else {
            bail!("derivation '{}' must have at least one output", self.name);
        };
        let agrees = |(_, other): (_, &Output)| match (first, other) {
            (Output::InputAddressed(_), Output::InputAddressed(_)) => true,
            _ => first == other,
        };
        match first {
            Output::Fixed(..) if self.outputs.len() > 1 || *name != OutputName::OUT => {
                bail!("fixed-output derivation '{}' must have the one output 'out'", self.name)
            }
            _ if !outputs.all(agrees) => bail!("derivation '{}' mixes kinds of outputs", self.name),
            Output::Fixed(_, address) => Ok(Addressing::Fixed(*address)),
            Output::Floating(method, algo) => Ok(Addressing::Floating(*method, *algo)),
            Output::InputAddressed(_) | Output::Deferred => Ok(Addressing::Input),
        }
    }

    /// Whether the paths of its outputs are known before anything is built.
    pub fn has_known_paths(&self) -> bool {
        self.outputs.values().all(|output| output.path().is_some())
    }
}
