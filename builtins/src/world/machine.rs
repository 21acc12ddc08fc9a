//! The operating system, as far as evaluation looks at it.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use nix_exec_store::nar::FileType;
use rustix::buffer::spare_capacity;
use rustix::fs::{Mode, OFlags};

use super::Link;

/// The names in a folder, each with its type.
pub(crate) type Listing = Vec<(Vec<u8>, FileType)>;

/// Files by their real paths, and variables.
pub(crate) trait Machine {
    /// Up to `limit` bytes of a file. If it is a link that is to be kept, the error is `ELOOP`.
    fn read(&self, path: &Path, last: Link, limit: u64) -> io::Result<Vec<u8>>;
    fn open(&self, path: &Path) -> io::Result<Box<dyn Read>>;
    fn file_type(&self, path: &Path, last: Link) -> io::Result<FileType>;
    fn read_dir(&self, path: &Path) -> io::Result<Listing>;
    fn read_link(&self, path: &Path) -> io::Result<PathBuf>;
    fn variable(&self, name: &OsStr) -> Option<OsString>;
    fn working_folder(&self) -> io::Result<PathBuf>;
    fn home(&self) -> Option<PathBuf>;
}

/// The one that we run on.
pub(crate) struct ThisMachine;

impl Machine for ThisMachine {
    fn read(&self, path: &Path, last: Link, limit: u64) -> io::Result<Vec<u8>> {
        let file = open(path, last)?;
        read_whole(&file, &file.metadata()?, limit)
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn Read>> {
        Ok(Box::new(File::open(path)?))
    }

    fn file_type(&self, path: &Path, last: Link) -> io::Result<FileType> {
        let status = if last == Link::Keep { path.symlink_metadata() } else { path.metadata() };
        Ok(status?.file_type().into())
    }

    fn read_dir(&self, path: &Path) -> io::Result<Listing> {
        let named = |entry: std::fs::DirEntry| {
            Ok((entry.file_name().into_vec(), entry.file_type()?.into()))
        };
        path.read_dir()?.map(|entry| named(entry?)).collect()
    }

    fn read_link(&self, path: &Path) -> io::Result<PathBuf> {
        path.read_link()
    }

    /// The C library would take `A=B` for the variable `A`, if its value began with `B=`.
    fn variable(&self, name: &OsStr) -> Option<OsString> {
        std::env::var_os(name).filter(|_| !name.as_bytes().contains(&b'='))
    }

    fn working_folder(&self) -> io::Result<PathBuf> {
        std::env::current_dir()
    }

    fn home(&self) -> Option<PathBuf> {
        std::env::home_dir()
    }
}

pub(super) fn open(path: &Path, last: Link) -> io::Result<File> {
    let follow = if last == Link::Keep { OFlags::NOFOLLOW } else { OFlags::empty() };
    Ok(rustix::fs::open(path, OFlags::RDONLY | OFlags::CLOEXEC | follow, Mode::empty())?.into())
}

/// Reads a file that was just opened, with one system call if it is as long as `status` says.
pub(super) fn read_whole(file: &File, status: &Metadata, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if status.is_file() && (1..limit).contains(&status.len()) {
        bytes.try_reserve_exact(status.len() as usize + 1)?;
        if rustix::io::read(file, spare_capacity(&mut bytes))? as u64 == status.len() {
            return Ok(bytes);
        }
    }
    file.take(limit).read_to_end(&mut bytes).and(Ok(bytes))
}
