//! File trees as the store keeps them: read-only, and dated one second after the epoch.

#[doc(hidden)]
pub mod walk;

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, RenameFlags, Timespec, Timestamps, UTIME_OMIT};
use rustix::io::Errno;

use nix_exec_base::bail;
use nix_exec_base::links::{LastLink, resolve_path};
use nix_exec_base::{Context, Result};
use walk::{Cursor, Visit, Walk};

/// Removes whatever is at `path`, read-only folders too. Nothing there is no error. What cannot be
/// removed does not stop the rest, and the first such entry is reported.
pub fn remove_tree(path: &Path) -> Result<()> {
    let Some(mut walk) = if_found(Walk::new(path)).at("removing", path)? else { return Ok(()) };
    let mut outcome = Ok(());
    // For each directory that has been entered, the mode to give back to it if it has to stay.
    let mut old_modes = Vec::new();
    while let Some(visit) = walk.advance()? {
        let done = match visit {
            Visit::Entry(FileType::Directory) => {
                // Another user's folder stays as it is, and may still go if it is empty.
                let mode = walk.at.status().ok().map(|status| status.st_mode);
                let old_mode = mode
                    .filter(|mode| mode & 0o700 != 0o700 && walk.at.set_mode(mode | 0o700).is_ok());
                match walk.enter() {
                    Ok(()) => {
                        old_modes.push(old_mode);
                        Ok(())
                    }
                    Err(error) => remove_directory(&walk.at, old_mode).or(Err(error)),
                }
            }
            Visit::Entry(_) => unlink(&walk.at, AtFlags::empty()),
            Visit::Left => remove_directory(&walk.at, old_modes.pop().flatten()),
        };
        outcome = outcome.and_then(|()| if_found(done).map(drop).at("removing", walk.at.path()));
    }
    outcome
}

/// Removes an empty directory, or else gives it back its `old_mode`.
fn remove_directory(at: &Cursor, old_mode: Option<u32>) -> io::Result<()> {
    unlink(at, AtFlags::REMOVEDIR).inspect_err(|_| _ = old_mode.map(|mode| at.set_mode(mode)))
}

fn unlink(at: &Cursor, flags: AtFlags) -> io::Result<()> {
    Ok(rustix::fs::unlinkat(at.folder(), at.name(), flags)?)
}

/// Shows `visit` the path and the status of everything in the tree at `root`, in a fixed order.
#[doc(hidden)]
pub fn for_each_status(root: &Path, mut visit: impl FnMut(&Path, &rustix::fs::Stat)) -> Result<()> {
    walk::for_each(root, |at, _| {
        visit(at.path(), &at.status().at("reading", at.path())?);
        Ok(())
    })
}

/// An absolute name for `path` with no link or `..` among its folders, which therefore stays good
/// whatever becomes of those it was reached through. They need not exist yet.
pub(crate) fn with_real_folders(path: &Path) -> Result<PathBuf> {
    // Without a slash at its end, which would make a folder of the last name.
    let absolute = PathBuf::from_iter(std::path::absolute(path).at("locating", path)?.components());
    let read_link = |it: &Path| Ok::<_, Errno>(it.read_link().ok().filter(|_| it.exists()));
    resolve_path(&absolute, LastLink::Keep, read_link)?.ok_or(Errno::LOOP).at("locating", path)
}

/// Creates `path` and the folders above it.
pub(crate) fn create_folders(path: &Path) -> Result<()> {
    fs::create_dir_all(path).at("creating", path)
}

/// Creates one folder with `mode`, whatever the umask.
pub(crate) fn create_folder(path: &Path, mode: u32) -> Result<()> {
    fs::create_dir(path).and_then(|()| set_mode(path, mode)).at("creating", path)
}

/// `None` if the file was not found.
pub(crate) fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Makes `link` a symbolic link to `target`, replacing atomically whatever file is there.
pub(crate) fn replace_symlink(target: &Path, link: &Path) -> Result<()> {
    let folder = link.parent().unwrap_or(link);
    create_folders(folder)?;
    let draft = tempfile::Builder::new().make_in(folder, |draft| symlink(target, draft));
    draft.and_then(|draft| Ok(draft.persist(link)?)).at("creating the link", link)
}

