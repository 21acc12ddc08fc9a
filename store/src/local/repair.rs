//! Mending damage.
//!
//! A damaged path keeps its record, and with it its references, but this process takes it to be
//! invalid. So it is added, fetched or built like any path that is missing, and the new files then
//! take the place of the old in one step. A sound path is never replaced.

use super::{LocalStore, PathLocks};
use crate::api::Store;
use crate::format::{DerivingPath, StorePath, StorePathSet, Target};
use crate::fs::canonicalise;
use nix_exec_base::{Cancel, Context, Level, Result, lock};

/// What has been found out about the contents of valid paths.
#[derive(Default)]
pub(super) struct Condition {
    pub damaged: StorePathSet,
    sound: StorePathSet,
}

impl LocalStore {
    pub(super) fn is_damaged(&self, path: &StorePath) -> bool {
        lock(&self.inner.condition).damaged.contains(path)
    }

    /// Drops those known to be damaged. Under the setting `repair` each is hashed once to find out.
    pub(super) fn without_damaged(&self, mut paths: StorePathSet) -> Result<StorePathSet> {
        paths.retain(|path| !self.is_damaged(path));
        if self.config().settings.repair()? {
            paths.retain(|path| self.is_sound(path));
        }
        Ok(paths)
    }

    fn is_sound(&self, path: &StorePath) -> bool {
        if lock(&self.inner.condition).sound.contains(path) {
            return true;
        }
        let is_sound = self.check_contents(path).is_ok();
        let Condition { damaged, sound } = &mut *lock(&self.inner.condition);
        if is_sound {
            sound.insert(path.clone());
        } else if damaged.insert(path.clone()) {
            let text = format!("found corrupted or missing path '{}'", self.dir().print(path));
            self.config().log.message(Level::Error, text);
        }
        is_sound
    }

    /// Mends the closure of `roots`, apart from what is in `seen`. It needs the setting `repair`.
    pub(crate) fn repair_closure(
        &self,
        mut roots: Vec<StorePath>,
        seen: &mut StorePathSet,
        cancel: &Cancel,
    ) -> Result<()> {
        while let Some(path) = roots.pop() {
            cancel.check()?;
            if seen.insert(path.clone()) {
                if !self.is_valid(&path)? {
                    self.repair(&path, cancel)?;
                }
                roots.extend(self.record_of(&path)?.references);
            }
        }
        Ok(())
    }

    /// Replaces the contents of `path`, if they are damaged, from a substituter or by building it again.
    pub fn repair(&self, path: &StorePath, cancel: &Cancel) -> Result<()> {
        self.check_writable()?;
        self.add_temp_roots(&[path.clone()].into())?;
        let deriver = self.record_of(path)?.deriver;
        if self.check_contents(path).is_ok() {
            lock(&self.inner.condition).damaged.remove(path);
            // Modes and dates are not part of the hash.
            let place = self.layout().path(path);
            return PathLocks::acquire(std::slice::from_ref(&place))
                .and_then(|_lock| canonicalise(&place));
        }
        lock(&self.inner.condition).damaged.insert(path.clone());
        let remade = self.realise(&[Target::Path(path.clone())], cancel).or_else(|no_substitute| {
            let output = self.as_output(path, deriver)?.ok_or(no_substitute)?;
            self.realise(&[output.into()], cancel)
        });
        lock(&self.inner.condition).damaged.remove(path);
        remade
            .and_then(|_| self.check_contents(path))
            .context(|| format!("cannot repair path '{}'", self.dir().print(path)))?;
        self.remove_unshared_links()
    }

    /// `path` as the output of some valid derivation.
    fn as_output(
        &self,
        path: &StorePath,
        deriver: Option<StorePath>,
    ) -> Result<Option<DerivingPath>> {
        let candidates = deriver.into_iter().chain(self.derivers(path)?).collect();
        self.add_temp_roots(&candidates)?;
        for derivation in self.valid_paths(&candidates)? {
            let mut outputs = self.derivation_outputs(&derivation)?.into_iter();
            if let Some((name, _)) = outputs.find(|(_, output)| output.as_ref() == Some(path)) {
                return Ok(Some(DerivingPath::from(derivation).output(name)));
            }
        }
        Ok(None)
    }
}
