//! Copies a file or a tree to a place where nothing is yet.

use std::ffi::OsString;
use std::fs::{File, Metadata};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix_exec_base::Cancel;
use nix_exec_store::fs::walk::{Cursor, Visit, Walk};
use rustc_hash::FxHashSet;
use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, Timespec, Timestamps};
use rustix::io::Errno;

use super::{PIECE, error_at, short_path};
use crate::effects::files::attributes::{Attributes, grant_owner};
use crate::effects::files::busy::Closer;
use crate::effects::files::replace::{PRIVATE, check_size_limit};
use crate::effects::files::streams::open_regular;

pub(super) struct Copier<'a> {
    pub cancel: &'a Cancel,
    /// Whether each copy is made writable by its owner.
    pub adds_write_permission: bool,
    /// The names of this copy's drafts. They are not copied where the two trees overlap.
    pub drafts: FxHashSet<OsString>,
}

impl Copier<'_> {
    /// Returns the attributes that a copy of the entry at `from` is to have.
    pub fn attributes_of(&self, from: &Path, status: &Metadata) -> io::Result<Attributes> {
        let mut attributes = Attributes::read(from, status)?;
        if self.adds_write_permission {
            attributes.mode |= 0o200;
        }
        Ok(attributes)
    }

    /// Copies the contents and the attributes of the directory `from` to the empty directory `to`.
    pub fn fill_directory(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut walk = Walk::new(from)?;
        let mut to = Cursor::new(to)?;
        while let Some(visit) = walk.advance()? {
            self.cancel.check()?;
            self.visit(visit, &mut walk, &mut to).map_err(|error| error_at(&walk.at, error))?;
        }
        Ok(())
    }

    fn visit(&self, visit: Visit, walk: &mut Walk, to: &mut Cursor) -> io::Result<()> {
        if self.drafts.contains(walk.at.name()) {
            return Ok(());
        }
        let from = short_path(&walk.at);
        let status = from.symlink_metadata()?;
        if visit == Visit::Left {
            to.leave()?;
            let directory = to.open()?;
            self.attributes_of(&from, &status)?.apply_to_copy(&directory)?;
            return Ok(rustix::fs::futimens(&directory, &times_of(&status))?);
        }
        if to.depth() > 0 {
            to.select(walk.at.name().as_bytes());
            self.create(&from, &status, &short_path(to))?;
        }
        if status.is_dir() {
            to.enter()?;
            grant_owner(&to.folder().try_clone_to_owned()?.into(), 0o700)?;
            walk.enter()?;
        }
        Ok(())
    }

    /// Copies one entry. A directory is left empty and private, for
    /// [`fill_directory`](Self::fill_directory). After a failure no new entry is at `to`.
    pub fn create(&self, from: &Path, status: &Metadata, to: &Path) -> io::Result<()> {
        let private = Mode::from_raw_mode(PRIVATE);
        let finished = match FileType::from_raw_mode(status.mode()) {
            FileType::Directory => return Ok(rustix::fs::mkdir(to, Mode::RWXU)?),
            FileType::RegularFile => {
                let source = open_regular(from)?;
                let closer = Closer::new();
                let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
                let copy = File::from(rustix::fs::open(to, flags, private)?);
                self.fill_file(&source, status, &copy).and_then(|()| {
                    self.attributes_of(from, status)?.apply_to_copy(&copy)?;
                    rustix::fs::futimens(&copy, &times_of(status))?;
                    closer.close(copy);
                    Ok(())
                })
            }
            FileType::Symlink => {
                std::os::unix::fs::symlink(from.read_link()?, to)?;
                set_times(to, status)
            }
            kind => {
                let attributes = self.attributes_of(from, status)?;
                rustix::fs::mknodat(CWD, to, kind, private, status.rdev())?;
                attributes.apply_to_node(to).and_then(|()| set_times(to, status))
            }
        };
        finished.inspect_err(|_| _ = std::fs::remove_file(to))
    }

    /// Copies the contents of a regular file into an empty one, and leaves its holes as holes.
    pub fn fill_file(
        &self,
        mut source: &File,
        status: &Metadata,
        mut copy: &File,
    ) -> io::Result<()> {
        check_size_limit(status.len())?;
        // The files in /sys have no blocks either, and are shorter than they say.
        let may_have_holes = status.len() > 4096 && status.blocks() * 512 < status.len();
        if !may_have_holes {
            return self.copy_bytes(source, copy, u64::MAX);
        }
        let mut end = 0;
        loop {
            let start = match rustix::fs::seek(source, rustix::fs::SeekFrom::Data(end)) {
                Ok(start) => start,
                Err(Errno::NXIO) => return copy.set_len(status.len().max(end)),
                Err(_) if end == 0 => return self.copy_bytes(source, copy, u64::MAX),
                Err(error) => return Err(error.into()),
            };
            end = rustix::fs::seek(source, rustix::fs::SeekFrom::Hole(start))?;
            source.seek(SeekFrom::Start(start))?;
            copy.seek(SeekFrom::Start(start))?;
            self.copy_bytes(source, copy, end - start)?;
        }
    }

    /// Copies up to `limit` bytes, from the position of one file to that of the other.
    fn copy_bytes(&self, source: &File, mut copy: &File, mut limit: u64) -> io::Result<()> {
        loop {
            self.cancel.check()?;
            let count = io::copy(&mut source.take(PIECE.min(limit)), &mut copy)?;
            if count < PIECE {
                return Ok(());
            }
            limit -= count;
        }
    }
}

pub(super) fn set_times(entry: &Path, source: &Metadata) -> io::Result<()> {
    Ok(rustix::fs::utimensat(CWD, entry, &times_of(source), AtFlags::SYMLINK_NOFOLLOW)?)
}

fn times_of(status: &Metadata) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: status.atime(), tv_nsec: status.atime_nsec() },
        last_modification: Timespec { tv_sec: status.mtime(), tv_nsec: status.mtime_nsec() },
    }
}
