//! `lib.io.copy`.
//!
//! The copy is made under another name first. It then takes its place by one rename, or entry by
//! entry where a folder is there already. So a copy that fails or is cancelled changes nothing.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix_exec_base::Cancel;
use nix_exec_evaluator::Result;
use nix_exec_store::fs::remove_tree;
use nix_exec_store::fs::walk::{Cursor, Visit, Walk};
use rustix::fs::{AtFlags, FileType, Mode, OFlags, Stat, Timespec, Timestamps};
use rustix::io::Errno;

use super::draft::beside;
use crate::effects::data::Text;
use crate::effects::request::{Reply, Services};
use crate::world::{Kind, Link, SystemResult};

/// So much is copied between two looks at the cancellation, and without a thread of its own.
const PIECE: u64 = 4 << 20;

pub(super) fn copy(services: &Services, from: Text, to: Text) -> Result<Reply<()>> {
    // A link to the store would dangle wherever the store is not.
    let is_from_store = services.is_in_store(&from, Link::Follow)?;
    let last = if is_from_store { Link::Follow } else { Link::Keep };
    let (source, status) = services.find(&from, last)?.cannot("copy", from.as_path())?;
    services.refuse_store_path(&to, if status.is_dir() { Link::Follow } else { Link::Keep })?;
    let is_quick = !status.is_dir() && status.len() < PIECE;
    let (guard, is_merged) = (&services.resources.guard, status.is_dir() && to.as_path().is_dir());
    let source = guard.entry(Kind::Read, &source).cannot("copy", from.as_path())?;
    let doing = format!("copy '{from}' to");
    let place = match is_merged {
        true => to.as_path().canonicalize().and_then(|to| guard.file(Kind::Write, &to)),
        false
            if !status.is_dir()
                && (to.ends_with(b"/")
                    || to.as_path().symlink_metadata().is_ok_and(|it| it.is_dir())) =>
        {
            Err(io::Error::other("that is a folder; give the copy's own name"))
        }
        false => guard.entry(Kind::Write, to.as_path()),
    };
    let place = place.cannot(&doing, to.as_path())?;
    let work = move |cancel: &Cancel| {
        let copier = Copier { added: if is_from_store { 0o200 } else { 0 }, cancel };
        let done = match status.is_dir() {
            true => copier.tree(&source, &place, is_merged),
            false => copier.single(&source, &place),
        };
        done.cannot(&doing, to.as_path())
    };
    if is_quick { work(&Cancel::default()).map(Reply::Now) } else { Ok(Reply::later(work)) }
}

struct Copier<'a> {
    /// Bits that each mode gains.
    added: u32,
    cancel: &'a Cancel,
}

impl Copier<'_> {
    fn single(&self, from: &Path, to: &Path) -> io::Result<()> {
        let from = Cursor::new(from)?;
        let status = from.status()?;
        let make = |draft: &Path| {
            let made = self.leaf(&from, &status, &Cursor::new(draft)?);
            if made.as_ref().is_err_and(|error| error.kind() != io::ErrorKind::AlreadyExists) {
                _ = std::fs::remove_file(draft);
            }
            made
        };
        Ok(beside(to, make)?.persist(to)?)
    }

    fn tree(&self, from: &Path, to: &Path, is_there: bool) -> io::Result<()> {
        if !is_there && to.symlink_metadata().is_ok() {
            return Err(Errno::NOTDIR.into());
        }
        let to = PathBuf::from(if is_there { to } else { to.components().as_path() });
        let neighbour = if is_there { to.join("entry") } else { to.clone() };
        let (_, draft) = beside(&neighbour, |it| Ok(rustix::fs::mkdir(it, Mode::RWXU)?))?.keep()?;
        let draft = Scaffold(draft);
        if draft.0.canonicalize()?.starts_with(from.canonicalize()?) {
            return Err(io::Error::other("that is within it"));
        }
        self.fill(from, &draft.0)?;
        if !is_there {
            return std::fs::rename(&draft.0, to);
        }
        merge(&draft.0, &to, false)?;
        let status = rustix::fs::stat(&draft.0)?;
        merge(&draft.0, &to, true)?;
        drop(draft);
        stamp(&Cursor::new(&to)?, &status, 0)
    }

    /// Copies what is in the folder `from` into the empty folder `to`.
    fn fill(&self, from: &Path, to: &Path) -> io::Result<()> {
        let (mut walk, mut to) = (Walk::new(from)?, Cursor::new(to)?);
        while let Some(visit) = walk.advance()? {
            self.cancel.check()?;
            let mut step = || {
                let status = walk.at.status()?;
                if visit == Visit::Left {
                    return to.leave().and_then(|()| stamp(&to, &status, self.added));
                }
                if to.depth() > 0 {
                    to.select(walk.at.name().as_bytes());
                }
                if visit != Visit::Entry(FileType::Directory) {
                    return self.leaf(&walk.at, &status, &to);
                }
                if to.depth() > 0 {
                    rustix::fs::mkdirat(to.folder(), to.name(), Mode::RWXU)?;
                }
                to.enter().and_then(|()| walk.enter())
            };
            step().map_err(|error| at(walk.at.path(), error))?;
        }
        Ok(())
    }

    /// Copies anything but a folder to where nothing is yet.
    fn leaf(&self, from: &Cursor, status: &Stat, to: &Cursor) -> io::Result<()> {
        let (folder, name, private) = (to.folder(), to.name(), Mode::RUSR | Mode::WUSR);
        match FileType::from_raw_mode(status.st_mode) {
            FileType::RegularFile => {
                let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
                let source = from.open()?;
                let mut copy = File::from(rustix::fs::openat(folder, name, flags, private)?);
                while io::copy(&mut (&source).take(PIECE), &mut copy)? == PIECE {
                    self.cancel.check()?;
                }
            }
            FileType::Symlink => rustix::fs::symlinkat(from.read_link()?, folder, name)?,
            FileType::Fifo => rustix::fs::mknodat(folder, name, FileType::Fifo, private, 0)?,
            _ => return Err(io::Error::other("it is a socket or a device")),
        }
        stamp(to, status, self.added)
    }
}

