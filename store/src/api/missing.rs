//! What a store would have to build and fetch.

use nix_exec_base::{Log, Result};

use super::{Store, sort_references_first};
use crate::format::StorePathSet;

/// What realising some targets would take.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Missing {
    /// Derivations to build.
    pub build: StorePathSet,
    /// Paths to fetch.
    pub substitute: StorePathSet,
    /// Paths that can be neither built nor fetched.
    pub unknown: StorePathSet,
}

impl Missing {
    /// Lists it all as Nix does.
    pub fn report(&self, store: &dyn Store, log: &Log) -> Result<()> {
        let derivations = self.build.iter().filter_map(|path| store.path_info(path).transpose());
        let sorted = sort_references_first(derivations.collect::<Result<Vec<_>>>()?)?;
        // With `eval-store`, some are elsewhere.
        let elsewhere = &self.build - &sorted.iter().map(|info| info.path.clone()).collect();
        let heading = |count, what: &str, verb: &str| match count {
            1 => format!("this {what} will be {verb}:"),
            _ => format!("these {count} {what}s will be {verb}:"),
        };
        for (heading, paths) in [
            (
                heading(self.build.len(), "derivation", "built"),
                elsewhere.iter().chain(sorted.iter().map(|info| &info.path)).collect(),
            ),
            (heading(self.substitute.len(), "path", "fetched"), self.substitute.iter().collect()),
            (
                "don't know how to build these paths:".to_owned(),
                self.unknown.iter().collect::<Vec<_>>(),
            ),
        ] {
            if !paths.is_empty() {
                log.info(
                    paths
                        .iter()
                        .fold(heading, |text, path| text + "\n  " + &store.dir().print(path)),
                );
            }
        }
        Ok(())
    }
}
