//! What the contexts of strings stand for, and making it so.

use std::cell::RefCell;

use bstr::ByteSlice;
use indexmap::IndexSet;
use nix_exec_evaluator::{Context, Dependency, Error, Evaluator, Result, Str};
use nix_exec_io_monad::Action;
use nix_exec_store::{Cancel, Context as _, DerivingPath, OutputName, StorePath, Target};
use rustc_hash::FxBuildHasher;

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
pub(crate) struct Needs(RefCell<IndexSet<Need, FxBuildHasher>>);

impl Needs {
    pub fn context(&self, need: Need) -> Context {
        Dependency(self.0.borrow_mut().insert_full(need).0 as u32).into()
    }

    pub fn get(&self, dependency: Dependency) -> Need {
        self.0.borrow()[dependency.0 as usize].clone()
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
