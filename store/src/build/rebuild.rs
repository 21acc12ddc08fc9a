//! `--check`: building a derivation again, to see whether its outputs come out the same.

use std::collections::BTreeMap;
use std::path::Path;

use super::job::Build;
use super::plan::{Goal, Planner};
use super::resolve::Resolver;
use super::schedule::{self, Purpose};
use crate::api::{OutputPaths, Store};
use crate::format::{PathInfo, StorePath, Target};
use crate::fs::{move_tree, remove_tree};
use crate::local::LocalStore;
use crate::protocol::NOT_DETERMINISTIC;
use nix_exec_base::bail;
use nix_exec_base::{Cancel, Error, ErrorKind, Result};

pub(crate) fn rebuild(
    store: &LocalStore,
    targets: &[Target],
    cancel: &Cancel,
) -> Result<Vec<OutputPaths>> {
    let plan = Planner::new(store, cancel, false).plan(targets)?;
    if let Some(unbuilt) = plan.goals.first() {
        let name = store.dir().print(&unbuilt.path);
        bail!("some outputs of '{name}' are not valid, so checking is not possible");
    }
    let (mut resolver, mut goals) = (Resolver::new(store), BTreeMap::new());
    for target in targets {
        let Target::Outputs(chain, _) = target else { continue };
        let path = resolver.locate(chain)?;
        goals.insert(path.clone(), Goal::new(path.clone(), store.read_derivation(&path)?.into()));
    }
    let inputs = goals.values().flat_map(|goal| goal.derivation.inputs.built());
    // One request, so that the builds find what impure inputs turn out to be.
    let store = &store.for_one_request();
    super::realise_within_request(store, &inputs.map(Target::from).collect::<Vec<_>>(), cancel)?;
    schedule::run(store, goals.into_values().collect(), Purpose::Check, cancel)?;
    Ok(plan.finished.unwrap_or_default())
}

/// Fails unless the `tree` just built, which has the record `again`, is the valid path `first`.
pub(super) fn compare(
    build: &Build<'_>,
    first: &StorePath,
    again: &PathInfo,
    tree: &Path,
) -> Result<()> {
    let store = &build.store;
    let Some(recorded) = store.path_info(first)? else { return Ok(()) };
    if (&recorded.path, recorded.nar_hash) == (&again.path, again.nar_hash) {
        return if recorded.ultimate { Ok(()) } else { store.vouch_for(first) };
    }
    let mut place = store.layout().path(first);
    let mut message = format!(
        "derivation '{}' may not be deterministic: output '{}' differs",
        build.name,
        place.display()
    );
    if store.config().settings.keep_failed()? {
        place.as_mut_os_string().push(".check");
        remove_tree(&place).and_then(|()| move_tree(tree, &place))?;
        message += &format!(" from '{}'", place.display());
    }
    Err(Error::with_kind(ErrorKind::BuildFailed, message).with_exit_status(NOT_DETERMINISTIC))
}
