//! Telling that local files are as they were when they were last copied, without reading them.

use std::time::{Duration, SystemTime};

use nix_exec_store::{Hash, HashAlgo, Hasher, Store};
use rustix::fs::Stat;
use serde::{Deserialize, Serialize};

use crate::cache::{Key, sri};
use crate::{Fetched, Fetcher, Result};

/// How far a file's time may lag behind the clock; and on a file system that keeps only seconds.
const TICK: Duration = Duration::from_millis(20);
const COARSE_TICK: Duration = Duration::from_secs(2);

/// A hash of the names, identities and times of some files.
pub(crate) struct Stamp {
    hasher: Hasher,
    begun: Duration,
    /// A file was changed so lately that another change might leave its times as they are.
    is_racy: bool,
}

#[derive(Serialize, Deserialize)]
struct Copied {
    #[serde(with = "sri")]
    stamp: Hash,
    #[serde(with = "sri")]
    nar_hash: Hash,
}

impl Stamp {
    /// It must be made before the files are looked at.
    pub fn new() -> Self {
        let begun = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { hasher: Hasher::new(HashAlgo::Sha256), begun, is_racy: false }
    }

    /// Anything else that the copy depends on.
    pub fn add_bytes(&mut self, bytes: &[u8]) {
        self.hasher.update(&bytes.len().to_le_bytes());
        self.hasher.update(bytes);
    }

    pub fn add_file(&mut self, name: &[u8], status: &Stat) {
        let changed = Duration::new(status.st_ctime.max(0) as u64, status.st_ctime_nsec as u32);
        let tick = if status.st_ctime_nsec == 0 { COARSE_TICK } else { TICK };
        self.is_racy |= changed.saturating_add(tick) > self.begun;
        let numbers: [i128; 5] = [
            status.st_ino.into(),
            status.st_mode.into(),
            status.st_size.into(),
            status.st_mtime.into(),
            changed.as_nanos() as i128,
        ];
        self.add_bytes(name);
        self.hasher.update(numbers.map(|number| (number as u64).to_le_bytes()).as_flattened());
    }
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
        let (is_racy, stamp) = (stamp.is_racy, stamp.hasher.finish());
        if let Some(known) = self.cache.recall::<Copied>(key).filter(|it| it.stamp == stamp)
            && Fetched::find(store, name, known.nar_hash)?.is_some()
        {
            return Ok(known.nar_hash);
        }
        let nar_hash = copy()?;
        if !is_racy {
            self.cache.remember(key, &Copied { stamp, nar_hash });
        }
        Ok(nar_hash)
    }
}
