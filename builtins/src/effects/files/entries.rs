//! The handlers that change the entries of directories: `mkdir`, `remove`, `removeTree`, `rename` and
//! `symlink`.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use nix_exec_evaluator::Result;
use rustix::io::Errno;

use super::hidden::HiddenName;
use super::{is_link_to, status_if_any};
use crate::effects::data::Text;
use crate::effects::request::{Reply, Services};
use crate::world::{Guard, IO, IntoEval, Kind, Link, SystemResult, is_absence, os_path};

/// Returns the directories on the way to `path` that do not exist, outermost first.
pub(crate) fn missing_directories(path: &Path) -> Vec<PathBuf> {
    let path = PathBuf::from_iter(path.components());
    let is_missing = |directory: &&Path| !directory.as_os_str().is_empty() && !directory.exists();
    let mut missing = Vec::from_iter(path.ancestors().take_while(is_missing).map(Path::to_owned));
    missing.reverse();
    missing
}

pub(super) fn mkdir(services: &Services, path: &Text) -> Result<Reply<()>> {
    services.refuse_store_path(path, Link::Keep)?;
    let made = make_directories(&services.resources.guard, path.as_path());
    made.cannot("make the folder", path.as_path()).map(Reply::Now)
}

pub(crate) fn make_directories(guard: &Guard, path: &Path) -> io::Result<()> {
    let missing = missing_directories(path);
    let text = path.as_os_str().as_encoded_bytes();
    let ends_in_dot = text.trim_end_with(|character| character == '/').ends_with(b"/.");
    for (index, directory) in missing.iter().enumerate() {
        let is_parent = index + 1 < missing.len() || ends_in_dot;
        let made = guard.entry(Kind::Write, directory).and_then(|entry| {
            fs::create_dir(&entry)?;
            if is_parent { let_owner_write(guard, directory) } else { Ok(()) }
        });
        if !directory.is_dir() {
            made?;
        }
    }
    if path.metadata()?.is_dir() { Ok(()) } else { Err(Errno::EXIST.into()) }
}

/// Overrides a umask that would keep the next directory from being made in this one.
fn let_owner_write(guard: &Guard, directory: &Path) -> io::Result<()> {
    let mode = directory.metadata()?.mode();
    if mode & 0o300 == 0o300 {
        return Ok(());
    }
    fs::set_permissions(
        guard.file(Kind::Write, directory)?,
        fs::Permissions::from_mode(mode | 0o300),
    )
}

pub(super) fn remove(services: &Services, path: &Text) -> Result<Reply<()>> {
    change(services, path, "remove", |entry| match fs::remove_file(entry) {
        Err(error) if error.kind() == ErrorKind::IsADirectory => fs::remove_dir(entry),
        outcome => outcome,
    })
}

pub(super) fn remove_tree(services: &Services, path: &Text) -> Result<Reply<()>> {
    // With a slash at its end, `link/` would mean what the link leads to.
    let trimmed = path.trim_end_with(|character| character == '/');
    if matches!(trimmed.rsplit_str("/").next(), None | Some(b"" | b"." | b"..")) {
        return Err(IO.error(format!("refusing to remove '{path}', which does not end in a name")));
    }
    services.refuse_store_path(path, Link::Keep)?;
    let entry = services.resources.guard.entry(Kind::Write, os_path(trimmed));
    let entry = match entry {
        Err(error) if is_absence(&error) => return Ok(Reply::Now(())),
        entry => entry.cannot("remove", path.as_path())?,
    };
    let is_missing = match entry.symlink_metadata() {
        // `"${file}/${nothing}"` is a slip, and names no directory.
        Ok(_) => trimmed.len() < path.len() && !entry.is_dir(),
        // The walk can follow a path that is too long for the kernel.
        Err(error) if error.kind() == ErrorKind::InvalidFilename => false,
        Err(error) if is_absence(&error) => true,
        Err(error) => return Err(error).cannot("remove", path.as_path()),
    };
    if is_missing {
        return Ok(Reply::Now(()));
    }
    nix_exec_store::fs::remove_tree(&entry).failing_as(IO).map(Reply::Now)
}

pub(super) fn rename(services: &Services, from: &Text, to: &Text) -> Result<Reply<()>> {
    services.refuse_store_path(from, Link::Keep)?;
    change(services, to, &format!("rename '{from}' to"), |to| {
        let guard = &services.resources.guard;
        guard.entry(Kind::Read, from.as_path())?;
        let from = guard.name(Kind::Write, from.as_path())?;
        if status_if_any(to)?.is_some_and(|old| is_link_to(&from, to, &old)) {
            return Err(io::Error::other("a link cannot replace the file that it leads to"));
        }
        fs::rename(&from, to).map_err(|error| match error.kind() {
            ErrorKind::InvalidInput if from.is_dir() => io::Error::other("that is within it"),
            _ => error,
        })
    })
}

pub(super) fn symlink(services: &Services, target: &Text, link: &Text) -> Result<Reply<()>> {
    let done = change(services, link, "make the link", |entry| {
        let make = |name: &Path| std::os::unix::fs::symlink(target.as_path(), name);
        let error = match make(entry) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => error,
            outcome => return outcome,
        };
        match status_if_any(entry)? {
            Some(old) if old.is_symlink() => HiddenName::create(entry, make)?.0.rename_to(entry),
            Some(old) if old.is_dir() => Err(Errno::ISDIR.into()),
            Some(_) => Err(io::Error::other("a file is there; remove or rename it first")),
            None => Err(error),
        }
    })?;
    if !target.as_path().exists() && services.resources.translate(target)? != target.as_path() {
        services.resources.config().log.warn(format_args!(
            "other programs cannot follow the link '{link}', for the store keeps '{target}' \
             elsewhere; 'lib.io.copy' takes files out of it"
        ));
    }
    Ok(done)
}

/// Has `how` change the directory entry that `path` names.
fn change(
    services: &Services,
    path: &Text,
    verb: &str,
    how: impl FnOnce(&Path) -> io::Result<()>,
) -> Result<Reply<()>> {
    services.refuse_store_path(path, Link::Keep)?;
    let entry = services.resources.guard.name(Kind::Write, path.as_path());
    entry.and_then(|entry| how(&entry)).cannot(verb, path.as_path()).map(Reply::Now)
}
