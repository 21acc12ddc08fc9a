//! Building into a cache. Builders do the work, for a local store that lasts as long as the request.

use std::sync::Arc;

use super::BinaryCache;
use crate::api::{Store, copy_closure};
use crate::backend::open::local_store;
use crate::format::Target;
use crate::fs::remove_tree;
use crate::local::Layout;
use nix_exec_base::{Cancel, Config, Result};

impl BinaryCache {
    pub(super) fn build(&self, targets: &[Target], cancel: &Cancel) -> Result<()> {
        let mut config = Config::clone(&self.config);
        let settings = &mut config.settings;
        settings.set("max-jobs", "0");
        if !settings.substitute()? {
            settings.set("substitute", "true");
            settings.set("substituters", "");
        }
        settings.set(
            "extra-substituters",
            &format!("{}?trusted=true&priority=-1", self.url.replace(' ', "%20")),
        );

        let root = tempfile::tempdir()?;
        let store = local_store(
            self.uri(),
            Layout::below(root.path(), self.dir.clone()),
            &Arc::new(config),
        );
        if store.hooks()?.builders.is_none() {
            return Err(self.unsupported("build derivations without '--builders'"));
        }
        let itself = Self::new(&self.uri, self.dir.clone(), &self.config)?;
        let store = store.with_eval_store(Arc::new(itself));
        let built = store.realise(targets, cancel);
        // What was built before a failure is worth keeping too.
        let kept = store
            .all_paths()
            .and_then(|all| copy_closure(&store, self, &all, &self.config.log, cancel));
        drop(store);
        built.and(kept).and(remove_tree(root.path()))
    }
}
