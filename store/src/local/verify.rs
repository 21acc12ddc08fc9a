//! Finding damage, and mending it.

use std::fs;

use super::LocalStore;
use crate::api::{Store, sort_references_first};
use crate::format::{HashAlgo, Hasher, OutputsSpec, StorePath, StorePathSet, Target};
use nix_exec_base::bail;
use nix_exec_base::{Cancel, Context, Level, Result, lock};

/// Fails unless the contents of `path` have the hash that `store` recorded.
pub fn verify_path(store: &dyn Store, path: &StorePath) -> Result<()> {
    let expected = store.require(path)?.nar_hash;
    let mut hasher = Hasher::new(HashAlgo::Sha256);
    store.write_nar(path, &mut hasher)?;
    let got = hasher.finish();
    if got != expected {
        bail!(
            "path '{}' was modified! expected hash '{expected}', got '{got}'",
            store.dir().print(path)
        );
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
            log.info("checking store hashes...");
            for path in &self.all_paths()? - &damaged {
                cancel.check()?;
                // A collector may have taken it meanwhile.
                if let Err(error) = verify_path(self, &path)
                    && self.is_valid(&path)?
                {
                    log.message(Level::Error, error);
                    damaged.insert(path);
                }
            }
        }
        Ok(damaged)
    }

    /// Yields the vanished paths that are still needed.
    fn forget_vanished(&self) -> Result<StorePathSet> {
        let log = &self.config().log;
        let _lock = self.lock_out_new_roots()?;
        log.info("checking path existence...");
        let mut vanished = Vec::new();
        for path in self.all_paths()? {
            if crate::fs::if_found(fs::symlink_metadata(self.layout().path(&path)))?.is_none() {
                vanished.push(self.require(&path)?);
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

    /// Replaces the contents of `path` from a substituter, or by building it again.
    pub fn repair(&self, path: &StorePath, cancel: &Cancel) -> Result<()> {
        let deriver = self.require(path)?.deriver;
        let derivers =
            self.valid_paths(&deriver.into_iter().chain(self.derivers(path)?).collect())?;
        lock(&self.inner.damaged).insert(path.clone());
        let remade = self.realise(&[Target::Path(path.clone())], cancel).or_else(|no_substitute| {
            let deriver = derivers.first().ok_or(no_substitute)?;
            self.realise(&[Target::Outputs(deriver.clone().into(), OutputsSpec::All)], cancel)
        });
        lock(&self.inner.damaged).remove(path);
        remade
            .and_then(|_| verify_path(self, path))
            .context(|| format!("cannot repair path '{}'", self.dir().print(path)))
    }
}
