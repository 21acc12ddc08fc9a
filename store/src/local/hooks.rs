//! What a local store is given in order to get the paths that it lacks.

use std::sync::Arc;

use crate::api::{Missing, OutputPaths};
use crate::format::{
    ContentAddress, Derivation, OutputId, Realisation, StorePath, StorePathSet, Target,
};
use crate::local::LocalStore;
use nix_exec_base::{Cancel, Config, Result};

/// A source of paths that were built elsewhere.
pub trait Substituter: Send + Sync {
    /// Those of `paths` that it has.
    fn available(
        &self,
        store: &LocalStore,
        paths: &StorePathSet,
        cancel: &Cancel,
    ) -> Result<StorePathSet>;

    /// Makes valid those of `paths` that it can, with their closures. A miss is no error.
    fn substitute(&self, store: &LocalStore, paths: &StorePathSet, cancel: &Cancel) -> Result<()>;

    /// Learns what the fixed output `path` holds, by which it may be found under another name.
    #[doc(hidden)]
    fn expect(&self, _path: &StorePath, _address: ContentAddress) {}

    /// What it knows those outputs to be.
    #[doc(hidden)]
    fn realisations(
        &self,
        _store: &LocalStore,
        _ids: &[OutputId],
        _cancel: &Cancel,
    ) -> Result<Vec<Realisation>> {
        Ok(Vec::new())
    }
}

/// Machines that build for us.
pub trait RemoteBuilders: Send + Sync {
    /// Asks for a place to build `derivation`. It never blocks.
    fn reserve(&self, derivation: &Derivation) -> Reservation;
}

/// The answer to [`RemoteBuilders::reserve`].
pub enum Reservation {
    /// A place, which is given back when dropped.
    Slot(Box<dyn RemoteSlot>),
    /// A machine could build it, but none is free.
    Busy,
    /// No machine can build it.
    Unable,
}

/// A place on another machine.
pub trait RemoteSlot: Send {
    /// The machine's address, for messages.
    fn machine(&self) -> String;

    /// Builds `job` and makes its outputs valid here. `None` means that the machine dropped out,
    /// and the runner then asks for another.
    fn build(self: Box<Self>, job: &RemoteJob<'_>) -> Result<Option<OutputPaths>>;
}

/// A build for another machine.
pub struct RemoteJob<'a> {
    /// Our store. This handle knows that the locks of the outputs are held.
    pub store: &'a LocalStore,
    /// The `.drv` file.
    pub drv_path: &'a StorePath,
    /// Its contents, with every direct input among the sources and no input derivations.
    pub derivation: &'a Derivation,
    /// The closure of those inputs.
    pub inputs: &'a StorePathSet,
    /// Takes each line of the builder's log, without its end.
    pub output: &'a (dyn Fn(&[u8]) + Sync),
    /// Says when to give up.
    pub cancel: &'a Cancel,
}

/// The helpers that the settings ask for. A store makes them when it first lacks something.
pub(crate) struct Hooks {
    pub substituter: Option<Box<dyn Substituter>>,
    pub builders: Option<Box<dyn RemoteBuilders>>,
}

type Request<T> = fn(&LocalStore, &[Target], &Cancel) -> Result<T>;

/// The code that builds and substitutes, which itself uses the store. Whoever opens one joins them.
pub(crate) struct Runner {
    pub realise: Request<Vec<OutputPaths>>,
    pub rebuild: Request<Vec<OutputPaths>>,
    pub missing: Request<Missing>,
    pub hooks: fn(&Arc<Config>) -> Result<Hooks>,
}