/// A tree that is removed unless it has been renamed.
struct Scaffold(PathBuf);

impl Drop for Scaffold {
    fn drop(&mut self) {
        _ = remove_tree(&self.0);
    }
}

/// Gives an entry the mode and the times of `status`.
fn stamp(at: &Cursor, status: &Stat, added: u32) -> io::Result<()> {
    let mut mode = status.st_mode & 0o7777 | added;
    match FileType::from_raw_mode(status.st_mode) {
        FileType::Symlink => {}
        FileType::Directory => at.set_mode(mode)?,
        _ => {
            // The copy is ours, and must not lend our rights to another user's program.
            if mode & 0o6000 != 0 {
                let own = at.status()?;
                if (own.st_uid, own.st_gid) != (status.st_uid, status.st_gid) {
                    mode &= !0o6000;
                }
            }
            at.set_mode(mode)?;
        }
    }
    let times = Timestamps {
        last_access: Timespec { tv_sec: status.st_atime, tv_nsec: status.st_atime_nsec as _ },
        last_modification: Timespec { tv_sec: status.st_mtime, tv_nsec: status.st_mtime_nsec as _ },
    };
    Ok(rustix::fs::utimensat(at.folder(), at.name(), &times, AtFlags::SYMLINK_NOFOLLOW)?)
}

/// Moves what is in the folder `from` into the folder `to`; or, unless `for_real`, only fails where
/// that would.
fn merge(from: &Path, to: &Path, for_real: bool) -> io::Result<()> {
    let (mut walk, mut to, mut entered) = (Walk::new(from)?, Cursor::new(to)?, Vec::new());
    while let Some(visit) = walk.advance()? {
        let mut step = || {
            let Visit::Entry(kind) = visit else {
                to.leave()?;
                let status = entered.pop().filter(|_| for_real && to.depth() > 0);
                return status.map_or(Ok(()), |status| stamp(&to, &status, 0));
            };
            if to.depth() > 0 {
                to.select(walk.at.name().as_bytes());
            }
            let (status, is_folder) = (walk.at.status()?, kind == FileType::Directory);
            if is_folder && for_real {
                // Even a folder's own name can change only while it is writable.
                walk.at.set_mode(0o700)?;
            }
            let old = to.status().ok().map(|it| FileType::from_raw_mode(it.st_mode));
            match (is_folder, old.map(|old| old == FileType::Directory)) {
                (true, Some(true)) => {
                    entered.push(status);
                    if for_real && to.status()?.st_mode & 0o200 == 0 {
                        to.set_mode(to.status()?.st_mode | 0o200)?;
                    }
                    to.enter().and_then(|()| walk.enter())
                }
                (true, Some(false)) => Err(Errno::NOTDIR.into()),
                (false, Some(true)) => Err(Errno::ISDIR.into()),
                _ if !for_real => Ok(()),
                _ => {
                    rustix::fs::renameat(walk.at.folder(), walk.at.name(), to.folder(), to.name())?;
                    if is_folder { stamp(&to, &status, 0) } else { Ok(()) }
                }
            }
        };
        step().map_err(|error| at(to.path(), error))?;
    }
    Ok(())
}

fn at(path: &Path, error: io::Error) -> io::Error {
    io::Error::other(format!("'{}': {}", path.display(), nix_exec_base::reason(error)))
}
