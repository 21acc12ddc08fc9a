//! The links in the cache, each to an output in a store. Their names are `v1-SLOT-KEY-SEAL-ACCESS`:
//!
//! - SLOT stands for one script in one store, and has one link at a time.
//! - KEY stands for the derivation and its output.
//! - SEAL is a hash of the link's target, by which one that was pointed elsewhere is known.
//! - ACCESS is `direct` or `view`.
//!
//! A name of another version belongs to no slot of ours, so it is neither used nor removed.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix_exec_base::{Context, Result};
use nix_exec_store::fs::remove_tree;
use nix_exec_store::{HashAlgo, Hasher, Store, StorePath};

use crate::program::Access;
use crate::{Goal, Script};

const VERSION: &str = "v1";

/// A hash of several texts, 130 bits of it, fit for a file's name.
pub(crate) fn digest(parts: &[&[u8]]) -> String {
    let mut hasher = Hasher::new(HashAlgo::Sha256);
    for part in parts {
        hasher.update(&(part.len() as u64).to_le_bytes());
        hasher.update(part);
    }
    hasher.finish().to_nix32()[26..].into()
}

/// A link, and what it leads to.
pub(crate) struct Entry {
    pub link: PathBuf,
    pub output: StorePath,
    pub access: Access,
}

/// The place of one script in the cache.
pub(crate) struct Slot<'a> {
    cache: &'a Path,
    store: &'a dyn Store,
    prefix: String,
}

impl<'a> Slot<'a> {
    pub fn new(cache: &'a Path, store: &'a dyn Store, script: &Script, goal: Goal) -> Self {
        let slot = digest(&[
            script.path().as_os_str().as_bytes(),
            store.dir().as_str().as_bytes(),
            store.real_dir().unwrap_or(Path::new("")).as_os_str().as_bytes(),
            &[goal as u8],
        ]);
        Self { cache, store, prefix: format!("{VERSION}-{slot}-") }
    }

    /// The entry that was made for `key`, or without one for any, if it is as it was made.
    pub fn find(&self, key: Option<&str>) -> Option<Entry> {
        self.links().find_map(|link| {
            let key = key.or(link.file_name()?.to_str()?.split('-').nth(2))?;
            let target = link.read_link().ok()?;
            let output = self.store.dir().parse(target.as_os_str().as_bytes()).ok()?;
            let mut kinds = [Access::Direct, Access::View].into_iter();
            let access = kinds.find(|&access| self.link(key, &output, access) == link)?;
            Some(Entry { link, output, access })
        })
    }

    /// Makes the entry for `key`, which keeps `output` from collection, and removes all others.
    pub fn fill(&self, key: &str, output: StorePath, access: Access) -> Result<Entry> {
        let link = self.link(key, &output, access);
        fs::create_dir_all(self.cache).at("creating the cache", self.cache)?;
        // Another run may have made the same link by now, and be about to follow it.
        let target = PathBuf::from(self.store.dir().print(&output));
        let is_right = |it: &Path| it == link && it.read_link().is_ok_and(|it| it == target);
        for other in self.links().filter(|other| !is_right(other)) {
            remove_tree(&other)?;
        }
        self.store.add_root(&output, &link)?;
        Ok(Entry { link, output, access })
    }

    /// Removes its entries.
    pub fn clear(&self) -> Result<()> {
        self.links().try_for_each(|link| remove_tree(&link))
    }

    fn link(&self, key: &str, output: &StorePath, access: Access) -> PathBuf {
        let seal = &digest(&[output.as_str().as_bytes()])[..12];
        let access = match access {
            Access::Direct => "direct",
            Access::View => "view",
        };
        self.cache.join(format!("{}{key}-{seal}-{access}", self.prefix))
    }

    fn links(&self) -> impl Iterator<Item = PathBuf> {
        let entries = fs::read_dir(self.cache).into_iter().flatten().flatten();
        let is_ours =
            |entry: &fs::DirEntry| entry.file_name().as_bytes().starts_with(self.prefix.as_bytes());
        entries.filter(is_ours).map(|entry| entry.path())
    }
}
