//! Looking at each file that the index names. In a large working tree this is most of a scan, so
//! it takes one system call for a file and uses every processor.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bstr::{BStr, ByteSlice};
use nix_exec_base::{Context, threads};
use nix_exec_store::wire::MAX_PATH;
use rustix::fs::{AtFlags, CWD, Mode, OFlags, Stat, openat, statat};
use rustix::io::Errno;

use super::export::check_name;
use crate::Result;

/// Fewer files are not worth a thread.
const BATCH: usize = 1000;

/// What lies at the path of each entry of `index`.
pub(super) fn statuses(root: &Path, index: &gix::index::State) -> Result<Vec<Vec<Option<Stat>>>> {
    let batches = Vec::from_iter(index.entries().chunks(BATCH));
    threads::try_map(&batches, threads::processors(), |batch| {
        let mut finder = Finder::new(root)?;
        let find = |entry: &gix::index::Entry| {
            let is_folder = entry.mode.is_sparse() || entry.mode.is_submodule();
            if is_folder { Ok(None) } else { finder.find(entry.path(index)) }
        };
        batch.iter().map(find).collect()
    })
}

/// Keeps the folders above the last file open, since the next one is likely to be near.
pub(super) struct Finder<'a> {
    root: &'a Path,
    top: OwnedFd,
    /// From the top down. `None` is one that is gone, or has become a file or a symlink.
    folders: Vec<(&'a [u8], Option<OwnedFd>)>,
}

const FOLDER: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

impl<'a> Finder<'a> {
    pub fn new(root: &'a Path) -> Result<Self> {
        let top = openat(CWD, root, FOLDER, Mode::empty()).at("reading", root)?;
        Ok(Self { root, top, folders: Vec::new() })
    }

    /// What lies at a tracked path. A file that cannot be looked at is an error, not a deleted one.
    pub fn find(&mut self, path: &'a BStr) -> Result<Option<Stat>> {
        // The file is read by its whole path.
        if self.root.as_os_str().len() + 1 + path.len() >= MAX_PATH {
            return Err(Errno::NAMETOOLONG).at("reading", &self.root.join(OsStr::from_bytes(path)));
        }
        let mut parts = path.split(|&byte| byte == b'/');
        let name = parts.next_back().unwrap_or_default();
        check_name(name.as_bstr())?;
        let mut depth = 0;
        for part in parts {
            if self.folders.get(depth).is_none_or(|(open, _)| *open != part) {
                check_name(part.as_bstr())?;
                self.folders.truncate(depth);
                let flags = FOLDER | OFlags::NOFOLLOW;
                let opened =
                    self.within(path, |above| openat(above, part, flags, Mode::empty()))?;
                self.folders.push((part, opened));
            }
            depth += 1;
        }
        self.folders.truncate(depth);
        self.within(path, |folder| statat(folder, name, AtFlags::SYMLINK_NOFOLLOW))
    }

    /// Does something in the innermost folder. `None` if that or what it looks for is not there.
    fn within<T>(
        &self,
        path: &[u8],
        call: impl FnOnce(&OwnedFd) -> rustix::io::Result<T>,
    ) -> Result<Option<T>> {
        match self.folders.last().map_or(Some(&self.top), |(_, open)| open.as_ref()).map(call) {
            None | Some(Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP)) => Ok(None),
            Some(Ok(found)) => Ok(Some(found)),
            Some(Err(error)) => Err(error).at("reading", &self.root.join(OsStr::from_bytes(path))),
        }
    }
}
