//! File trees as the store keeps them: read-only, and dated one second after the epoch.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_OMIT};

use crate::error::bail;
use crate::{Context, Result};

/// Removes whatever is at `path`, read-only folders too. Nothing there is no error.
pub fn remove_tree(path: &Path) -> Result<()> {
    let removed = match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::IsADirectory => fs::remove_dir_all(path)
            .or_else(|_| {
                make_folders_writable(path)?;
                fs::remove_dir_all(path)
            }),
        other => other,
    };
    match removed {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other.at("removing", path),
    }
}

fn make_folders_writable(root: &Path) -> io::Result<()> {
    let mut folders = vec![root.to_owned()];
    while let Some(folder) = folders.pop() {
        set_mode(&folder, 0o700)?;
        for entry in fs::read_dir(&folder)? {
            let entry = entry?;
            if entry.file_type()?.is_dir() {
                folders.push(entry.path());
            }
        }
    }
    Ok(())
}

/// Creates `path` and the folders above it.
pub(crate) fn create_folders(path: &Path) -> Result<()> {
    fs::create_dir_all(path).at("creating", path)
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
    let mut work = vec![root.to_owned()];
    while let Some(path) = work.pop() {
        if canonicalise_one(&path).at("making read-only", &path)? {
            for entry in fs::read_dir(&path).at("listing", &path)? {
                work.push(entry.at("listing", &path)?.path());
            }
        }
    }
    Ok(())
}

/// Says whether `path` is a folder.
fn canonicalise_one(path: &Path) -> Result<bool> {
    let metadata = fs::symlink_metadata(path)?;
    if !metadata.is_symlink() {
        if !metadata.is_file() && !metadata.is_dir() {
            bail!("it has an unsupported type");
        }
        let mode = if metadata.is_dir() || metadata.mode() & 0o100 != 0 { 0o555 } else { 0o444 };
        if remove_attributes(path)? || metadata.mode() & 0o7777 != mode {
            set_mode(path, mode)?;
        }
    }
    rustix::fs::utimensat(CWD, path, &STORE_TIME, AtFlags::SYMLINK_NOFOLLOW)?;
    Ok(metadata.is_dir())
}

/// Says whether there were any; the file is then left writable.
fn remove_attributes(path: &Path) -> Result<bool> {
    /// Labels that the system puts on every file, and does not let go.
    const KEPT: [&[u8]; 4] = [b"", b"security.selinux", b"security.csm", b"system.nfs4_acl"];
    let size = rustix::fs::llistxattr(path, &mut [0_u8; 0][..]).unwrap_or(0);
    if size == 0 {
        return Ok(false);
    }
    let mut names = vec![0_u8; size];
    let size = rustix::fs::llistxattr(path, &mut names[..])?;
    set_mode(path, 0o700)?;
    for name in names[..size].split(|&byte| byte == 0).filter(|name| !KEPT.contains(name)) {
        rustix::fs::lremovexattr(path, name)?;
    }
    Ok(true)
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
        if is_folder { canonicalise_one(to).map(drop) } else { Ok(()) }
    };
    rename().context(|| format!("moving '{}' to '{}'", from.display(), to.display()))
}
