//! Lets the tools look at the machine in sight of the recorder.

use std::convert::Infallible;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use nix_exec_base::links::resolve_path;
use nix_exec_store::nar::FileType;

use crate::world::{Link, Machine};

/// See [`Session::surroundings`](super::Session::surroundings).
#[derive(Clone, Copy)]
pub struct Surroundings<'a>(pub(super) &'a dyn Machine);

impl Surroundings<'_> {
    /// Returns the value of an environment variable.
    pub fn variable(self, name: &str) -> Option<OsString> {
        self.0.variable(name.as_ref())
    }

    /// Returns the user's home folder.
    pub fn home(self) -> Option<PathBuf> {
        self.0.home()
    }

    /// Whether `path` leads to a regular file.
    pub fn is_file(self, path: &Path) -> bool {
        self.0.file_type(path, Link::Follow).is_ok_and(|kind| kind == FileType::Regular)
    }

    /// Returns the contents of a file.
    pub fn read(self, path: &Path) -> Option<Vec<u8>> {
        self.0.read(path, Link::Follow, u64::MAX).ok()
    }

    /// Returns an absolute `path` without its links.
    pub fn real_path(self, path: &Path) -> Option<PathBuf> {
        let read_link = |step: &Path| Ok::<_, Infallible>(self.0.read_link(step).ok());
        let Ok(real) = resolve_path(path, Link::Follow, read_link);
        real
    }
}
