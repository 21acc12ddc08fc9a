//! Making hard links of equal files, through Nix's folder `.links`.
//!
//! A file is replaced by one rename, and only by a file that has just been found to have the same
//! hash. So a crash leaves at worst one folder writable, which the next run sets right.

use std::fs::{self, DirEntry};
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxHashSet;
use rustix::fs::{AtFlags, CWD, FileType, Mode, fchmod, futimens, linkat, renameat};
use rustix::io::Errno;

use super::{LocalStore, PathLocks, Scratch};
use crate::api::{Freed, Store};
use crate::format::{HashAlgo, nar};
use crate::fs::walk::{self, Cursor};
use crate::fs::{STORE_TIME, canonicalise_one, create_folders, if_found};
use nix_exec_base::{Cancel, Context, Level, Log, Result};

impl LocalStore {
    pub(super) fn optimise_all(&self, cancel: &Cancel) -> Result<()> {
        let mut linker = Linker::new(self)?;
        linker.linked = self.links()?.map(|link| link.ino()).collect();
        let activity = self.config().log.activity("optimising the store");
        for path in self.all_paths()? {
            let place = self.layout().path(&path);
            self.add_temp_roots(&[path.clone()].into())?;
            let _lock = PathLocks::acquire(std::slice::from_ref(&place))?;
            // A collector may have taken it before it was ours.
            if self.is_registered(&path)? {
                linker.link_tree(&place, cancel)?;
                activity.progress(linker.saved.bytes, None);
            }
        }
        let Freed { paths: files, bytes } = linker.saved;
        let mebibytes = bytes as f64 / f64::from(1 << 20);
        linker.log.info(format_args!("{mebibytes:.2} MiB freed by hard-linking {files} files"));
        Ok(())
    }

    /// `auto-optimise-store`, for trees that are about to become valid.
    pub(super) fn optimise_new<'a>(&self, mut trees: impl Iterator<Item = &'a Path>) -> Result<()> {
        if !self.config().settings.auto_optimise_store()? {
            return Ok(());
        }
        let mut linker = Linker::new(self)?;
        trees.try_for_each(|tree| linker.link_tree(tree, &Cancel::default()))
    }

    /// Removes the links that no path shares.
    pub(super) fn remove_unshared_links(&self) -> Result<()> {
        let is_unshared = |link: &DirEntry| link.metadata().is_ok_and(|it| it.nlink() == 1);
        let removed = self.links()?.filter(is_unshared).map(|link| remove(&link.path()));
        removed.fold(Ok(()), Result::and)
    }

    /// Removes the links that are not what their names say. The paths that share them are damaged.
    pub(super) fn remove_damaged_links(&self, cancel: &Cancel) -> Result<()> {
        for link in self.links()? {
            cancel.check()?;
            if link_name(&link.path()).is_ok_and(|name| link.file_name() != *name) {
                let text = format!("link '{}' was modified; removing it", link.path().display());
                self.config().log.message(Level::Error, text);
                remove(&link.path())?;
            }
        }
        Ok(())
    }

    fn links(&self) -> Result<impl Iterator<Item = DirEntry> + use<>> {
        let folder = self.layout().links();
        Ok(if_found(fs::read_dir(&folder)).at("listing", &folder)?.into_iter().flatten().flatten())
    }
}

fn link_name(file: &Path) -> Result<String> {
    Ok(nar::hash(file, HashAlgo::Sha256)?.0.to_nix32())
}

fn remove(file: &Path) -> Result<()> {
    if_found(fs::remove_file(file)).map(drop).at("removing", file)
}

/// Whether a link was made. It is no error if the disk or the file has no room for another, or if
/// a collector has just taken the old name.
fn is_made(attempt: rustix::io::Result<()>) -> Result<bool> {
    match attempt {
        Err(Errno::NOSPC | Errno::DQUOT | Errno::MLINK | Errno::NOENT) => Ok(false),
        other => Ok(other.map(|()| true)?),
    }
}

struct Linker {
    folder: PathBuf,
    scratch: Arc<Scratch>,
    log: Log,
    /// The inodes that need no work.
    linked: FxHashSet<u64>,
    /// The inodes in `.links` that were hashed, with their names.
    sound: FxHashSet<(u64, String)>,
    saved: Freed,
}

impl Linker {
    fn new(store: &LocalStore) -> Result<Self> {
        let (scratch, folder) = (store.new_scratch()?, store.layout().links());
        create_folders(&folder)?;
        let (linked, sound, saved) = Default::default();
        Ok(Self { folder, scratch, log: store.config().log.clone(), linked, sound, saved })
    }

    fn link_tree(&mut self, root: &Path, cancel: &Cancel) -> Result<()> {
        walk::for_each(root, |at, kind| {
            cancel.check()?;
            let done = match kind {
                FileType::RegularFile | FileType::Symlink => self.link_file(at, kind),
                FileType::Directory => match at.status() {
                    Ok(status) if status.st_mode & 0o200 == 0 && status.st_mtime == 1 => Ok(()),
                    _ => canonicalise_one(at),
                },
                _ => Ok(()),
            };
            done.at("optimising", at.path())
        })
    }

    fn link_file(&mut self, at: &Cursor, kind: FileType) -> Result<()> {
        let status = at.status()?;
        if status.st_nlink > 1 && self.linked.contains(&status.st_ino) {
            return Ok(());
        }
        if kind == FileType::RegularFile && status.st_mode & 0o200 != 0 {
            self.log
                .warn(format_args!("skipping suspicious writable file '{}'", at.path().display()));
            return Ok(());
        }
        let name = link_name(at.path())?;
        let (link, twin) = (self.folder.join(&name), self.scratch.path().join("twin"));
        let publish = || linkat(at.folder(), at.name(), CWD, &link, AtFlags::empty());
        match publish() {
            Err(Errno::EXIST) => {}
            first => return is_made(first).map(drop),
        }
        // Under a name of ours it cannot be exchanged between the hashing and the rename.
        remove(&twin)?;
        if !is_made(linkat(CWD, &link, CWD, &twin, AtFlags::empty()))? {
            return Ok(());
        }
        let found = fs::symlink_metadata(&twin)?;
        let identity = (found.ino(), name);
        if found.ino() == status.st_ino {
            return Ok(());
        }
        if found.mode() != status.st_mode
            || !(self.sound.contains(&identity) || link_name(&twin)? == identity.1)
        {
            self.log.warn(format_args!("removing corrupted link '{}'", link.display()));
            // If somebody else is faster, theirs will do.
            return remove(&link).map(|()| _ = publish());
        }
        self.sound.insert(identity);
        if is_made(replace(at, &twin))? {
            self.saved.paths += 1;
            self.saved.bytes += if status.st_nlink == 1 { status.st_size as u64 } else { 0 };
        }
        Ok(())
    }
}

/// Renames `file` over the entry, in a folder that is read-only unless the entry is a whole tree.
fn replace(at: &Cursor, file: &Path) -> rustix::io::Result<()> {
    let rename = || renameat(CWD, file, at.folder(), at.name());
    if at.depth() == 0 {
        return rename();
    }
    fchmod(at.folder(), Mode::from_raw_mode(0o755))?;
    let renamed = rename();
    futimens(at.folder(), &STORE_TIME)?;
    fchmod(at.folder(), Mode::from_raw_mode(0o555)).and(renamed)
}
