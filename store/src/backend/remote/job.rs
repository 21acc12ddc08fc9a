//! One build on one machine, over a connection of its own.

use std::sync::TryLockError;
use std::time::Duration;

use super::Builder;
use crate::api::copy::{Direction, copy_paths};
use crate::api::{OutputPaths, Store};
use crate::backend::daemon::DaemonStore;
use crate::format::StorePathSet;
use crate::format::derivation::Output;
use crate::local::hooks::RemoteJob;
use nix_exec_base::bail;
use nix_exec_base::{Config, ErrorKind, Result};

/// The outer error is the machine's, and another may do better. The inner one is the build's.
pub(super) fn run(builder: &Builder, job: &RemoteJob<'_>) -> Result<Result<OutputPaths>> {
    let (store, uri) = (job.store, &builder.machine.uri);
    let log = &store.config().log;
    // A daemon on this machine is told our settings, and must not pass the build on.
    let mut config = Config::clone(store.config());
    config.settings.set("max-jobs", "1");
    config.settings.set("builders", "");
    let remote = DaemonStore::new(uri, store.dir().clone(), &config.into(), job.cancel)?;
    let send = |roots: &StorePathSet| {
        let _turn = loop {
            match builder.sending.try_lock() {
                Err(TryLockError::WouldBlock) => job.cancel.sleep(Duration::from_millis(10))?,
                turn => break turn,
            }
        };
        if store.config().settings.builders_use_substitutes()? {
            remote.substitute(roots)?;
        }
        copy_paths(store, &remote, store.closure(roots)?, Direction::To, log, job.cancel).map(drop)
    };
    let mut output = |line: &[u8]| (job.output)(line);

    let mut outcome = None;
    // A daemon that distrusts us takes no unsigned inputs, and no derivation on our word. It can
    // still make everything itself from the `.drv` files.
    match send(job.inputs) {
        Err(error) if error.kind() == ErrorKind::Untrusted => {}
        Err(error) => return Err(error),
        Ok(()) if remote.distrusts_us()? => {}
        Ok(()) => {
            outcome = remote.build_resolved(job.drv_path, job.derivation, &mut output)?;
        }
    }
    let outcome = match outcome {
        Some(outcome) => outcome,
        None => {
            send(&[job.drv_path.clone()].into())?;
            remote.build_stored(job.drv_path, &mut output)?
        }
    };
    let reported = match outcome {
        Ok(reported) => reported,
        Err(error) if error.kind() == ErrorKind::Other => return Err(error),
        Err(failure) => return Ok(Err(failure.context(format_args!("on '{uri}'")))),
    };

    let mut outputs = OutputPaths::new();
    for (name, declared) in &job.derivation.outputs {
        let Some(path) = declared.path().or(reported.get(name)) else {
            bail!("it did not say where the output '{name}' is");
        };
        // Where a path follows from its contents, the machine's word is not needed.
        let checkable = matches!(declared, Output::Fixed(..) | Output::Floating(..));
        if checkable && !remote.require(path)?.is_content_addressed(store.dir()) {
            bail!("its '{}' does not follow from its contents", store.dir().print(path));
        }
        outputs.insert(name.clone(), path.clone());
    }
    let closure = remote.closure(&outputs.values().cloned().collect())?;
    copy_paths(&remote, store, closure, Direction::From, log, job.cancel)?;
    Ok(Ok(outputs))
}
