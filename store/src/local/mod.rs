//! A store in a folder of this machine, with the layout, the locks and the database of Nix's own.

mod add;
mod collect;
mod db;
mod free_space;
pub mod hooks;
mod late_roots;
mod layout;
mod locks;
mod optimise;
mod outputs;
mod processes;
mod repair;
mod roots;
mod upkeep;
mod verify;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, Weak};

pub use add::Staged;
pub(crate) use add::address;
pub use collect::Liveness;
use db::Db;
use free_space::FreeSpace;
use hooks::{Hooks, Runner};
pub(crate) use layout::Layout;
pub(crate) use locks::{PathLocks, Scratch};
use outputs::ImpureOutputs;
use repair::Condition;
use roots::TempRoots;
pub use verify::verify_path;

pub use crate::api::{Freed, Root};
use crate::api::{
    Missing, NarSource, OutputPaths, Store, Trust, Upkeep, invalid_path, read_derivation,
};
use crate::format::derivation::Instantiator;
use crate::format::{
    CaMethod, Derivation, HashAlgo, OutputId, OutputName, PathInfo, Realisation, StoreDir,
    StorePath, StorePathSet, Target, Text, nar,
};
use crate::fs::{create_folders, if_found, replace_symlink};
use crate::sandbox;
use nix_exec_base::bail;
use nix_exec_base::gate::Gate;
use nix_exec_base::{Cancel, Config, Context, Result, lock};
use nix_exec_transfer::compression::Compression;

/// A store on this machine's disk. Its clones share one connection and one set of temporary roots.
#[derive(Clone)]
pub struct LocalStore {
    inner: Arc<Inner>,
    /// Paths whose locks the user of this handle holds already.
    locked: StorePathSet,
    /// Where else it finds derivations and their sources.
    eval_store: Option<Arc<dyn Store>>,
    impure_outputs: ImpureOutputs,
}

struct Inner {
    uri: String,
    layout: Layout,
    config: Arc<Config>,
    db: OnceLock<Result<Mutex<Db>>>,
    temp_roots: Mutex<Option<TempRoots>>,
    scratch: Mutex<Weak<Scratch>>,
    condition: Mutex<Condition>,
    free_space: Mutex<FreeSpace>,
    unpacked: AtomicU64,
    instantiator: Mutex<Instantiator>,
    builders_running: AtomicUsize,
    runner: Runner,
    hooks: OnceLock<Result<Hooks>>,
    /// What builders get of the host passes through it.
    gate: OnceLock<Gate>,
}

impl LocalStore {
    /// Nothing on disk is touched until the store is used.
    pub(crate) fn new(uri: String, layout: Layout, config: &Arc<Config>, runner: Runner) -> Self {
        let inner = Inner {
            uri,
            instantiator: Mutex::new(Instantiator::new(layout.dir.clone())),
            layout,
            config: config.clone(),
            db: OnceLock::new(),
            temp_roots: Mutex::default(),
            scratch: Mutex::default(),
            condition: Mutex::default(),
            free_space: Mutex::default(),
            unpacked: AtomicU64::new(0),
            builders_running: AtomicUsize::new(0),
            runner,
            hooks: OnceLock::new(),
            gate: OnceLock::new(),
        };
        let (locked, eval_store, impure_outputs) = Default::default();
        Self { inner: Arc::new(inner), locked, eval_store, impure_outputs }
    }

    /// The settings and the log that it was opened with.
    pub fn config(&self) -> &Arc<Config> {
        &self.inner.config
    }

    /// From now on, builders get no file and no server of the host that `gate` does not admit.
    #[doc(hidden)]
    pub fn hold_builders_to(&self, gate: Gate) {
        self.inner.gate.get_or_init(|| gate);
    }

    pub(crate) fn gate(&self) -> Gate {
        self.inner.gate.get().cloned().unwrap_or_default()
    }

    pub(crate) fn layout(&self) -> &Layout {
        &self.inner.layout
    }

    /// How many builders run for all users of this store in this process.
    pub(crate) fn builders_running(&self) -> &AtomicUsize {
        &self.inner.builders_running
    }

    pub(crate) fn hooks(&self) -> Result<&Hooks> {
        self.check_writable()?;
        self.inner
            .hooks
            .get_or_init(|| (self.inner.runner.hooks)(self.config()))
            .as_ref()
            .map_err(Clone::clone)
    }

