//! `lib.io.copy`, which follows `cp -aT`.
//!
//! A copy has three phases. [Planning](Plan::new) compares the source with what is at the destination,
//! and changes nothing. [Staging](Staging) makes a hidden draft beside each entry that is to be added
//! or replaced, so each is on the right file system. Committing writes the few entries that can
//! have no draft, and renames the others. So a copy that fails or is cancelled before the last phase
//! changes nothing.

mod fresh;
mod plan;
mod staging;

use std::fs::Metadata;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use nix_exec_base::{Cancel, reason};
use nix_exec_evaluator::Result;
use nix_exec_store::fs::walk::Cursor;

use super::{directory_of, identity};
use crate::effects::data::Text;
use crate::effects::permission::Need;
use crate::effects::request::{Reply, Services};
use crate::world::{Guard, Kind, Link, Pinned, SystemResult, is_refusal};
use plan::Plan;
use staging::Staging;

/// So much is copied between two looks at the cancellation, and without a thread of its own.
const PIECE: u64 = 4 << 20;

/// Why a copy is refused that would write one file twice, or write a file of its own source.
const LINKS_MEET: &str = "a link makes that another file of the same copy";

pub(super) fn needs(from: &Text, to: &Text) -> Vec<Need> {
    // A regular file is written through a link, and anything else replaces it.
    let is_file = from.as_path().symlink_metadata().is_ok_and(|status| status.is_file());
    let last = if is_file { Link::Follow } else { Link::Keep };
    vec![Need::Read(from.clone(), Link::Keep), Need::Write(to.clone(), last)]
}

pub(super) fn copy(services: &Services, from: Text, to: Text) -> Result<Reply<()>> {
    // A link to the store would dangle wherever the store is not.
    let is_from_store = services.is_in_store(&from, Link::Follow)?;
    let last = if is_from_store { Link::Follow } else { Link::Keep };
    let (mut source, status) = services.find(&from, last)?.cannot("copy", from.as_path())?;
    // `link/` means the directory, and a walk would lose the slash on its way back up.
    if source.as_os_str().as_encoded_bytes().ends_with(b"/") {
        source.push(".");
    }
    let follows_link = status.is_dir() || status.is_file();
    services.refuse_store_path(&to, if follows_link { Link::Follow } else { Link::Keep })?;

    let guard = &services.resources.guard;
    let source = guard.entry(Kind::Read, &source).cannot("copy", from.as_path())?;
    let doing = format!("copy '{from}' to");
    let destination = locate(guard, &status, to.as_path()).cannot(&doing, to.as_path())?;
    let job = Job { source, destination, guard: guard.clone(), is_from_store, doing, to };
    if !status.is_dir() {
        let plan = job.plan(status.clone(), &Cancel::default())?;
        return Ok(match status.len() < PIECE && !plan.may_wait() {
            true => Reply::Now(job.carry_out(plan, &Cancel::default())?),
            false => Reply::later(move |cancel| job.carry_out(plan, cancel)),
        });
    }
    Ok(Reply::after(
        move |cancel| Ok((job.plan(status, cancel)?, job)),
        |services, (plan, job)| {
            for file in plan.files_behind_links() {
                services.refuse_store_path(&Text::of(file), Link::Keep)?;
            }
            Ok(Reply::later(move |cancel| job.carry_out(plan, cancel)))
        },
    ))
}

/// Returns the entry that the copy of a source with this `status` is to become, or to be merged into.
fn locate(guard: &Guard, status: &Metadata, to: &Path) -> io::Result<Pinned> {
    if !status.is_dir() {
        let is_directory = to.symlink_metadata().is_ok_and(|old| old.is_dir());
        if is_directory || to.as_os_str().as_encoded_bytes().ends_with(b"/") {
            let what = if to.is_dir() { "is" } else { "names" };
            return Err(io::Error::other(format!(
                "that {what} a folder; give the copy's own name"
            )));
        }
        // The guard is asked about a regular file's destination once links have been followed.
        let guard = if status.is_file() { &Guard::default() } else { guard };
        return guard.name(Kind::Write, to);
    }
    let (destination, surroundings) = if to.is_dir() {
        let real = to.canonicalize().unwrap_or_else(|_| to.join("."));
        (guard.file(Kind::Write, &real)?, real)
    } else {
        let name = PathBuf::from_iter(to.components());
        (guard.entry(Kind::Write, &name)?, directory_of(&name).to_owned())
    };
    if lies_within(surroundings, status) {
        return Err(io::Error::other("that is within it"));
    }
    Ok(destination)
}

/// Whether `directory` is the one with the status `outer`, or lies below it.
fn lies_within(mut directory: PathBuf, outer: &Metadata) -> bool {
    let mut previous = None;
    while let Ok(status) = directory.metadata() {
        if identity(&status) == identity(outer) {
            return true;
        }
        if previous.replace(identity(&status)) == Some(identity(&status)) {
            break;
        }
        directory.push("..");
    }
    false
}

/// One call of `copy`.
struct Job {
    source: Pinned,
    destination: Pinned,
    guard: Guard,
    /// The store's files are read-only, and their copies are not to be.
    is_from_store: bool,
    /// What is being done, and to what, for messages.
    doing: String,
    to: Text,
}

impl Job {
    fn plan(&self, status: Metadata, cancel: &Cancel) -> Result<Plan> {
        Plan::new(self, status, cancel).cannot(&self.doing, self.to.as_path())
    }

    fn carry_out(&self, plan: Plan, cancel: &Cancel) -> Result<()> {
        Staging::new(self, plan, cancel).carry_out().cannot(&self.doing, self.to.as_path())
    }
}

/// Returns a path to the cursor's entry that is short however deep that lies, and that no link which
/// is swapped into the tree can lead elsewhere. It is good until the cursor moves.
fn short_path(cursor: &Cursor) -> PathBuf {
    static HAS_PROC: LazyLock<bool> = LazyLock::new(|| Path::new("/proc/self/fd").is_dir());
    if cursor.depth() == 0 || !*HAS_PROC {
        return cursor.path().to_owned();
    }
    Path::new(&format!("/proc/self/fd/{}", cursor.folder().as_raw_fd())).join(cursor.name())
}

/// Adds to an error which entry of a tree it is about.
fn error_at(cursor: &Cursor, error: io::Error) -> io::Error {
    let is_placed = error.get_ref().is_some_and(|inner| inner.is::<EntryError>());
    if cursor.depth() == 0 || is_placed || is_refusal(&error) {
        return error;
    }
    io::Error::other(EntryError { path: shown_path(cursor.path()), reason: reason(error) })
}

#[derive(Debug, thiserror::Error)]
#[error("'{}': {reason}", path.display())]
struct EntryError {
    path: PathBuf,
    reason: String,
}

/// Returns a path that goes through a descriptor in `/proc` as the user knows it.
fn shown_path(path: &Path) -> PathBuf {
    let descriptor = PathBuf::from_iter(path.components().take(5));
    match (descriptor.read_link(), path.strip_prefix(&descriptor)) {
        (Ok(directory), Ok(rest)) if path.starts_with("/proc/self/fd") => directory.join(rest),
        _ => path.components().collect(),
    }
}
