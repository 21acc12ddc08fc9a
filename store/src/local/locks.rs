//! Nix's file locks. The kernel releases them however a process ends.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::fs::{if_found, remove_tree};
use nix_exec_base::{Context, Result};

pub(super) fn open_lock_file(path: &Path) -> Result<File> {
    let mut options = File::options();
    options
        .read(true)
        .append(true)
        .create(true)
        .mode(0o600)
        .open(path)
        .at("opening lock file", path)
}

/// Whether an attempt to lock succeeded.
pub(super) fn acquired(attempt: Result<(), TryLockError>) -> io::Result<bool> {
    match attempt {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

/// Removes a file whose lock is held. Whoever opened it meanwhile must start over: we see that it
/// has no name, and Nix that it is not empty.
pub(super) fn retire(path: &Path, mut file: &File) {
    if fs::remove_file(path).is_ok() {
        let _ = file.write(b"d");
    }
}

/// The right to create some store paths: a lock on `PATH.lock` for each.
#[derive(Default)]
pub(crate) struct PathLocks(Vec<(PathBuf, File)>);

impl PathLocks {
    /// Takes all the locks, or none and names one that is busy.
    pub fn try_acquire(paths: &[PathBuf]) -> Result<Result<Self, PathBuf>> {
        let mut locks = Self::default();
        for path in paths {
            let mut path = path.clone();
            path.as_mut_os_string().push(".lock");
            loop {
                let file = open_lock_file(&path)?;
                if !acquired(file.try_lock()).at("locking", &path)? {
                    return Ok(Err(path));
                }
                if file.metadata().at("locking", &path)?.nlink() > 0 {
                    break locks.0.push((path, file));
                }
            }
        }
        Ok(Ok(locks))
    }

    /// Waits for all the locks. It holds none while it waits, so it cannot deadlock.
    pub fn acquire(paths: &[PathBuf]) -> Result<Self> {
        loop {
            match Self::try_acquire(paths)? {
                Ok(locks) => return Ok(locks),
                Err(busy) => {
                    if_found(File::open(&busy).and_then(|file| file.lock()))
                        .at("locking", &busy)?;
                }
            }
        }
    }

    /// A process that inherits these holds the locks too.
    pub fn descriptors(&self) -> Vec<RawFd> {
        self.0.iter().map(|(_, file)| file.as_raw_fd()).collect()
    }
}

impl Drop for PathLocks {
    fn drop(&mut self) {
        self.0.iter().for_each(|(path, file)| retire(path, file));
    }
}

/// A private folder in the store, where things are made and then renamed into place.
/// Collectors leave it alone while it is locked, and remove it if its owner was killed.
pub(crate) struct Scratch {
    path: PathBuf,
    _lock: File,
}

impl Scratch {
    pub const PREFIX: &str = "tmp-";

    pub fn new(store: &Path) -> Result<Self> {
        let attempt = || {
            let private = fs::Permissions::from_mode(0o700);
            let path = tempfile::Builder::new()
                .prefix(Self::PREFIX)
                .permissions(private)
                .tempdir_in(store)?
                .keep();
            // A collector may get in before the lock does.
            let Some(lock) = if_found(File::open(&path))? else { return Ok(None) };
            let ours = acquired(lock.try_lock())? && path.exists();
            Ok::<_, io::Error>(ours.then(|| Self { path, _lock: lock }))
        };
        loop {
            if let Some(scratch) = attempt().at("creating a folder in", store)? {
                return Ok(scratch);
            }
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // What cannot be removed now is garbage for the collector.
        let _ = remove_tree(&self.path);
    }
}
