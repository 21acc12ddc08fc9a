//! The one builder runner.
//!
//! [`plan`] walks down from what is wanted, substitutes what it can, and lists what must be built.
//! [`schedule`] starts each [`job`] when its inputs are there. A job's builder gets its
//! [`environment`] and its [`isolation`], and [`outputs`] checks and registers what it made.

mod attrs;
mod builtin;
mod checks;
mod environment;
mod isolation;
mod job;
mod log_file;
mod messages;
mod monitor;
mod outputs;
mod plan;
mod post_build;
mod rebuild;
mod resolve;
mod schedule;
pub(crate) mod structured;

pub use attrs::Attrs;
pub use builtin::unpack_channels_with;
use plan::{Goal, Planner};
pub(crate) use rebuild::rebuild;
use schedule::Purpose;

use crate::api::{Missing, OutputPaths, Store};
use crate::format::{Derivation, StorePath, Target};
use crate::local::LocalStore;
use nix_exec_base::bail;
use nix_exec_base::{Cancel, Error, ErrorKind, Result};

pub(crate) fn realise(
    store: &LocalStore,
    targets: &[Target],
    cancel: &Cancel,
) -> Result<Vec<OutputPaths>> {
    realise_within_request(&store.for_one_request(), targets, cancel)
}

/// A derivation that is itself an output can be read only once it is built, so with dynamic
/// derivations there are several rounds of planning and building.
fn realise_within_request(
    store: &LocalStore,
    targets: &[Target],
    cancel: &Cancel,
) -> Result<Vec<OutputPaths>> {
    let mut last_round = Vec::new();
    loop {
        let plan = Planner::new(store, cancel, false).plan(targets)?;
        if let Some(outputs) = plan.finished {
            return Ok(outputs);
        }
        let this_round: Vec<_> = plan.goals.iter().map(|goal| goal.path.clone()).collect();
        if this_round == last_round {
            bail!("the build makes no progress; does a derivation depend on itself?");
        }
        let config = store.config();
        if config.log.shows_build_output() && config.settings.print_missing()? {
            plan.missing.report(store, &config.log)?;
        }
        schedule::run(store, plan.goals, Purpose::Make, cancel)?;
        last_round = this_round;
    }
}

pub(crate) fn missing(store: &LocalStore, targets: &[Target], cancel: &Cancel) -> Result<Missing> {
    Ok(Planner::new(store, cancel, true).plan(targets)?.missing)
}

impl LocalStore {
    /// Builds a derivation that need not be in the store, and whose inputs are valid. The caller
    /// vouches for the paths of its outputs.
    pub fn build_derivation(
        &self,
        path: &StorePath,
        derivation: Derivation,
        cancel: &Cancel,
    ) -> Result<OutputPaths> {
        derivation.require_features(&self.config().settings)?;
        let mut roots = derivation.inputs.references();
        roots.insert(path.clone());
        self.add_temp_roots(&roots)?;
        let goal = Goal::new(path.clone(), derivation.clone().into());
        let store = self.for_one_request();
        schedule::run(&store, vec![goal], Purpose::Make, cancel)?;
        store.known_outputs(&derivation)
    }
}

/// A build that failed through the fault of its derivation.
fn failure(message: impl ToString) -> Error {
    Error::with_kind(ErrorKind::BuildFailed, message.to_string())
}
