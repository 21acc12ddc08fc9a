//! Collecting, verifying and optimising, which a store on this machine does itself and a daemon on request.

use std::path::PathBuf;

use crate::format::{StorePath, StorePathSet};
use nix_exec_base::{Cancel, Result};

/// A reason to keep a path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Root {
    /// A link, a file under `/proc`, or `{temp:PID}`.
    pub holder: PathBuf,
    /// The path that it keeps.
    pub path: StorePath,
}

/// What a collection removed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Freed {
    /// How many entries of the store.
    pub paths: usize,
    /// The size of their files.
    pub bytes: u64,
}

/// What [`Upkeep::verify`] does beyond seeing that every valid path is there.
#[derive(Clone, Copy, Debug)]
pub struct Verification {
    /// It hashes them.
    pub check_contents: bool,
    /// It fetches or builds the damaged ones again.
    pub repair: bool,
}

/// A store that can be looked after from here.
pub trait Upkeep {
    /// Every root.
    fn all_roots(&self, cancel: &Cancel) -> Result<Vec<Root>>;

    /// What a collection would keep.
    fn live_paths(&self, cancel: &Cancel) -> Result<StorePathSet>;

    /// What a collection would remove.
    fn dead_paths(&self, cancel: &Cancel) -> Result<StorePathSet>;

    /// Removes what no root keeps, until `max_bytes` are freed.
    fn collect(&self, max_bytes: u64, cancel: &Cancel) -> Result<Freed>;

    /// Removes `paths`, unless something keeps them. With `ignore_links` a link does not.
    fn delete(&self, paths: &StorePathSet, ignore_links: bool, cancel: &Cancel) -> Result<Freed>;

    /// Logs what is wrong with the store, and says whether it is sound by now.
    fn verify(&self, how: Verification, cancel: &Cancel) -> Result<bool>;

    /// Makes hard links of equal files, and logs what that saved.
    fn optimise(&self, cancel: &Cancel) -> Result<()>;
}
