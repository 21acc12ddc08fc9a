//! The store: what is in it, adding to it, and building.

use std::os::unix::ffi::OsStrExt;

use bstr::ByteSlice;
use nix_exec_base::{Cancel, Context as _};
use nix_exec_evaluator::{Census, Context, Error, Evaluator, Path, Result, Str};
use nix_exec_store::derivation::{Draft, Output};
use nix_exec_store::nar::FileType;
use nix_exec_store::{
    CaMethod, ContentAddress, DerivingPath, OutputName, Store, StoreDir, StorePath, StorePathSet,
    Target, Text,
};

use super::layer::Given;
use super::{
    Access, ContextElement, Failed, IntoEval, Kind, Link, Realiser, Resources, Rewrites, World,
    must_exist,
};

/// Is told of each entry of a tree by the path that programs know, and says whether it is kept.
pub(crate) type Filter<'a> = &'a mut dyn FnMut(&[u8], FileType) -> Result<bool>;

/// A file or a tree to be copied to the store.
pub(crate) struct Tree<'a> {
    pub path: Path,
    pub last: Link,
    pub name: &'a str,
    pub method: CaMethod,
    pub filter: Option<Filter<'a>>,
}

impl World {
    /// The folder that store paths are named in.
    pub fn dir(&self) -> Result<&StoreDir> {
        self.resources.dir()
    }

    /// The store path that `path` is or is under, and the rest of it.
    pub fn split_store_path<'p>(&self, path: &'p [u8]) -> Result<Option<(StorePath, &'p [u8])>> {
        self.resources.split_store_path(path)
    }

    /// A store path that evaluation has made or fetched, as a string that depends on it.
    pub fn path_string(&self, ev: &Evaluator, path: StorePath) -> Result<Str> {
        self.note(Given::Object(&path))?;
        let text = self.dir()?.print(&path);
        Ok(ev.string_with(text.as_bytes(), self.contexts.context(ContextElement::Path(path))))
    }

    /// Asks the store about `path` and what it refers to.
    pub fn query<T>(
        &self,
        path: &StorePath,
        question: impl FnOnce(&dyn Store) -> nix_exec_base::Result<T>,
    ) -> Result<T> {
        let store = self.admit(Access::StorePath(path))?.store.store();
        store.and_then(|store| question(&**store)).into_eval()
    }

    /// What `path` refers to, if it is valid.
    pub fn references(&self, path: &StorePath) -> Result<StorePathSet> {
        if self.admit(Access::StorePath(path))?.fetched.contains(path) {
            return Ok(StorePathSet::new());
        }
        let info = self.resources.store.store().and_then(|store| store.path_info(path));
        Ok(info.into_eval()?.map(|info| info.references).unwrap_or_default())
    }

    /// Whether `path` is valid. If it is, it stays so.
    pub fn keep_if_valid(&self, path: &StorePath) -> Result<bool> {
        self.query(path, |store| {
            store.add_temp_roots(&[path.clone()].into())?;
            store.is_valid(path)
        })
    }

    /// `path` without its symbolic links, and the store path that it is in, which is made valid.
    pub fn store_path_at(&self, ev: &Evaluator, path: &[u8]) -> Result<(Vec<u8>, StorePath)> {
        let is_whole = self.admit(Access::StorePathAt(path))?.dir()?.parse(path).is_ok();
        let path = if is_whole { path.to_vec() } else { self.resolve(path, Link::Follow)? };
        let Some((object, _)) = self.split_store_path(&path)? else {
            return Err(Error::other(format!("path '{}' is not in the Nix store", path.as_bstr())));
        };
        self.ensure_valid(ev, &object)?;
        Ok((path, object))
    }

    /// Makes sure that a path is in the store, by substituting it if need be.
    pub fn ensure_valid(&self, ev: &Evaluator, path: &StorePath) -> Result<()> {
        if self.resources.store.is_read_only() || self.keep_if_valid(path)? {
            return Ok(());
        }
        let (store, target) = (
            self.admit(Access::Build(&[]))?.store.store().into_eval()?.clone(),
            Target::Path(path.clone()),
        );
        self.blocking(ev, move |cancel| store.realise(&[target], cancel).map(drop).into_eval())
    }

    pub fn add_text(&self, text: Text) -> Result<()> {
        self.resources.store.add_text(text).into_eval()
    }

    /// Writes a `.drv` file, and gives its path and its outputs.
    pub fn add_derivation(
        &self,
        draft: &Draft<Str>,
    ) -> Result<(StorePath, Vec<(OutputName, Output)>)> {
        let mut load = |path: &StorePath| self.resources.store.store()?.read_derivation(path);
        let done = self.resources.instantiator()?.instantiate(draft, &mut load).into_eval()?;
        let path = done.path.clone();
        self.add_text(Text { path: done.path, contents: done.text, references: done.references })?;
        Ok((path, done.outputs))
    }

    pub fn add_tree(&self, tree: Tree) -> Result<(StorePath, ContentAddress)> {
        let Tree { path, last, name, method, mut filter } = tree;
        let it = self.admit(Access::Tree(&path, last))?;
        // A filter is told of paths without their symbolic links, and by their names in the store.
        let is_partial = self.hides(Access::Tree(&path, last))?;
        let has_filter = filter.is_some() || is_partial;
        let named = if has_filter || it.recorder.is_on() {
            it.resolve(&path, last)?
        } else {
            path.to_vec()
        };
        #[expect(
            clippy::disallowed_methods,
            reason = "`resolve` has noted the links, and a failure is final"
        )]
        let found = it.access(&named, last, |real| match last {
            Link::Follow => real.canonicalize(),
            Link::Keep => real.symlink_metadata().map(|_| real.to_owned()),
        })?;
        let pin = |real: std::path::PathBuf| match method {
            CaMethod::Nar => it.guard.entry(Kind::Read, &real),
            _ => it.guard.file(Kind::Read, &real),
        };
        let real = must_exist(found.and_then(pin), path)?;
        let mut ask = |entry: &std::path::Path, kind| {
            let below = entry.strip_prefix(&real).unwrap_or(entry).as_os_str().as_bytes();
            let entry = Path::normalize(&[&named, &b"/"[..], below].concat());
            if is_partial && self.hides(Access::Type(&entry, Link::Keep))? {
                return Ok(false);
            }
            filter.as_mut().map_or(Ok(true), |filter| filter(&entry, kind)).map_err(Failed)
        };
        let added = self.add_source(name, &real, method, has_filter.then_some(&mut ask));
        added.map_err(|Failed(error)| error.with_context(format!("while adding path '{path}'")))
    }

    /// Builds what `context` names, in the middle of evaluation.
    pub fn realise(&self, ev: &Evaluator, context: Context) -> Result<Rewrites> {
        let outputs = self.resources.outputs_among(self.contexts.of(context)).into_eval()?;
        if outputs.is_empty() {
            return Ok(Rewrites::default());
        }
        let realiser = self.admit(Access::Build(&outputs))?.realiser()?;
        let (rewrites, paths) =
            self.blocking(ev, move |cancel| build(&realiser, &outputs, cancel).into_eval())?;
        paths.iter().try_for_each(|path| self.note(Given::Output(path)))?;
        Ok(rewrites)
    }

    /// Frees what was kept for contexts that no string has any more.
    pub fn forget_unused(&self, census: &Census) {
        let used = self.contexts.forget_unused(census);
        self.resources.retain(|path| used.contains(path));
    }
}