    /// Whatever changes the store's files, its roots or its locks asks this first.
    pub(crate) fn check_writable(&self) -> Result<()> {
        if self.layout().is_read_only {
            // Whether it would help to drop the parameter.
            let reason = match rustix::fs::access(&self.layout().real, rustix::fs::Access::WRITE_OK)
            {
                Ok(()) => "attempt to write a readonly database".to_owned(),
                Err(errno) => nix_exec_base::reason(errno),
            };
            bail!(
                "cannot change the store '{}', which was opened with 'read-only': {reason}",
                self.uri()
            );
        }
        Ok(())
    }

    /// A handle for someone who holds the locks of `paths`.
    pub(crate) fn with_locks_held(&self, paths: StorePathSet) -> Self {
        Self { locked: paths, ..self.clone() }
    }

    /// A handle that can build the derivations in `eval_store` without holding them.
    pub(crate) fn with_eval_store(&self, eval_store: Arc<dyn Store>) -> Self {
        Self { eval_store: Some(eval_store), ..self.clone() }
    }

    pub(crate) fn eval_store(&self) -> Option<&dyn Store> {
        self.eval_store.as_deref()
    }

    /// The store that holds the derivation at `path`, or else this one.
    pub(crate) fn holder_of(&self, path: &StorePath) -> Result<&dyn Store> {
        Ok(match self.eval_store() {
            Some(other) if !self.is_valid(path)? => other,
            _ => self,
        })
    }

    /// Whether `path` has a record, even if it is under repair.
    pub(crate) fn is_registered(&self, path: &StorePath) -> Result<bool> {
        Ok(!self.db()?.valid_paths([path])?.is_empty())
    }

