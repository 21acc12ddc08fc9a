//! One build on one machine, over a connection of its own.

use std::sync::TryLockError;
use std::time::Duration;

use super::Builder;
use super::host::Host;
use crate::api::copy::{Direction, copy_paths};
use crate::api::{OutputPaths, Store};
use crate::format::StorePathSet;
use crate::format::derivation::Output;
use crate::local::hooks::RemoteJob;
use nix_exec_base::bail;
use nix_exec_base::{ErrorKind, Result};

/// The outer error is the machine's, and another may do better. The inner one is the build's.
pub(super) fn run(builder: &Builder, job: &RemoteJob<'_>) -> Result<Result<OutputPaths>> {
    let (store, uri) = (job.store, &builder.machine.uri);
    let log = &store.config().log;
    let host = Host::open(&builder.machine, job)?;
    let remote = host.store();
    let send = |from: &dyn Store, roots: &StorePathSet| {
        let _turn = loop {
            match builder.sending.try_lock() {
                Err(TryLockError::WouldBlock) => job.cancel.sleep(Duration::from_millis(10))?,
                turn => break turn,
            }
        };
        if store.config().settings.builders_use_substitutes()? {
            host.substitute(roots, job.cancel)?;
        }
        copy_paths(from, remote, from.closure(roots)?, Direction::To, log, job.cancel).map(drop)
    };

    let outcome = match send(store, job.inputs).and_then(|()| host.build_resolved(job)) {
        // A daemon that distrusts us takes no unsigned inputs, and no derivation on our word. It
        // can still make everything itself from the `.drv` files.
        Err(error) if error.kind() == ErrorKind::Untrusted => {
            send(store.holder_of(job.drv_path)?, &[job.drv_path.clone()].into())?;
            host.build_stored(job)?
        }
        other => other?,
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
    copy_paths(remote, store, closure, Direction::From, log, job.cancel)?;
    Ok(Ok(outputs))
}
