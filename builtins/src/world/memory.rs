//! A machine in memory, for tests.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix_exec_store::nar::FileType;
use rustix::io::Errno;

use super::{Link, Listing, Machine};

/// Absolute paths with their contents. `-> TARGET` makes a link, and `$NAME` a variable. A folder
/// is whatever has something in it.
pub(crate) struct Memory(pub BTreeMap<&'static str, &'static str>);

impl Memory {
    fn entry(&self, path: &Path) -> Option<&'static str> {
        self.0.get(path.to_str()?).copied()
    }

    /// `path` without its links.
    fn resolve(&self, path: &Path, last: Link) -> PathBuf {
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
            return path.into();
        };
        let parent = self.resolve(parent, Link::Follow);
        match self.entry(&parent.join(name)).and_then(|text| text.strip_prefix("-> ")) {
            Some(target) if last == Link::Follow => self.resolve(&parent.join(target), last),
            _ => parent.join(name),
        }
    }
}

impl Machine for Memory {
    fn read(&self, path: &Path, last: Link, _: u64) -> io::Result<Vec<u8>> {
        match self.file_type(path, last)? {
            FileType::Directory => Err(Errno::ISDIR.into()),
            FileType::Symlink => Err(Errno::LOOP.into()),
            _ => Ok(self.entry(&self.resolve(path, last)).unwrap_or_default().into()),
        }
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn Read>> {
        Ok(Box::new(io::Cursor::new(self.read(path, Link::Follow, u64::MAX)?)))
    }

    fn file_type(&self, path: &Path, last: Link) -> io::Result<FileType> {
        let path = self.resolve(path, last);
        match self.entry(&path) {
            Some(text) if text.starts_with("-> ") => Ok(FileType::Symlink),
            Some(_) => Ok(FileType::Regular),
            None if self.0.keys().any(|it| Path::new(it).starts_with(&path)) => {
                Ok(FileType::Directory)
            }
            None => Err(Errno::NOENT.into()),
        }
    }

    fn read_dir(&self, path: &Path) -> io::Result<Listing> {
        let path = self.resolve(path, Link::Follow);
        let names =
            self.0.keys().filter_map(|it| Path::new(it).strip_prefix(&path).ok()?.iter().next());
        names
            .map(|name| Ok((name.as_bytes().into(), self.file_type(&path.join(name), Link::Keep)?)))
            .collect()
    }

    fn read_link(&self, path: &Path) -> io::Result<PathBuf> {
        let target =
            self.entry(&self.resolve(path, Link::Keep)).and_then(|it| it.strip_prefix("-> "));
        Ok(target.ok_or(Errno::INVAL)?.into())
    }

    fn variable(&self, name: &OsStr) -> Option<OsString> {
        self.entry(format!("${}", name.display()).as_ref()).map(OsString::from)
    }

    fn working_folder(&self) -> io::Result<PathBuf> {
        Ok("/work".into())
    }

    fn home(&self) -> Option<PathBuf> {
        self.variable("HOME".as_ref()).map(PathBuf::from)
    }
}
