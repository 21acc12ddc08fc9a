//! What the contexts of strings stand for.

use std::cell::RefCell;
use std::hash::BuildHasher;

use bstr::ByteSlice;
use hashbrown::HashTable;
use nix_exec_evaluator::{Census, Context, Dependency};
use nix_exec_store::{DerivingPath, OutputName, StorePath};
use rustc_hash::{FxBuildHasher, FxHashSet};
use serde::{Deserialize, Serialize};

/// Something in the store that a string depends on.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum ContextElement {
    /// A path as it is.
    Path(StorePath),
    /// A `.drv` file, with all that it refers to and all their outputs.
    Closure(StorePath),
    /// An output of a derivation, which may itself be an output.
    Output(DerivingPath, OutputName),
}

impl ContextElement {
    /// Reads it as it is displayed.
    pub(super) fn parse(text: &str) -> nix_exec_base::Result<Self> {
        if let Some(path) = text.strip_prefix('=') {
            return StorePath::from_base_name(path).map(Self::Closure);
        }
        let mut parts = text.trim_start_matches('!').rsplit('!');
        let root = StorePath::from_base_name(parts.next().unwrap_or_default())?;
        parts.try_fold(Self::Path(root), |inner, output| {
            Ok(Self::Output(inner.deriving_path(), OutputName::new(output)?))
        })
    }

    /// The path that must be valid before anything can be built.
    pub fn root(&self) -> &StorePath {
        match self {
            Self::Path(path) | Self::Closure(path) => path,
            Self::Output(derivation, _) => &derivation.root,
        }
    }

    /// The path or output that it names.
    pub fn deriving_path(&self) -> DerivingPath {
        match self {
            Self::Path(path) | Self::Closure(path) => path.clone().into(),
            Self::Output(derivation, output) => derivation.clone().output(output.clone()),
        }
    }
}

impl std::fmt::Display for ContextElement {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if let Self::Closure(_) = self {
            f.write_str("=")?;
        }
        self.deriving_path().outputs.iter().rev().try_for_each(|output| write!(f, "!{output}"))?;
        write!(f, "{}{}", if let Self::Output(..) = self { "!" } else { "" }, self.root())
    }
}

/// Gives each element its number.
#[derive(Default)]
pub(crate) struct Contexts(RefCell<Table>);

#[derive(Default)]
struct Table {
    /// By number.
    all: Vec<Option<ContextElement>>,
    /// Each number in use, with the hash of its element.
    numbers: HashTable<(u32, u32)>,
    vacant: Vec<u32>,
}

/// The table reads both ends of a hash.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Contexts {
    pub fn context(&self, element: ContextElement) -> Context {
        let Table { all, numbers, vacant } = &mut *self.0.borrow_mut();
        let hash = FxBuildHasher.hash_one(&element) as u32;
        let is_it = |&(number, its): &(u32, u32)| {
            its == hash && all[number as usize].as_ref() == Some(&element)
        };
        let entry =
            numbers.entry(widen(hash), is_it, |entry| widen(entry.1)).or_insert_with(|| {
                let number = vacant.pop().unwrap_or(all.len() as u32);
                all.resize(all.len().max(number as usize + 1), None);
                all[number as usize] = Some(element);
                (number, hash)
            });
        Dependency(entry.get().0).into()
    }

    pub fn get(&self, dependency: Dependency) -> ContextElement {
        let element = self.0.borrow().all[dependency.0 as usize].clone();
        element.expect("only what no string has is forgotten")
    }

    pub fn len(&self) -> usize {
        self.0.borrow().numbers.len()
    }

    /// Forgets those that no string has, and gives the paths that the others start from.
    pub(super) fn forget_unused(&self, census: &Census) -> FxHashSet<StorePath> {
        let Table { all, numbers, vacant } = &mut *self.0.borrow_mut();
        for (number, _) in numbers.extract_if(|entry| !census.has(Dependency(entry.0))) {
            all[number as usize] = None;
            vacant.push(number);
        }
        all.iter().flatten().map(|element| element.root().clone()).collect()
    }

    pub fn of(&self, context: Context) -> impl ExactSizeIterator<Item = ContextElement> {
        context.iter().map(|dependency| self.get(dependency))
    }
}

/// The paths that floating outputs turned out to have, by the placeholders that stood for them.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Rewrites(pub(super) Vec<(String, String)>);

impl Rewrites {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn apply(&self, text: impl Into<Vec<u8>>) -> Vec<u8> {
        self.0.iter().fold(text.into(), |text, (placeholder, path)| text.replace(placeholder, path))
    }
}
