//! What evaluation and effects both work on. Evaluation reaches it only through the [`World`].
//!
//! [`World`]: super::World

use std::cell::{OnceCell, RefCell, RefMut};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use nix_exec_base::Config;
use nix_exec_base::gate::Gate;
use nix_exec_base::settings::xdg_home;
use nix_exec_evaluator::Result;
use nix_exec_fetchers::Fetcher;
use nix_exec_store::derivation::Instantiator;
use nix_exec_store::{BatchedStore, StoreDir, StorePath};

use super::locate::FetchedTrees;
use super::remembering::{Recorder, Recording};
use super::{Asking, Guard, IntoEval, Machine, SystemResult, os_path};

/// The machine, the store and the network. Each is opened when first used.
pub(crate) struct Resources {
    pub machine: Box<dyn Machine>,
    pub store: BatchedStore,
    /// It hears all that the machine answers.
    pub recorder: Recorder,
    pub(super) fetched: FetchedTrees,
    /// Files are opened through it.
    pub guard: Guard,
    /// Who is at work, in case the user must be asked for a permission.
    pub asking: RefCell<Asking>,
    fetcher: OnceCell<Fetcher>,
    /// Remembers the derivations so far, on whose hashes those of later ones depend.
    instantiator: OnceCell<RefCell<Instantiator>>,
}

impl Resources {
    pub fn new(machine: impl Machine + 'static, store: BatchedStore, guard: Guard) -> Self {
        let (recorder, fetched, asking, fetcher, instantiator) = Default::default();
        Self {
            machine: Box::new(Recording(machine, Recorder::clone(&recorder))),
            store,
            recorder,
            fetched,
            guard,
            asking,
            fetcher,
            instantiator,
        }
    }

    pub fn config(&self) -> &Arc<Config> {
        self.store.config()
    }

    /// Returns a gate that asks in the name of whoever is at work now.
    pub fn gate(&self) -> Gate {
        self.guard.gate(self.asking.borrow().clone())
    }

    pub fn dir(&self) -> Result<&StoreDir> {
        self.store.dir().into_eval()
    }

    #[expect(clippy::disallowed_methods, reason = "where the cache lies changes no result")]
    pub fn fetcher(&self) -> Result<Fetcher> {
        let gate = self.gate();
        if let Some(fetcher) = self.fetcher.get() {
            return Ok(fetcher.behind(gate));
        }
        let cache = xdg_home("XDG_CACHE_HOME", ".cache").into_eval()?.join("nix-exec/fetch");
        let fetcher = Fetcher::new(self.config(), &cache).into_eval()?;
        Ok(self.fetcher.get_or_init(|| fetcher).behind(gate))
    }

    pub fn instantiator(&self) -> Result<RefMut<'_, Instantiator>> {
        let dir = self.dir()?;
        Ok(self
            .instantiator
            .get_or_init(|| RefCell::new(Instantiator::new(dir.clone())))
            .borrow_mut())
    }

    /// `path`, counted from the working folder unless it is absolute.
    pub fn absolute(&self, path: &[u8]) -> Result<Vec<u8>> {
        if path.starts_with(b"/") {
            return Ok(path.to_vec());
        }
        let base = self.machine.working_folder();
        let base = base.evaluating("finding the working folder for", os_path(path))?;
        Ok([base.as_os_str().as_bytes(), b"/", path].concat())
    }

    /// Frees what is known of other store paths. One that is needed after all is read from the store.
    pub(super) fn retain(&self, is_used: impl Fn(&StorePath) -> bool) {
        self.instantiator.get().inspect(|known| known.borrow_mut().retain(is_used));
        self.store.forget_added();
    }
}
