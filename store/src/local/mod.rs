//! A store in a folder of this machine, with the layout, the locks and the database of Nix's own.

mod add;
mod collect;
mod db;
pub mod hooks;
mod layout;
mod locks;
mod processes;
mod roots;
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
pub use collect::{Freed, Liveness};
use db::Db;
use hooks::{Hooks, Runner};
pub(crate) use layout::Layout;
pub(crate) use locks::{PathLocks, Scratch};
pub use roots::Root;
use roots::TempRoots;
pub use verify::verify_path;

use crate::api::invalid_path;
use crate::api::{Missing, NarSource, OutputPaths, Store, Trust};
use crate::format::derivation::Instantiator;
use crate::format::{
    CaMethod, Derivation, Hash, HashAlgo, OutputName, PathInfo, StoreDir, StorePath, StorePathSet,
    Target, Text, nar,
};
use crate::fs::{create_folders, if_found, replace_symlink};
use crate::sandbox;
use nix_exec_base::bail;
use nix_exec_base::{Cancel, Config, Context, Result, lock};
use nix_exec_transfer::compression::Compression;

/// A store on this machine's disk. Its clones share one connection and one set of temporary roots.
#[derive(Clone)]
pub struct LocalStore {
    inner: Arc<Inner>,
    /// Paths whose locks the user of this handle holds already.
    locked: StorePathSet,
}

struct Inner {
    uri: String,
    layout: Layout,
    config: Arc<Config>,
    db: OnceLock<Result<Mutex<Db>>>,
    temp_roots: Mutex<Option<TempRoots>>,
    scratch: Mutex<Weak<Scratch>>,
    /// Paths under repair, which count as invalid until they are made again.
    damaged: Mutex<StorePathSet>,
    unpacked: AtomicU64,
    instantiator: Mutex<Instantiator>,
    builders_running: AtomicUsize,
    runner: Runner,
    hooks: OnceLock<Result<Hooks>>,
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
            damaged: Mutex::default(),
            unpacked: AtomicU64::new(0),
            builders_running: AtomicUsize::new(0),
            runner,
            hooks: OnceLock::new(),
        };
        Self { inner: Arc::new(inner), locked: StorePathSet::new() }
    }

    /// The settings and the log that it was opened with.
    pub fn config(&self) -> &Arc<Config> {
        &self.inner.config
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
            bail!("cannot change the store '{}', which was opened with 'read-only'", self.uri());
        }
        Ok(())
    }

    /// A handle for someone who holds the locks of `paths`.
    pub(crate) fn with_locks_held(&self, paths: StorePathSet) -> Self {
        Self { locked: paths, ..self.clone() }
    }

    /// Whether `path` has a record, even if it is under repair.
    pub(crate) fn is_registered(&self, path: &StorePath) -> Result<bool> {
        Ok(!self.db()?.valid_paths([path])?.is_empty())
    }

    fn is_damaged(&self, path: &StorePath) -> bool {
        lock(&self.inner.damaged).contains(path)
    }

    fn db(&self) -> Result<MutexGuard<'_, Db>> {
        let open = || {
            self.open_db()
                .context(|| format!("opening the store in '{}'", self.layout().real.display()))
        };
        self.inner
            .db
            .get_or_init(|| open().map(Mutex::new))
            .as_ref()
            .map(lock)
            .map_err(Clone::clone)
    }

    fn open_db(&self) -> Result<Db> {
        let Layout { dir, real, state, is_fallback, is_read_only, .. } = self.layout();
        if *is_read_only {
            return Ok(Db::open_read_only(&state.join("db"), dir.clone())?);
        }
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
        Ok(Db::open(&state.join("db"), dir.clone(), &self.config().settings)?)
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

    /// Runs `work` with this store's memory of derivation hashes.
    pub(crate) fn with_instantiator<T>(
        &self,
        work: impl FnOnce(&mut Instantiator, crate::format::derivation::Loader<'_>) -> Result<T>,
    ) -> Result<T> {
        work(&mut lock(&self.inner.instantiator), &mut |path| self.read_derivation(path))
    }

    fn realisation_key(&self, derivation: &Derivation) -> Result<Hash> {
        self.with_instantiator(|hashes, load| hashes.masked_hash(derivation, load))
    }

    /// The outputs whose paths are known: beforehand, or from an earlier build.
    pub(crate) fn known_outputs(&self, derivation: &Derivation) -> Result<OutputPaths> {
        let outputs = derivation.outputs.iter();
        if derivation.has_known_paths() {
            return Ok(outputs
                .filter_map(|(name, it)| Some((name.clone(), it.path()?.clone())))
                .collect());
        }
        let key = self.realisation_key(derivation)?;
        let mut known = OutputPaths::new();
        for (name, _) in outputs {
            known.extend(self.db()?.realisation(&key, name)?.map(|path| (name.clone(), path)));
        }
        Ok(known)
    }

    /// Records what the outputs of `derivation` turned out to be, unless it says so itself.
    pub(crate) fn remember_outputs(
        &self,
        derivation: &Derivation,
        outputs: &OutputPaths,
    ) -> Result<()> {
        if derivation.has_known_paths() {
            return Ok(());
        }
        let key = self.realisation_key(derivation)?;
        Ok(self.db()?.add_realisations(&key, outputs)?)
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

    fn path_info(&self, path: &StorePath) -> Result<Option<PathInfo>> {
        if self.is_damaged(path) { Ok(None) } else { Ok(self.db()?.path_info(path)?) }
    }

    fn valid_paths(&self, paths: &StorePathSet) -> Result<StorePathSet> {
        let valid = self.db()?.valid_paths(paths)?;
        Ok(&valid - &lock(&self.inner.damaged))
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
        self.import_nar(name, method, algo, write)
    }

    fn realise(&self, targets: &[Target], cancel: &Cancel) -> Result<Vec<OutputPaths>> {
        (self.inner.runner.realise)(self, targets, cancel)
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
