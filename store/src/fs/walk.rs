//! The one way to go through a tree of files.
//!
//! Each system call names one entry of an open folder, so no path is too long. Only the innermost
//! few folders stay open, and the others are found again through `..`. Nothing recurses, and no
//! link in the tree is followed.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, RawDir, Stat, fstat, openat};

use nix_exec_base::{Context, Result};

/// At least two, so that `..` is looked up only in a folder that has proved to be searchable.
const OPEN_FOLDERS: usize = 3;

const FOLDER: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);

/// Points at one entry of a tree, which need not exist yet.
pub struct Cursor {
    path: Vec<u8>,
    /// The folder that the root is looked up in, if not the current one.
    base: Option<OwnedFd>,
    /// Where in `path` the root's name starts, and then the name in each folder entered.
    starts: Vec<usize>,
    /// The outer folders, by what they were when they were closed.
    closed: Vec<(u64, u64)>,
    open: VecDeque<OwnedFd>,
}

impl Cursor {
    pub fn new(root: &Path) -> io::Result<Self> {
        let path = root.as_os_str().as_bytes().to_vec();
        let (mut base, mut start) = (None::<OwnedFd>, 0);
        // Even the way to the root may have to be taken in pieces.
        while let Some(piece) = path[start..].get(..libc::PATH_MAX as usize)
            && let Some(slash) = piece[..piece.len() - 1].iter().rposition(|&byte| byte == b'/')
        {
            let from = base.as_ref().map_or(CWD, AsFd::as_fd);
            base = Some(openat(from, &piece[..=slash], FOLDER | OFlags::PATH, Mode::empty())?);
            start += slash + path[start + slash..].iter().take_while(|&&it| it == b'/').count();
        }
        Ok(Self { path, base, starts: vec![start], closed: Vec::new(), open: VecDeque::new() })
    }

    /// For messages and filters: it may be too long for the kernel.
    pub fn path(&self) -> &Path {
        OsStr::from_bytes(&self.path).as_ref()
    }

    /// How many folders have been entered and not left.
    pub fn depth(&self) -> usize {
        self.starts.len() - 1
    }

    /// The folder in which [`name`](Self::name) means the entry.
    pub fn folder(&self) -> BorrowedFd<'_> {
        self.open.back().or(self.base.as_ref()).map_or(CWD, AsFd::as_fd)
    }

    pub fn name(&self) -> &OsStr {
        OsStr::from_bytes(&self.path[self.starts[self.depth()]..])
    }

    pub fn status(&self) -> io::Result<Stat> {
        Ok(rustix::fs::statat(self.folder(), self.name(), AtFlags::SYMLINK_NOFOLLOW)?)
    }

    /// Opens the entry for reading. It does not wait, should that turn out to be a pipe.
    pub fn open(&self) -> io::Result<File> {
        let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        Ok(openat(self.folder(), self.name(), flags, Mode::empty())?.into())
    }

    pub fn read_link(&self) -> io::Result<PathBuf> {
        let target = rustix::fs::readlinkat(self.folder(), self.name(), Vec::new())?;
        Ok(OsString::from_vec(target.into_bytes()).into())
    }

    /// The entry must not be a link.
    pub fn set_mode(&self, mode: u32) -> io::Result<()> {
        let mode = Mode::from_raw_mode(mode);
        Ok(rustix::fs::chmodat(self.folder(), self.name(), mode, AtFlags::empty())?)
    }

    /// Goes into the entry. [`select`](Self::select) or [`leave`](Self::leave) comes next.
    pub fn enter(&mut self) -> io::Result<()> {
        if self.open.len() == OPEN_FOLDERS {
            self.closed.push(identity(&self.open[0])?);
            self.open.pop_front();
        }
        let folder = openat(self.folder(), self.name(), FOLDER | OFlags::NOFOLLOW, Mode::empty())?;
        self.open.push_back(folder);
        if self.path.last() != Some(&b'/') {
            self.path.push(b'/');
        }
        self.starts.push(self.path.len());
        Ok(())
    }

    /// Points at `name` in the folder entered last.
    pub fn select(&mut self, name: &[u8]) {
        self.path.truncate(self.starts[self.depth()]);
        self.path.extend_from_slice(name);
    }

    /// Points at the folder entered last. After an error the cursor is of no further use.
    pub fn leave(&mut self) -> io::Result<()> {
        if self.open.len() == 1
            && let Some(&expected) = self.closed.last()
        {
            let parent = openat(self.folder(), c"..", FOLDER, Mode::empty())?;
            if identity(&parent)? != expected {
                return Err(io::Error::other("it was moved meanwhile"));
            }
            self.closed.pop();
            self.open.push_front(parent);
        }
        self.open.pop_back();
        self.path.truncate((self.starts[self.depth()] - 1).max(1));
        self.starts.pop();
        Ok(())
    }
}

