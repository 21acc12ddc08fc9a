//! Creates an entry under a temporary name, beside the one whose place it is to take.
//!
//! The crate `tempfile` makes each path absolute. That fails where the working directory can be used
//! but not reached, as after `sudo -u` in a private home.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::directory_of;

/// A temporary name. Dropping it removes the entry, unless that is a directory.
pub(super) struct HiddenName {
    path: PathBuf,
    is_kept: bool,
}

impl HiddenName {
    /// Has `make` create an entry under a new name in the directory of `place`.
    pub fn create<T>(
        place: &Path,
        mut make: impl FnMut(&Path) -> io::Result<T>,
    ) -> io::Result<(Self, T)> {
        loop {
            let path = directory_of(place).join(format!(".nix-exec-{:016x}", fastrand::u64(..)));
            match make(&path) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                made => return made.map(|made| (Self { path, is_kept: false }, made)),
            }
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn rename_to(mut self, place: &Path) -> io::Result<()> {
        std::fs::rename(&self.path, place)?;
        self.is_kept = true;
        Ok(())
    }

    /// Leaves the entry to the caller, and returns its name within its directory.
    pub fn keep(mut self) -> OsString {
        self.is_kept = true;
        self.path.file_name().unwrap_or_default().to_owned()
    }
}

impl Drop for HiddenName {
    fn drop(&mut self) {
        if !self.is_kept {
            _ = std::fs::remove_file(&self.path);
        }
    }
}