/// The date of everything in the store.
pub(crate) const STORE_TIME: Timestamps = Timestamps {
    last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
    last_modification: Timespec { tv_sec: 1, tv_nsec: 0 },
};

/// Drops from a tree all that its NAR does not record: write and special permission bits, dates
/// and extended attributes.
pub(crate) fn canonicalise(root: &Path) -> Result<()> {
    walk::for_each(root, |at, _| canonicalise_one(at).at("making read-only", at.path()))
}

pub(crate) fn canonicalise_one(at: &Cursor) -> Result<()> {
    let found = at.status()?.st_mode;
    let mode = match FileType::from_raw_mode(found) {
        FileType::Symlink => None,
        FileType::RegularFile if found & 0o100 == 0 => Some(0o444),
        FileType::RegularFile | FileType::Directory => Some(0o555),
        _ => bail!("it has an unsupported type"),
    };
    if let Some(mode) = mode {
        if found & 0o7777 != mode {
            at.set_mode(mode)?;
        }
        remove_attributes(&at.open()?, mode)?;
    }
    Ok(rustix::fs::utimensat(at.folder(), at.name(), &STORE_TIME, AtFlags::SYMLINK_NOFOLLOW)?)
}

/// `file` has `mode` before and after.
fn remove_attributes(file: &File, mode: u32) -> Result<()> {
    /// Labels that the system puts on every file, and does not let go.
    const KEPT: [&[u8]; 4] = [b"", b"security.selinux", b"security.csm", b"system.nfs4_acl"];
    /// The kernel lists no more.
    const MAX_LIST: usize = 64 * 1024;
    match rustix::fs::flistxattr(file, &mut [0_u8; 1][..]) {
        Ok(0) | Err(Errno::NOTSUP | Errno::INVAL | Errno::NODATA) => return Ok(()),
        _ => {}
    }
    let mut names = vec![0_u8; MAX_LIST];
    let size = rustix::fs::flistxattr(file, &mut names[..])?;
    file.set_permissions(Permissions::from_mode(mode | 0o200))?;
    for name in names[..size].split(|&byte| byte == 0).filter(|name| !KEPT.contains(name)) {
        rustix::fs::fremovexattr(file, name)?;
    }
    Ok(file.set_permissions(Permissions::from_mode(mode))?)
}

pub(crate) fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode))
}

/// Renames a canonical tree. A folder must be writable while it changes parents.
pub(crate) fn move_tree(from: &Path, to: &Path) -> Result<()> {
    let rename = || {
        let is_folder = fs::symlink_metadata(from)?.is_dir();
        if is_folder {
            set_mode(from, 0o755)?;
        }
        fs::rename(from, to)?;
        if is_folder { canonicalise_one(&Cursor::new(to)?) } else { Ok(()) }
    };
    rename().context(|| format!("moving '{}' to '{}'", from.display(), to.display()))
}

/// As [`move_tree`], over whatever is at `to`, which is never missing meanwhile if the file system
/// can exchange two names. The old tree may be left at `from`.
pub(crate) fn replace_tree(from: &Path, to: &Path) -> Result<()> {
    let exchange = || {
        for tree in [from, to] {
            if fs::symlink_metadata(tree)?.is_dir() {
                set_mode(tree, 0o755)?;
            }
        }
        Ok::<_, io::Error>(rustix::fs::renameat_with(CWD, from, CWD, to, RenameFlags::EXCHANGE)?)
    };
    match exchange() {
        Ok(()) => canonicalise_one(&Cursor::new(to)?).at("making read-only", to),
        Err(error)
            if matches!(
                Errno::from_io_error(&error),
                Some(Errno::NOENT | Errno::INVAL | Errno::NOSYS)
            ) =>
        {
            remove_tree(to).and_then(|()| move_tree(from, to))
        }
        Err(error) => Err(error).at("replacing", to),
    }
}