    fn db(&self) -> Result<MutexGuard<'_, Db>> {
        self.inner
            .db
            .get_or_init(|| self.open_db().map(Mutex::new))
            .as_ref()
            .map(lock)
            .map_err(Clone::clone)
    }

    fn open_db(&self) -> Result<Db> {
        let Layout { dir, real, state, is_read_only, .. } = self.layout();
        let (folder, doing) =
            (state.join("db"), || format!("opening the store in '{}'", real.display()));
        if *is_read_only {
            return Db::open_read_only(&folder, dir.clone()).context(doing);
        }
        self.create_folders().context(doing)?;
        let schema_lock = locks::open_lock_file(&folder.join("big-lock"))?;
        Db::open(&folder, schema_lock, dir.clone(), &self.config().settings).context(doing)
    }

    fn create_folders(&self) -> Result<()> {
        let Layout { dir, real, state, is_fallback, .. } = self.layout();
        if *is_fallback
            && !real.exists()
            && let Err(reason) = sandbox::availability()
        {
            self.config().log.warn(format_args!(
                "this machine forbids the namespaces that a sandbox needs ({reason}); using the store '{dir}', which builds without one and cannot use binary caches"
            ));
        }
        create_folders(real)?;
        for folder in ["db", "temproots", "gcroots", "profiles"] {
            create_folders(&state.join(folder))?;
        }
        Ok(())
    }

    /// A store that cannot set the space aside still works.
    fn fill_reserve(&self) -> Result<()> {
        let size = self.config().settings.gc_reserved_space()?;
        let path = self.layout().reserve();
        if !fs::metadata(&path).is_ok_and(|metadata| metadata.len() >= size) {
            let flags = rustix::fs::FallocateFlags::empty();
            let _ = File::create(path).map(|file| rustix::fs::fallocate(file, flags, 0, size));
        }
        Ok(())
    }

    fn write_own_log(&self, derivation: &StorePath, out: &mut dyn Write) -> Result<bool> {
        for (suffix, compression) in [("", Compression::None), (".bz2", Compression::Bzip2)] {
            let mut path = self.layout().log(derivation);
            path.as_mut_os_string().push(suffix);
            if let Some(file) = if_found(File::open(&path)).at("opening", &path)? {
                io::copy(&mut compression.decoder(file)?, out)?;
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Store for LocalStore {
    fn uri(&self) -> String {
        self.inner.uri.clone()
    }

    fn dir(&self) -> &StoreDir {
        &self.layout().dir
    }

    fn real_dir(&self) -> Option<&Path> {
        Some(&self.layout().real)
    }

    fn as_local(&self) -> Option<&LocalStore> {
        Some(self)
    }

    fn upkeep(&self) -> Option<&dyn Upkeep> {
        Some(self)
    }

    fn path_info(&self, path: &StorePath) -> Result<Option<PathInfo>> {
        if self.is_damaged(path) { Ok(None) } else { Ok(self.db()?.path_info(path)?) }
    }

    fn valid_paths(&self, paths: &StorePathSet) -> Result<StorePathSet> {
        let valid = self.db()?.valid_paths(paths)?;
        self.without_damaged(valid)
    }

    fn all_paths(&self) -> Result<StorePathSet> {
        Ok(self.db()?.all_paths()?)
    }

    fn referrers(&self, path: &StorePath) -> Result<StorePathSet> {
        Ok(self.db()?.referrers(path)?)
    }

    fn derivers(&self, path: &StorePath) -> Result<StorePathSet> {
        Ok(self.db()?.derivers(path)?)
    }

    fn derivation_outputs(
        &self,
        derivation: &StorePath,
    ) -> Result<BTreeMap<OutputName, Option<StorePath>>> {
        let derivation = self.read_derivation(derivation)?;
        let mut known = self.known_outputs(&derivation)?;
        Ok(derivation.outputs.into_keys().map(|name| (name.clone(), known.remove(&name))).collect())
    }

    fn realisation(&self, id: &OutputId) -> Result<Option<Realisation>> {
        Ok(self.db()?.realisation(id)?)
    }

    fn realisations_of(&self, paths: &StorePathSet) -> Result<Vec<Realisation>> {
        let mut found = Vec::new();
        for path in paths {
            found.extend(self.db()?.realisations_of(path)?);
        }
        Ok(found)
    }

    fn add_realisations(&self, realisations: &[Realisation]) -> Result<()> {
        if realisations.is_empty() {
            return Ok(());
        }
        self.check_writable()?;
        Ok(self.db()?.add_realisations(realisations)?)
    }

    fn read_derivation(&self, path: &StorePath) -> Result<Derivation> {
        read_derivation(self.holder_of(path)?, path)
    }

    fn write_nar(&self, path: &StorePath, out: &mut dyn Write) -> Result<()> {
        if !self.is_valid(path)? {
            return Err(invalid_path(self.dir(), path));
        }
        nar::dump(&self.layout().path(path), out)
    }

    fn add_paths(&self, infos: &[PathInfo], trust: Trust, nar: NarSource<'_>) -> Result<()> {
        self.import_paths(infos, trust, nar)
    }

    fn add_texts(&self, texts: &[Text]) -> Result<()> {
        self.import_texts(texts)
    }

    fn add_nar(
        &self,
        name: &str,
        method: CaMethod,
        algo: HashAlgo,
        write: &mut dyn FnMut(&mut dyn Write) -> Result<()>,
    ) -> Result<PathInfo> {
        if self.layout().is_read_only {
            // It needs no room in the store, and succeeds if the path is there.
            return crate::api::add_nar(self, name, method, algo, write);
        }
        self.import_nar(name, method, algo, write)
    }

    fn realise(&self, targets: &[Target], cancel: &Cancel) -> Result<Vec<OutputPaths>> {
        (self.inner.runner.realise)(self, targets, cancel)
    }

    fn rebuild(&self, targets: &[Target], cancel: &Cancel) -> Result<Vec<OutputPaths>> {
        (self.inner.runner.rebuild)(self, targets, cancel)
    }

    fn missing(&self, targets: &[Target], cancel: &Cancel) -> Result<Missing> {
        (self.inner.runner.missing)(self, targets, cancel)
    }

    fn write_log(&self, derivation: &StorePath, out: &mut dyn Write) -> Result<bool> {
        if self.write_own_log(derivation, out)? {
            return Ok(true);
        }
        // What ran may have been a resolved copy of it, which its outputs name as their deriver.
        let outputs = if self.is_valid(derivation)? {
            self.derivation_outputs(derivation)?
        } else {
            BTreeMap::new()
        };
        let built =
            outputs.values().flatten().find_map(|output| self.path_info(output).transpose());
        let resolved = built.transpose()?.and_then(|info| info.deriver);
        resolved.map_or(Ok(false), |resolved| self.write_own_log(&resolved, out))
    }

    fn add_temp_roots(&self, paths: &StorePathSet) -> Result<()> {
        if self.layout().is_read_only {
            return Ok(());
        }
        let mut roots = lock(&self.inner.temp_roots);
        let roots = match &mut *roots {
            Some(roots) => roots,
            none => {
                drop(self.db()?);
                self.fill_reserve()?;
                none.insert(TempRoots::create(self.layout())?)
            }
        };
        roots.add(self.layout(), paths, &self.config().log)
    }

    fn keep_roots_across_exec(&self) -> Result<()> {
        lock(&self.inner.temp_roots).as_ref().map_or(Ok(()), TempRoots::keep_across_exec)
    }

    fn add_indirect_root(&self, link: &Path) -> Result<()> {
        self.check_writable()?;
        let name = HashAlgo::Sha1.hash(link.as_os_str().as_bytes()).to_nix32();
        replace_symlink(link, &self.layout().state.join("gcroots/auto").join(name))
    }
}
