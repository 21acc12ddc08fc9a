//! The kinds of store that can build for us.

use std::fs::File;
use std::sync::Arc;

use super::machines::Machine;
use crate::api::{OutputPaths, Store};
use crate::backend::daemon::DaemonStore;
use crate::backend::open::{decided, open_until};
use crate::backend::served::ServedStore;
use crate::backend::tail::tail;
use crate::format::{OutputsSpec, StorePathSet, Target};
use crate::local::LocalStore;
use crate::local::hooks::RemoteJob;
use nix_exec_base::bail;
use nix_exec_base::{Cancel, Config, Error, ErrorKind, Level, Log, Result};

/// In the results of its builds the outer error is the machine's, and the inner one the build's.
pub(super) enum Host {
    Daemon(Box<DaemonStore>),
    Served(Box<ServedStore>),
    /// Another store on this machine, and the file that it logs to.
    Local(LocalStore, File),
}

impl Host {
    pub fn open(machine: &Machine, job: &RemoteJob<'_>) -> Result<Self> {
        let (mut uri, dir) = (decided(&machine.uri), job.store.dir().clone());
        // A store on this machine gets our settings, and must not pass the build on.
        let mut config = Config::clone(job.store.config());
        config.settings.set("max-jobs", "1");
        config.settings.set("builders", "");
        let host = match uri.scheme.as_str() {
            "ssh" => Self::Served(ServedStore::new(&uri, dir, &config.into(), job.cancel)?.into()),
            "ssh-ng" | "unix" => {
                Self::Daemon(DaemonStore::new(&uri, dir, &config.into(), job.cancel)?.into())
            }
            _ => {
                let log = tempfile::tempfile()?;
                config.log = Log::to(Level::Warn, log.try_clone()?).with_build_output(true);
                for feature in machine.supported.union(&machine.mandatory) {
                    config.settings.set("extra-system-features", feature);
                }
                uri.params.entry("store".into()).or_insert_with(|| dir.to_string());
                let store = open_until(&uri, &Arc::new(config), job.cancel)?;
                let Some(local) = store.as_local().filter(|it| *it.dir() == dir) else {
                    bail!("its paths are named in '{}', and ours in '{dir}'", store.dir());
                };
                Self::Local(local.clone(), log)
            }
        };
        // It would wait for the locks that we hold.
        let place = |store: &dyn Store| store.real_dir()?.canonicalize().ok();
        if place(host.store()).is_some_and(|theirs| Some(theirs) == place(job.store)) {
            bail!("it is the store that we are building for");
        }
        Ok(host)
    }

    pub fn store(&self) -> &dyn Store {
        match self {
            Self::Daemon(store) => &**store,
            Self::Served(store) => &**store,
            Self::Local(store, _) => store,
        }
    }

    /// Has it fetch what it can of `paths` from its own substituters.
    pub fn substitute(&self, paths: &StorePathSet, cancel: &Cancel) -> Result<()> {
        match self {
            Self::Daemon(store) => store.substitute(paths),
            Self::Served(store) => store.substitute(paths),
            Self::Local(store, _) => store
                .hooks()?
                .substituter
                .iter()
                .try_for_each(|it| it.substitute(store, paths, cancel)),
        }
    }

    /// Builds from the inputs, which are there. It may fail with [`ErrorKind::Untrusted`].
    pub fn build_resolved(&self, job: &RemoteJob<'_>) -> Result<Result<OutputPaths>> {
        let RemoteJob { drv_path: path, derivation, output, cancel, .. } = *job;
        match self {
            Self::Daemon(store) => store.build_resolved(path, derivation, &mut |line| output(line)),
            Self::Served(store) => store.build_resolved(path, derivation, output),
            Self::Local(store, log) => {
                match tail(log, output, || store.build_derivation(path, derivation.clone(), cancel))
                {
                    Err(error) if matches!(error.kind(), ErrorKind::Io(_)) => Err(error),
                    outcome => Ok(outcome),
                }
            }
        }
    }

    /// Builds from the `.drv` file, which is there.
    pub fn build_stored(&self, job: &RemoteJob<'_>) -> Result<Result<OutputPaths>> {
        let targets = [Target::Outputs(job.drv_path.clone().into(), OutputsSpec::All)];
        match self {
            Self::Daemon(store) => store.build_stored(job.drv_path, &mut |line| (job.output)(line)),
            Self::Served(store) => {
                Ok(store.build_stored(&targets, job.output)?.map(|()| OutputPaths::new()))
            }
            Self::Local(..) => Err(Error::new("a store on this machine refused our word")),
        }
    }
}