fn identity(folder: &OwnedFd) -> io::Result<(u64, u64)> {
    let status = fstat(folder)?;
    Ok((status.st_dev, status.st_ino))
}

/// What a [`Walk`] has come to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Visit {
    /// An entry. The walk passes over a folder unless told to [`enter`](Walk::enter) it.
    Entry(FileType),
    /// A folder that was entered, after all its entries.
    Left,
}

/// Moves a [`Cursor`] to a root and then to what is below it, depth first and in order of names.
pub struct Walk {
    pub at: Cursor,
    root: Option<FileType>,
    /// For each folder entered, the entries still to come, with the next one last.
    pending: Vec<Vec<(Vec<u8>, FileType)>>,
}

impl Walk {
    pub fn new(root: &Path) -> io::Result<Self> {
        let at = Cursor::new(root)?;
        let root = Some(FileType::from_raw_mode(at.status()?.st_mode));
        Ok(Self { at, root, pending: Vec::new() })
    }

    /// After an error the walk cannot go on.
    pub fn advance(&mut self) -> Result<Option<Visit>> {
        let Some(entries) = self.pending.last_mut() else {
            return Ok(self.root.take().map(Visit::Entry));
        };
        let Some((name, mut kind)) = entries.pop() else {
            self.pending.pop();
            self.at.leave().at("going up from", self.at.path())?;
            return Ok(Some(Visit::Left));
        };
        self.at.select(&name);
        // Some file systems list no types.
        if kind == FileType::Unknown {
            kind = self.at.status().map_or(kind, |status| FileType::from_raw_mode(status.st_mode));
        }
        Ok(Some(Visit::Entry(kind)))
    }

    /// Makes the entries of this folder come next. After an error the walk can go on without them.
    pub fn enter(&mut self) -> io::Result<()> {
        self.at.enter()?;
        let entries = list(self.at.folder()).or_else(|error| self.at.leave().and(Err(error)))?;
        self.pending.push(entries);
        Ok(())
    }
}

fn list(folder: BorrowedFd<'_>) -> io::Result<Vec<(Vec<u8>, FileType)>> {
    let mut buffer = [MaybeUninit::uninit(); 16 * 1024];
    let (mut listing, mut entries) = (RawDir::new(folder, &mut buffer), Vec::new());
    while let Some(entry) = listing.next().transpose()? {
        let name = entry.file_name().to_bytes();
        if !matches!(name, b"." | b"..") {
            entries.push((name.to_vec(), entry.file_type()));
        }
    }
    entries.sort_unstable_by(|a, b| b.0.cmp(&a.0));
    Ok(entries)
}

/// Shows `visit` everything in the tree at `root`, a folder before it is listed.
pub(crate) fn for_each(
    root: &Path,
    mut visit: impl FnMut(&Cursor, FileType) -> Result<()>,
) -> Result<()> {
    let mut walk = Walk::new(root).at("reading", root)?;
    while let Some(next) = walk.advance()? {
        let Visit::Entry(kind) = next else { continue };
        visit(&walk.at, kind)?;
        if kind == FileType::Directory {
            walk.enter().at("listing", walk.at.path())?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_walk_does_not_follow_a_folder_out_of_its_tree() {
        let top = tempfile::tempdir().unwrap();
        let root = top.path().join("root");
        fs::create_dir_all(root.join("a/b/c/d/e/f")).unwrap();
        let walked = for_each(&root, |at, _| {
            if at.name() == "f" {
                fs::rename(root.join("a/b"), top.path().join("b"))?;
            }
            Ok(())
        });
        assert!(walked.unwrap_err().to_string().ends_with("it was moved meanwhile"));
    }
}
