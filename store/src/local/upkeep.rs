//! A local store's side of [`Upkeep`].

use super::LocalStore;
use crate::api::{Freed, Root, Upkeep, Verification, sort_references_first};
use crate::format::StorePathSet;
use nix_exec_base::{Cancel, Level, Result};

impl Upkeep for LocalStore {
    fn all_roots(&self, _: &Cancel) -> Result<Vec<Root>> {
        Ok(self.roots()?.into_iter().collect())
    }

    fn live_paths(&self, _: &Cancel) -> Result<StorePathSet> {
        Ok(self.liveness()?.live)
    }

    fn dead_paths(&self, _: &Cancel) -> Result<StorePathSet> {
        Ok(self.liveness()?.dead)
    }

    fn collect(&self, max_bytes: u64, cancel: &Cancel) -> Result<Freed> {
        self.collect_garbage(max_bytes, cancel)
    }

    fn delete(&self, paths: &StorePathSet, ignore_links: bool, cancel: &Cancel) -> Result<Freed> {
        LocalStore::delete(self, paths, ignore_links, cancel)
    }

    fn verify(&self, how: Verification, cancel: &Cancel) -> Result<bool> {
        let damaged = LocalStore::verify(self, how.check_contents, cancel)?;
        if !how.repair {
            return Ok(damaged.is_empty());
        }
        let records =
            damaged.iter().map(|path| self.record_of(path)).collect::<Result<Vec<_>>>()?;
        let mut is_sound = true;
        // A path is built again from its inputs, so those are mended first.
        for info in sort_references_first(records)? {
            if let Err(error) = self.repair(&info.path, cancel) {
                cancel.check()?;
                self.config().log.message(Level::Error, format_args!("error: {error}"));
                is_sound = false;
            }
        }
        Ok(is_sound)
    }

    fn optimise(&self, cancel: &Cancel) -> Result<()> {
        self.optimise_all(cancel)
    }
}
