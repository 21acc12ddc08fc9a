//! What is kept between fetches. All of it can be deleted at any time that no fetch is running.
//!
//! ```text
//! v1/facts/KEY            a small JSON record, as old as the file
//! v1/repos/KEY            a bare repository; KEY.lock guards writes to it
//! v1/checkouts/KEY/NAME   a checkout; KEY.lock guards its making
//! ```
//!
//! A `KEY` is a hash of everything that tells entries apart, the whole URL above all. A later
//! layout takes another `v` folder, so versions never read or damage each other's entries.
//!
//! Under a restriction, the keys of facts and checkouts also cover what is granted. So a hit needs the
//! same grants as the miss that filled it, whichever submodules and redirects that went through.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix_exec_base::Context;
use nix_exec_base::gate::Gate;
use nix_exec_store::Hash;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Fetcher, Result};

#[derive(Clone, Debug)]
pub(crate) struct Cache {
    folder: PathBuf,
    gate: Gate,
}

/// The name of an entry.
#[derive(Clone, Debug)]
pub(crate) struct Key(String);

impl Key {
    pub fn new(parts: impl Serialize) -> Self {
        let text = serde_json::to_vec(&parts).expect("a key holds no map");
        Self(Hash::sha256(text).to_nix32())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Cache {
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.join("v1"), gate: Gate::default() }
    }

    /// The same cache, with only those facts and checkouts that were made under this gate's scope.
    pub fn behind(&self, gate: Gate) -> Self {
        Self { folder: self.folder.clone(), gate }
    }

    fn entry(&self, kind: &str, key: &Key) -> PathBuf {
        let scoped = self.gate.scope().map(|scope| Key::new((&key.0, scope)));
        self.folder.join(kind).join(&scoped.as_ref().unwrap_or(key).0)
    }

    pub fn repository(&self, key: &Key) -> PathBuf {
        self.folder.join("repos").join(&key.0)
    }

    pub fn checkout(&self, key: &Key) -> PathBuf {
        self.entry("checkouts", key)
    }

    /// A record of any age. One that cannot be read counts as missing.
    pub fn recall<T: DeserializeOwned>(&self, key: &Key) -> Option<T> {
        serde_json::from_slice(&fs::read(self.entry("facts", key)).ok()?).ok()
    }

    pub fn is_fresh(&self, key: &Key, lifetime: Duration) -> bool {
        let written = fs::metadata(self.entry("facts", key)).and_then(|it| it.modified());
        written.is_ok_and(|time| time.elapsed().is_ok_and(|age| age < lifetime))
    }

    /// Writes a record atomically. Failing to, on a read-only disk say, only costs time later.
    pub fn remember(&self, key: &Key, fact: &impl Serialize) {
        let folder = self.folder.join("facts");
        let _ = fs::create_dir_all(&folder).and_then(|()| {
            let mut file = tempfile::NamedTempFile::new_in(&folder)?;
            file.write_all(&serde_json::to_vec(fact)?)?;
            Ok(file.persist(self.entry("facts", key))?)
        });
    }
}

/// Lets a record hold a [`Hash`], with `#[serde(with = "sri")]`.
pub(crate) mod sri {
    use nix_exec_store::Hash;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(hash: &Hash, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&hash.to_sri())
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Hash, D::Error> {
        Hash::parse(&String::deserialize(deserializer)?, None).map_err(serde::de::Error::custom)
    }
}

/// Waits for the right to write `entry`. It ends with the file, and so with a killed process.
pub(crate) fn lock(fetcher: &Fetcher, entry: &Path) -> Result<File> {
    let path = entry.with_extension("lock");
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder).at("creating the cache folder", folder)?;
    }
    let file = File::options().append(true).create(true).open(&path).at("opening", &path)?;
    let mut progress =
        fetcher.progress(format!("waiting for another fetch into '{}'", entry.display()));
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(error).at("locking", &path),
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
        }
        progress.advance(0)?;
    }
}

/// Makes `entry` all at once: `make` fills a path beside it, which is then renamed. The caller
/// holds the [`lock`], so whatever lies at that path was left by a killed process.
pub(crate) fn publish(entry: &Path, make: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    let partial = entry.with_extension("partial");
    nix_exec_store::fs::remove_tree(&partial)?;
    make(&partial).and_then(|()| fs::rename(&partial, entry).at("creating", entry)).inspect_err(
        |_| {
            let _ = nix_exec_store::fs::remove_tree(&partial);
        },
    )
}
