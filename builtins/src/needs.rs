//! What the contexts of strings stand for, and making it so.

use std::cell::RefCell;
use std::hash::BuildHasher;

use bstr::ByteSlice;
use hashbrown::HashTable;
use nix_exec_evaluator::{Census, Context, Dependency, Error, Evaluator, Result, Str};
use nix_exec_io_monad::Action;
use nix_exec_store::{Cancel, Context as _, DerivingPath, OutputName, StorePath, Target};
use rustc_hash::{FxBuildHasher, FxHashSet};

use crate::errors::{STORE, StoreResult};
use crate::session::{Session, background};

/// Something in the store that a string depends on.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Need {
    /// A path as it is.
    Path(StorePath),
    /// A `.drv` file, with all that it refers to and all their outputs.
    Closure(StorePath),
    /// An output of a derivation, which may itself be an output.
    Output(DerivingPath, OutputName),
}

impl Need {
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

impl std::fmt::Display for Need {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if let Self::Closure(_) = self {
            f.write_str("=")?;
        }
        self.deriving_path().outputs.iter().rev().try_for_each(|output| write!(f, "!{output}"))?;
        write!(f, "{}{}", if let Self::Output(..) = self { "!" } else { "" }, self.root())
    }
}

/// Gives each need its number.
#[derive(Default)]
pub(crate) struct Needs(RefCell<Table>);

#[derive(Default)]
struct Table {
    /// By number.
    all: Vec<Option<Need>>,
    /// Each number in use, with the hash of its need.
    numbers: HashTable<(u32, u32)>,
    vacant: Vec<u32>,
}

/// The table reads both ends of a hash.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Needs {
    pub fn context(&self, need: Need) -> Context {
        let Table { all, numbers, vacant } = &mut *self.0.borrow_mut();
        let hash = FxBuildHasher.hash_one(&need) as u32;
        let is_it = |&(number, its): &(u32, u32)| {
            its == hash && all[number as usize].as_ref() == Some(&need)
        };
        let entry =
            numbers.entry(widen(hash), is_it, |entry| widen(entry.1)).or_insert_with(|| {
                let number = vacant.pop().unwrap_or(all.len() as u32);
                all.resize(all.len().max(number as usize + 1), None);
                all[number as usize] = Some(need);
                (number, hash)
            });
        Dependency(entry.get().0).into()
    }

    pub fn get(&self, dependency: Dependency) -> Need {
        let need = self.0.borrow().all[dependency.0 as usize].clone();
        need.expect("only what no string has is forgotten")
    }

    pub fn len(&self) -> usize {
        self.0.borrow().numbers.len()
    }

    /// Forgets those that no string has, and gives the paths that the others start from.
    pub fn forget_unused(&self, census: &Census) -> FxHashSet<StorePath> {
        let Table { all, numbers, vacant } = &mut *self.0.borrow_mut();
        for (number, _) in numbers.extract_if(|entry| !census.has(Dependency(entry.0))) {
            all[number as usize] = None;
            vacant.push(number);
        }
        all.iter().flatten().map(|need| need.root().clone()).collect()
    }

    pub fn of(&self, context: Context) -> impl ExactSizeIterator<Item = Need> {
        context.iter().map(|dependency| self.get(dependency))
    }
}

/// The paths that floating outputs turned out to have, by the placeholders that stood for them.
#[derive(Default)]
pub(crate) struct Rewrites(Vec<(String, String)>);

impl Rewrites {
    pub fn apply(&self, text: impl Into<Vec<u8>>) -> Vec<u8> {
        self.0.iter().fold(text.into(), |text, (placeholder, path)| text.replace(placeholder, path))
    }
}

type Building = Box<dyn FnOnce(&Cancel) -> nix_exec_store::Result<Rewrites> + Send>;

impl Session {
    /// A store path as a string that depends on it.
    pub(crate) fn path_string(&self, ev: &Evaluator, path: StorePath) -> Result<Str> {
        let text = self.dir()?.print(&path);
        Ok(ev.string_with(text.as_bytes(), self.needs.context(Need::Path(path))))
    }

    /// Checks that what `context` names is in the store, and gives the work of building its
    /// outputs if it has any.
    fn prepare(&self, context: Context) -> nix_exec_store::Result<Option<Building>> {
        if context.is_empty() {
            return Ok(None);
        }
        let store = self.store.store()?.clone();
        let mut outputs = Vec::new();
        for need in self.needs.of(context) {
            let required = store.require(need.root());
            if self.store.is_read_only() {
                required.context(|| "this run writes nothing to the store (see '--store' and '--read-write-mode')")?;
            } else {
                required?;
            }
            if let Need::Output(..) = need {
                outputs.push(need.deriving_path());
            }
        }
        Ok((!outputs.is_empty()).then(|| -> Building {
            Box::new(move |cancel| {
                let targets: Vec<Target> = outputs.iter().cloned().map(Target::from).collect();
                let built = outputs.iter().zip(store.realise(&targets, cancel)?);
                let rewrites = built.filter_map(|(output, paths)| {
                    Some((output.placeholder()?, store.dir().print(paths.values().next()?)))
                });
                Ok(Rewrites(rewrites.collect()))
            })
        }))
    }

    /// Builds what `context` needs, in the middle of evaluation.
    pub(crate) fn realise(&self, ev: &Evaluator, context: Context) -> Result<Rewrites> {
        let Some(build) = self.prepare(context).evaluated()? else {
            return Ok(Rewrites::default());
        };
        if !self.config().settings.flag("allow-import-from-derivation", true).evaluated()? {
            let output = self.needs.of(context).find(|need| matches!(need, Need::Output(..)));
            let dir = self.dir()?;
            return Err(Error::other(format!(
                "cannot build '{}' during evaluation because the option 'allow-import-from-derivation' is disabled",
                output.map(|need| need.deriving_path().print(dir, '^')).unwrap_or_default()
            )));
        }
        self.blocking(ev, |cancel| build(cancel).evaluated())
    }

    /// The action of an effect that builds what `context` needs, while other fibers run, and then
    /// goes on with `then`. That may be much later, so it must hold no values that are not rooted.
    pub(crate) fn after_building(
        &self,
        ev: &Evaluator,
        context: Context,
        then: impl FnOnce(&Evaluator, Rewrites) -> Result<Action> + 'static,
    ) -> Result<Action> {
        match self.prepare(context).failing_as(STORE)? {
            Some(build) => Ok(background(|cancel| build(cancel).failing_as(STORE), then)),
            None => then(ev, Rewrites::default()),
        }
    }
}