impl Resources {
    /// Checks that what `elements` start from is in the store, and gives those that are outputs.
    pub fn outputs_among(
        &self,
        elements: impl Iterator<Item = ContextElement>,
    ) -> nix_exec_base::Result<Vec<DerivingPath>> {
        let mut outputs = Vec::new();
        for element in elements {
            if matches!(&element, ContextElement::Path(path) if self.fetched.contains(path)) {
                continue;
            }
            let required = self.store.store()?.require(element.root());
            if self.store.is_read_only() {
                required.context(|| "this run writes nothing to the store (see '--store' and '--read-write-mode')")?;
            } else {
                required?;
            }
            if let ContextElement::Output(..) = element {
                outputs.push(element.deriving_path());
            }
        }
        Ok(outputs)
    }
}

impl Rewrites {
    /// Builds `outputs`, and says where those that float have landed.
    pub(crate) fn build(
        realiser: &Realiser,
        outputs: &[DerivingPath],
        cancel: &Cancel,
    ) -> nix_exec_base::Result<Self> {
        build(realiser, outputs, cancel).map(|(rewrites, _)| rewrites)
    }
}

/// As [`Rewrites::build`], with the paths of all the outputs.
fn build(
    realiser: &Realiser,
    outputs: &[DerivingPath],
    cancel: &Cancel,
) -> nix_exec_base::Result<(Rewrites, Vec<StorePath>)> {
    let targets: Vec<Target> = outputs.iter().cloned().map(Target::from).collect();
    let built = realiser.realise(&targets, cancel)?;
    let rewrites = outputs.iter().zip(&built).filter_map(|(output, paths)| {
        Some((output.placeholder()?, realiser.store.dir().print(paths.values().next()?)))
    });
    let rewrites = Rewrites(rewrites.collect());
    Ok((rewrites, built.into_iter().flat_map(|paths| paths.into_values()).collect()))
}
