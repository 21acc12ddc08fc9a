//! The setting `eval-store`: derivations and sources go to one store, and are built in another.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use crate::api::copy::{Direction, copy_paths};
use crate::api::{Missing, NarSource, OutputPaths, Store, Trust, copy_closure};
use crate::format::{
    CaMethod, Derivation, HashAlgo, OutputName, PathInfo, Realisation, StoreDir, StorePath,
    StorePathSet, Target, Text,
};
use crate::local::LocalStore;
use nix_exec_base::bail;
use nix_exec_base::{Cancel, Log, Result};

/// The store of the evaluation. What it is asked to realise is built in the other and copied back,
/// so that the evaluator can read it.
pub(super) struct EvalStore {
    own: Arc<dyn Store>,
    builder: Arc<dyn Store>,
    log: Log,
}

impl EvalStore {
    pub fn new(own: Arc<dyn Store>, builder: Arc<dyn Store>, log: Log) -> Result<Self> {
        if own.dir() != builder.dir() {
            bail!(
                "'eval-store' names its paths in '{}', and 'store' in '{}'",
                own.dir(),
                builder.dir()
            );
        }
        Ok(Self { own, builder, log })
    }

    /// Only a local store can build derivations that it does not hold.
    fn builder_for(&self, targets: &[Target], cancel: &Cancel) -> Result<Arc<dyn Store>> {
        if let Some(local) = self.builder.as_local() {
            return Ok(Arc::new(local.with_eval_store(self.own.clone())));
        }
        let roots = self.own.valid_paths(&targets.iter().map(|it| it.root().clone()).collect())?;
        copy_closure(&*self.own, &*self.builder, &roots, &self.log, cancel)?;
        Ok(self.builder.clone())
    }
}

/// Passes methods on to the store of the evaluation.
macro_rules! forward {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        fn $name(&self, $($argument: $type),*) -> $result {
            self.own.$name($($argument),*)
        }
    )*};
}

impl Store for EvalStore {
    forward! {
        fn uri() -> String;
        fn dir() -> &StoreDir;
        fn real_dir() -> Option<&Path>;
        fn as_local() -> Option<&LocalStore>;
        fn mirror(paths: &StorePathSet) -> Result<Option<&dyn Store>>;
        fn path_info(path: &StorePath) -> Result<Option<PathInfo>>;
        fn valid_paths(paths: &StorePathSet) -> Result<StorePathSet>;
        fn closure(roots: &StorePathSet) -> Result<Vec<PathInfo>>;
        fn all_paths() -> Result<StorePathSet>;
        fn referrers(path: &StorePath) -> Result<StorePathSet>;
        fn derivers(path: &StorePath) -> Result<StorePathSet>;
        fn derivation_outputs(path: &StorePath) -> Result<BTreeMap<OutputName, Option<StorePath>>>;
        fn realisations_of(paths: &StorePathSet) -> Result<Vec<Realisation>>;
        fn write_nar(path: &StorePath, out: &mut dyn Write) -> Result<()>;
        fn read_derivation(path: &StorePath) -> Result<Derivation>;
        fn add_paths(infos: &[PathInfo], trust: Trust, nar: NarSource<'_>) -> Result<()>;
        fn add_texts(texts: &[Text]) -> Result<()>;
        fn add_nar(
            name: &str,
            method: CaMethod,
            algo: HashAlgo,
            write: &mut dyn FnMut(&mut dyn Write) -> Result<()>
        ) -> Result<PathInfo>;
        fn add_temp_roots(paths: &StorePathSet) -> Result<()>;
        fn keep_roots_across_exec() -> Result<()>;
        fn add_indirect_root(link: &Path) -> Result<()>;
    }

    fn realise(&self, targets: &[Target], cancel: &Cancel) -> Result<Vec<OutputPaths>> {
        let plain = targets.iter().filter(|target| matches!(target, Target::Path(_)));
        let plain = plain.map(|target| target.root().clone()).collect();
        self.own.add_temp_roots(&plain)?;
        let present = self.own.valid_paths(&plain)?;
        let is_wanted = |it: &&Target| !matches!(it, Target::Path(path) if present.contains(path));
        let wanted: Vec<_> = targets.iter().filter(is_wanted).cloned().collect();

        let builder = self.builder_for(&wanted, cancel)?;
        let built = builder.realise(&wanted, cancel)?;
        let roots = built.iter().flat_map(OutputPaths::values).chain(plain.difference(&present));
        let closure = builder.closure(&roots.cloned().collect())?;
        copy_paths(&*builder, &*self.own, closure, Direction::From, &self.log, cancel)?;
        let mut built = built.into_iter();
        let outputs =
            |target| is_wanted(&target).then(|| built.next()).flatten().unwrap_or_default();
        Ok(targets.iter().map(outputs).collect())
    }

    fn missing(&self, targets: &[Target], cancel: &Cancel) -> Result<Missing> {
        self.builder_for(targets, cancel)?.missing(targets, cancel)
    }

    fn build_store(&self, targets: &[Target], cancel: &Cancel) -> Result<Option<Arc<dyn Store>>> {
        self.builder_for(targets, cancel).map(Some)
    }
}
