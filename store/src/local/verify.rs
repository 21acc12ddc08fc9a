//! Finding damage.

use std::fs;
use std::io::Write;

use super::LocalStore;
use crate::api::{Store, invalid_path, sort_references_first};
use crate::format::{HashAlgo, Hasher, PathInfo, StoreDir, StorePath, StorePathSet, nar};
use nix_exec_base::bail;
use nix_exec_base::{Cancel, Level, Result};

/// Fails unless the contents of `path` have the hash that `store` recorded.
pub fn verify_path(store: &dyn Store, path: &StorePath) -> Result<()> {
    compare(store.dir(), &store.require(path)?, |out| store.write_nar(path, out))
}

fn compare(
    dir: &StoreDir,
    PathInfo { path, nar_hash: expected, .. }: &PathInfo,
    nar: impl FnOnce(&mut dyn Write) -> Result<()>,
) -> Result<()> {
    let mut hasher = Hasher::new(HashAlgo::Sha256);
    nar(&mut hasher)?;
    let got = hasher.finish();
    if got != *expected {
        bail!("path '{}' was modified! expected hash '{expected}', got '{got}'", dir.print(path));
    }
    Ok(())
}

impl LocalStore {
    /// Yields the damaged paths, having logged what is wrong with each. A path that has vanished
    /// and that nothing needs is forgotten instead.
    pub fn verify(&self, check_contents: bool, cancel: &Cancel) -> Result<StorePathSet> {
        let log = &self.config().log;
        log.info("reading the Nix store...");
        let mut damaged = self.forget_vanished()?;
        if check_contents {
            log.info("checking link hashes...");
            self.remove_damaged_links(cancel)?;
            log.info("checking store hashes...");
            for path in &self.all_paths()? - &damaged {
                cancel.check()?;
                // A collector may have taken it meanwhile.
                if let Err(error) = self.check_contents(&path)
                    && self.is_registered(&path)?
                {
                    log.message(Level::Error, error);
                    damaged.insert(path);
                }
            }
        }
        Ok(damaged)
    }

    /// The record of `path`, even if it is under repair.
    pub(super) fn record_of(&self, path: &StorePath) -> Result<PathInfo> {
        self.db()?.path_info(path)?.ok_or_else(|| invalid_path(self.dir(), path))
    }

    /// As [`verify_path`], even if `path` is under repair.
    pub(super) fn check_contents(&self, path: &StorePath) -> Result<()> {
        compare(self.dir(), &self.record_of(path)?, |out| nar::dump(&self.layout().path(path), out))
    }

    /// Yields the vanished paths that are still needed.
    fn forget_vanished(&self) -> Result<StorePathSet> {
        let log = &self.config().log;
        let _lock = self.lock_out_new_roots()?;
        log.info("checking path existence...");
        let mut vanished = Vec::new();
        for path in self.all_paths()? {
            if crate::fs::if_found(fs::symlink_metadata(self.layout().path(&path)))?.is_none() {
                vanished.push(self.record_of(&path)?);
            }
        }
        let mut needed = StorePathSet::new();
        for path in sort_references_first(vanished)?.into_iter().rev().map(|info| info.path) {
            let name = self.dir().print(&path);
            if self.referrers(&path)?.iter().all(|referrer| *referrer == path) {
                log.info(format_args!("path '{name}' disappeared, removing from database..."));
                self.db()?.invalidate(&[path])?;
            } else {
                log.message(
                    Level::Error,
                    format_args!("path '{name}' disappeared, but it still has valid referrers!"),
                );
                needed.insert(path);
            }
        }
        Ok(needed)
    }
}
