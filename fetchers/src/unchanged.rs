//! Spares copying local files to the store again while they have not changed.

use nix_exec_store::{Hash, Stamp, Store};
use serde::{Deserialize, Serialize};

use crate::cache::{Key, sri};
use crate::{Fetched, Fetcher, Result};

#[derive(Serialize, Deserialize)]
struct Copied {
    #[serde(with = "sri")]
    stamp: Hash,
    #[serde(with = "sri")]
    nar_hash: Hash,
}

impl Fetcher {
    /// The hash that `copy` gives. It is not called if it last ran for `key` on files with this
    /// `stamp`, and the store still has its tree.
    pub(crate) fn copy_if_changed(
        &self,
        (store, name): (&dyn Store, &str),
        key: &Key,
        stamp: Stamp,
        copy: impl FnOnce() -> Result<Hash>,
    ) -> Result<Hash> {
        let Some(stamp) = stamp.finish() else { return copy() };
        if let Some(known) = self.cache.recall::<Copied>(key).filter(|known| known.stamp == stamp)
            && Fetched::find(store, name, known.nar_hash)?.is_some()
        {
            return Ok(known.nar_hash);
        }
        copy().inspect(|&nar_hash| self.cache.remember(key, &Copied { stamp, nar_hash }))
    }
}
