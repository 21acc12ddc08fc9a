//! Decides what a copy does to each entry of its destination, and finds the conflicts beforehand.

use std::ffi::OsString;
use std::fs::Metadata;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix_exec_base::Cancel;
use nix_exec_store::fs::walk::{Cursor, Visit, Walk};
use rustc_hash::FxHashMap;
use rustix::fs::{Access, StatxAttributes};
use rustix::io::Errno;

use super::{Job, LINKS_MEET, error_at, lies_within, short_path};
use crate::effects::files::attributes::{may_change, special_flags};
use crate::effects::files::destination::Destination;
use crate::effects::files::streams::open_regular;
use crate::effects::files::{
    Identity, directory_of, identity, is_link_to, is_same_entry, status_if_any,
};

/// The steps of a copy, in the order of a walk through the directories that both trees have.
pub(super) struct Plan {
    pub steps: Vec<Step>,
}

pub(super) struct Step {
    /// The entry's name in the directory that was entered last.
    pub name: OsString,
    pub source: Metadata,
    pub action: Action,
}

pub(super) enum Action {
    /// Goes into a directory that is in both trees.
    Enter,
    /// Comes out of that directory, and gives it the source's attributes.
    Leave,
    /// Makes a new entry, with all that is below it, in place of anything but a directory.
    Create,
    /// Gives a regular file new contents. The path is there if a link has led to that file.
    Replace(Option<PathBuf>),
    /// Writes into a pipe or a device.
    Feed,
    /// Leaves alone a hard link to the source.
    Skip,
}

impl Plan {
    /// Plans the copy of a source that has this `status`.
    pub fn new(job: &Job, status: Metadata, cancel: &Cancel) -> io::Result<Self> {
        let mut planner = Planner { job, written: FxHashMap::default() };
        let action = planner.action_for(&job.source, &status, &job.destination)?;
        if !matches!(action, Action::Enter) {
            return Ok(Self {
                steps: vec![Step { name: OsString::new(), source: status, action }],
            });
        }
        planner.merge(cancel).map(|steps| Self { steps })
    }

    /// Whether carrying it out may have to wait for another process.
    pub fn may_wait(&self) -> bool {
        self.steps.iter().any(|step| matches!(step.action, Action::Feed))
    }

    pub fn files_behind_links(&self) -> impl Iterator<Item = &Path> {
        self.steps.iter().filter_map(|step| match &step.action {
            Action::Replace(behind_link) => behind_link.as_deref(),
            _ => None,
        })
    }
}

struct Planner<'a> {
    job: &'a Job,
    /// The files that are to be replaced, each with whether a link leads the copy there.
    written: FxHashMap<Identity, bool>,
}

impl Planner<'_> {
    fn merge(&mut self, cancel: &Cancel) -> io::Result<Vec<Step>> {
        let mut walk = Walk::new(&self.job.source)?;
        let mut to = Cursor::new(&self.job.destination)?;
        let mut steps = Vec::new();
        while let Some(visit) = walk.advance()? {
            cancel.check()?;
            let name = walk.at.name().to_owned();
            let from = short_path(&walk.at);
            let source = from.symlink_metadata().map_err(|error| error_at(&walk.at, error))?;
            if visit == Visit::Left {
                to.leave()?;
                steps.push(Step { name, source, action: Action::Leave });
                continue;
            }
            if source.is_file() {
                open_regular(&from).map_err(|error| error_at(&walk.at, error))?;
            }
            if to.depth() > 0 {
                to.select(name.as_bytes());
            }
            let action = self.action_for(&from, &source, &short_path(&to));
            let action = action.map_err(|error| error_at(&to, error))?;
            if matches!(action, Action::Enter) {
                walk.enter().map_err(|error| error_at(&walk.at, error))?;
                to.enter().map_err(|error| error_at(&to, error))?;
            }
            steps.push(Step { name, source, action });
        }
        Ok(steps)
    }

    fn action_for(&mut self, from: &Path, source: &Metadata, to: &Path) -> io::Result<Action> {
        let Some(old) = status_if_any(to)? else { return Ok(Action::Create) };
        let is_same_file = identity(source) == identity(&old);
        if is_same_file && !is_same_entry(from, to, &old) {
            return Ok(Action::Skip);
        }
        refuse_same_file(source, &old)?;
        match (source.is_dir(), old.is_dir()) {
            (true, true) => return Ok(Action::Enter),
            (true, false) if to.is_dir() => {
                return Err(io::Error::other("that is a link to a folder; remove it first"));
            }
            (true, false) => return Err(Errno::NOTDIR.into()),
            (false, true) => return Err(Errno::ISDIR.into()),
            (false, false) => {}
        }
        if is_link_to(from, to, &old) {
            return Err(io::Error::other("a link cannot replace the file that it leads to"));
        }
        if !source.is_file() {
            to.metadata()
                .iter()
                .try_for_each(|behind_link| refuse_same_file(source, behind_link))?;
            check_removable(to, &old)?;
            self.note_written(&old, false)?;
            return Ok(Action::Create);
        }
        if old.is_file() {
            self.note_written(&old, false)?;
            return Ok(Action::Replace(None));
        }
        self.action_through(source, to)
    }

    /// Plans the copy of a regular file onto a link, a pipe or a device.
    fn action_through(&mut self, source: &Metadata, to: &Path) -> io::Result<Action> {
        let destination = Destination::of(&self.job.guard, to)?;
        let old = to.metadata().map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => {
                io::Error::other("that is a link to nothing; remove it first")
            }
            _ => error,
        })?;
        refuse_same_file(source, &old)?;
        match destination {
            Destination::File(place) => {
                self.note_written(&old, true)?;
                let name = place.file_name().ok_or(Errno::ISDIR)?;
                let directory = directory_of(&place).canonicalize()?;
                if lies_within(directory.clone(), &self.job.source.symlink_metadata()?) {
                    return Err(io::Error::other(LINKS_MEET));
                }
                Ok(Action::Replace(Some(directory.join(name))))
            }
            Destination::Stream(_) if old.file_type().is_socket() => Err(Errno::NXIO.into()),
            Destination::Stream(stream) => {
                rustix::fs::access(&*stream, Access::WRITE_OK)?;
                Ok(Action::Feed)
            }
            Destination::Descriptor(_) => Ok(Action::Feed),
        }
    }

    /// Fails if a link would make two sources meet in one file, which could hold only one of them.
    fn note_written(&mut self, file: &Metadata, is_behind_link: bool) -> io::Result<()> {
        match self.written.insert(identity(file), is_behind_link) {
            Some(was_behind_link) if was_behind_link || is_behind_link => {
                Err(io::Error::other(LINKS_MEET))
            }
            _ => Ok(()),
        }
    }
}

/// Fails where renaming a draft over the entry `old` would, which would be too late to undo the rest.
fn check_removable(path: &Path, old: &Metadata) -> io::Result<()> {
    const STICKY: u32 = 0o1000;
    if special_flags(path).contains(StatxAttributes::MOUNT_ROOT) {
        return Err(Errno::BUSY.into());
    }
    let directory = directory_of(path).metadata()?;
    match directory.mode() & STICKY == 0 || may_change(old) || may_change(&directory) {
        true => Ok(()),
        false => Err(Errno::PERM.into()),
    }
}

fn refuse_same_file(source: &Metadata, destination: &Metadata) -> io::Result<()> {
    match identity(source) == identity(destination) {
        true => Err(io::Error::other("they are the same file")),
        false => Ok(()),
    }
}
