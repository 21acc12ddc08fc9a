//! Ways to name a store object that may not exist yet, and the text that stands in for its path.

use std::collections::BTreeSet;

use bstr::ByteSlice;

use crate::format::{Hash, OutputName, StoreDir, StorePath, nix32};
use nix_exec_base::Result;
use nix_exec_base::bail;

/// A store path, or an output of one, or an output of that output, and so on: `a.drv^out^bin`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DerivingPath {
    /// Where the chain starts.
    pub root: StorePath,
    /// The output to take at each step. Every output but the last is itself a `.drv` file.
    pub outputs: Vec<OutputName>,
}

impl DerivingPath {
    /// One step further: the output `name` of the derivation that `self` names.
    pub fn output(mut self, name: OutputName) -> Self {
        self.outputs.push(name);
        self
    }

    /// Reads a chain whose steps are parted by `^` or `!`.
    pub fn parse(dir: &StoreDir, text: impl AsRef<[u8]>) -> Result<Self> {
        let text = text.as_ref();
        let (root, outputs) = split_step(dir, text, ByteSlice::find_byteset);
        let root = dir.parse(root)?;
        let Some(outputs) = outputs else { return Ok(root.into()) };
        require_derivation(&root)?;
        let outputs = outputs.split(|byte| SEPARATORS.contains(byte)).map(OutputName::new);
        Ok(Self { root, outputs: outputs.collect::<Result<_>>()? })
    }

    /// Writes the chain with `separator`: `^` for people, `!` for the daemon.
    pub fn print(&self, dir: &StoreDir, separator: char) -> String {
        let mut text = dir.print(&self.root);
        for output in &self.outputs {
            text.push(separator);
            text.push_str(output.as_str());
        }
        text
    }

    /// What a dependant's `.drv` says for this output while its path is unknown.
    /// A chain without steps has no placeholder.
    pub fn placeholder(&self) -> Option<String> {
        let (first, rest) = self.outputs.split_first()?;
        let name = first.path_name(self.root.derivation_name());
        let upstream =
            Hash::sha256(format!("nix-upstream-output:{}:{name}", self.root.hash_part()));
        let hash = rest.iter().fold(upstream, |hash, output| {
            Hash::sha256(format!("nix-computed-output:{}:{output}", nix32::encode(&hash.fold())))
        });
        Some(format!("/{}", hash.to_nix32()))
    }
}

impl From<StorePath> for DerivingPath {
    fn from(root: StorePath) -> Self {
        Self { root, outputs: Vec::new() }
    }
}

/// What a derivation says for the path of its own `output`: `builtins.placeholder`.
pub fn placeholder(output: impl AsRef<[u8]>) -> String {
    format!("/{}", Hash::sha256([b"nix-output:", output.as_ref()].concat()).to_nix32())
}

/// Which outputs of a derivation are wanted.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum OutputsSpec {
    /// `*`.
    All,
    /// `out,dev`.
    Names(BTreeSet<OutputName>),
}

impl OutputsSpec {
    /// Whether `name` is wanted.
    pub fn contains(&self, name: &OutputName) -> bool {
        match self {
            Self::All => true,
            Self::Names(names) => names.contains(name),
        }
    }
}

/// Something a store can be asked to realise.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Target {
    /// A path to take as it is, or from a substituter.
    Path(StorePath),
    /// Outputs of a derivation.
    Outputs(DerivingPath, OutputsSpec),
}

impl Target {
    /// Reads a [`DerivingPath`] whose last step may also be `*` or `out,dev`.
    pub fn parse(dir: &StoreDir, text: impl AsRef<[u8]>) -> Result<Self> {
        let (derivation, outputs) = split_step(dir, text.as_ref(), ByteSlice::rfind_byteset);
        let derivation = DerivingPath::parse(dir, derivation)?;
        let outputs = match outputs {
            None => return Ok(Self::Path(derivation.root)),
            Some(b"*") => OutputsSpec::All,
            Some(names) => OutputsSpec::Names(
                names.split_str(",").map(OutputName::new).collect::<Result<_>>()?,
            ),
        };
        require_derivation(&derivation.root)?;
        Ok(Self::Outputs(derivation, outputs))
    }

    /// Writes it with `separator`: `^` for people, `!` for the daemon.
    pub fn print(&self, dir: &StoreDir, separator: char) -> String {
        match self {
            Self::Path(path) => dir.print(path),
            Self::Outputs(derivation, OutputsSpec::All) => {
                format!("{}{separator}*", derivation.print(dir, separator))
            }
            Self::Outputs(derivation, OutputsSpec::Names(names)) => {
                let names: Vec<_> = names.iter().map(OutputName::as_str).collect();
                format!("{}{separator}{}", derivation.print(dir, separator), names.join(","))
            }
        }
    }

    /// The store path that it starts from.
    pub fn root(&self) -> &StorePath {
        match self {
            Self::Path(root) | Self::Outputs(DerivingPath { root, .. }, _) => root,
        }
    }
}

impl From<DerivingPath> for Target {
    fn from(mut path: DerivingPath) -> Self {
        match path.outputs.pop() {
            None => Self::Path(path.root),
            Some(last) => Self::Outputs(path, OutputsSpec::Names([last].into())),
        }
    }
}

const SEPARATORS: &[u8] = b"^!";

/// Splits at the separator that `find` picks, looking only past the store's own folder.
fn split_step<'a>(
    dir: &StoreDir,
    text: &'a [u8],
    find: fn(&[u8], &'static [u8]) -> Option<usize>,
) -> (&'a [u8], Option<&'a [u8]>) {
    let skip = dir.as_str().len().min(text.len());
    match find(&text[skip..], SEPARATORS) {
        Some(at) => (&text[..skip + at], Some(&text[skip + at + 1..])),
        None => (text, None),
    }
}

fn require_derivation(path: &StorePath) -> Result<()> {
    if !path.is_derivation() {
        bail!(
            "store path '{path}' is not a valid derivation path, so it has no outputs to choose from"
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const DRV: &str = "/nix/store/g1w7hy3qg1w7hy3qg1w7hy3qg1w7hy3q-foo.drv";

    #[test]
    fn placeholders_are_nixs() {
        let dir = StoreDir::default();
        let of = |text: String| DerivingPath::parse(&dir, text).unwrap().placeholder().unwrap();
        assert_eq!(placeholder("out"), "/1rz4g4znpzjwh1xymhjpm42vipw92pr73vdgl6xs1hycac8kf2n9");
        assert_eq!(
            of(format!("{DRV}^out")),
            "/0c6rn30q4frawknapgwq386zq358m8r6msvywcvc89n6m5p2dgbz"
        );
        assert_eq!(
            of(format!("{DRV}.drv!out^out")),
            "/0gn6agqxjyyalf0dpihgyf49xq5hqxgw100f0wydnj6yqrhqsb3w"
        );
    }

    #[test]
    fn targets_read_back() {
        let dir = StoreDir::default();
        for steps in ["", "^out", "^*", "^dev,out", "^out^bin", "^out^*"] {
            let text = format!("{DRV}{steps}");
            assert_eq!(Target::parse(&dir, text.replace('^', "!")).unwrap().print(&dir, '^'), text);
        }
        for steps in ["^", "^a,", "^*^out", "^^out", "x^out"] {
            assert!(Target::parse(&dir, format!("{DRV}{steps}")).is_err(), "{steps}");
        }
    }
}
