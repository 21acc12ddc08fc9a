//! Carries a [`Plan`] out: makes all the drafts, and then puts them in place or removes them.

use std::ffi::OsString;
use std::fs::{self, File, Metadata, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use nix_exec_base::Cancel;
use nix_exec_store::fs::remove_tree;
use nix_exec_store::fs::walk::{Cursor, Visit, Walk};
use rustc_hash::FxHashSet;

use super::fresh::{Copier, set_times};
use super::plan::{Action, Plan, Step};
use super::{Job, LINKS_MEET, error_at, short_path};
use crate::effects::files::attributes::{Attributes, may_change};
use crate::effects::files::destination::Destination;
use crate::effects::files::hidden::HiddenName;
use crate::effects::files::replace::{
    Contents, Draft, PRIVATE, attributes_to_keep, check_can_overwrite, if_allowed, overwrite,
};
use crate::effects::files::streams::{Opening, feed, open_regular};
use crate::effects::files::{Identity, identity};
use crate::world::{Kind, Pinned};

pub(super) struct Staging<'a> {
    job: &'a Job,
    copier: Copier<'a>,
    steps: Vec<Step>,
    /// The files with several names that are to be written in place.
    shared_files: FxHashSet<Identity>,
}

/// What staging has done for one step, and has yet to be committed or undone.
#[derive(Default)]
struct Staged {
    /// The name of the draft, in the directory of the entry that it is for.
    draft: Option<OsString>,
    /// The mode that a read-only directory had before it was made writable.
    old_mode: Option<u32>,
    /// The attributes of a source directory. Where the trees overlap, committing may change them.
    attributes: Option<Attributes>,
}

/// One step, with paths to its source and its destination.
struct Entry<'a> {
    step: &'a Step,
    from: &'a Path,
    to: &'a Path,
    /// For a directory, `Enter` and `Leave` share this.
    staged: &'a mut Staged,
}

impl<'a> Staging<'a> {
    pub fn new(job: &'a Job, plan: Plan, cancel: &'a Cancel) -> Self {
        let copier =
            Copier { cancel, adds_write_permission: job.is_from_store, drafts: Default::default() };
        Self { job, copier, steps: plan.steps, shared_files: FxHashSet::default() }
    }

    pub fn carry_out(mut self) -> io::Result<()> {
        let steps = std::mem::take(&mut self.steps);
        let mut staged = Vec::from_iter(steps.iter().map(|_| Staged::default()));
        let job = self.job;
        let outcome = for_each_entry(job, &steps, &mut staged, |entry| self.stage(entry))
            .and_then(|()| for_each_entry(job, &steps, &mut staged, |entry| self.write(entry)))
            .and_then(|()| for_each_entry(job, &steps, &mut staged, |entry| self.commit(entry)));
        if outcome.is_err() {
            _ = for_each_entry(job, &steps, &mut staged, |entry| {
                self.undo(entry);
                Ok(())
            });
        }
        outcome
    }

    /// Returns the entry that a step adds or replaces.
    fn place(&self, entry: &Entry) -> io::Result<Pinned> {
        match &entry.step.action {
            Action::Replace(Some(behind_link)) => self.job.guard.entry(Kind::Write, behind_link),
            _ => self.job.guard.name(Kind::Write, entry.to),
        }
    }

    fn stage(&mut self, entry: Entry) -> io::Result<()> {
        self.copier.cancel.check()?;
        let Step { source, action, .. } = entry.step;
        match action {
            Action::Enter => {
                entry.staged.attributes = Some(self.copier.attributes_of(entry.from, source)?);
                let mode = entry.to.symlink_metadata()?.mode();
                if mode & 0o200 == 0 && set_directory_mode(entry.to, mode | 0o200).is_ok() {
                    entry.staged.old_mode = Some(mode);
                }
            }
            Action::Leave | Action::Skip => {}
            Action::Create => {
                let place = self.place(&entry)?;
                let create = |name: &Path| self.copier.create(entry.from, source, name);
                let name = self.keep(HiddenName::create(&place, create)?.0, entry.staged);
                if source.is_dir() {
                    self.copier.fill_directory(entry.from, &place.with_file_name(name))?;
                }
            }
            Action::Replace(_) => {
                let place = self.place(&entry)?;
                match self.draft_for_file(entry.from, source, &place)? {
                    Some(draft) => _ = self.keep(draft, entry.staged),
                    None => self.check_in_place(&place)?,
                }
            }
            Action::Feed => _ = open_regular(entry.from)?,
        }
        Ok(())
    }

    /// Fails if writing the file in place is not allowed, or would change it under another name that
    /// the copy reads or writes.
    fn check_in_place(&mut self, place: &Path) -> io::Result<()> {
        check_can_overwrite(place)?;
        let file = place.symlink_metadata()?;
        if file.nlink() > 1
            && (!self.shared_files.insert(identity(&file)) || holds(&self.job.source, &file)?)
        {
            return Err(io::Error::other(LINKS_MEET));
        }
        Ok(())
    }

    /// Makes a draft outlast the paths that lead to it now, and returns its name.
    fn keep(&mut self, draft: HiddenName, staged: &mut Staged) -> OsString {
        let name = draft.keep();
        self.copier.drafts.insert(name.clone());
        staged.draft = Some(name.clone());
        name
    }

    /// Makes the successor of a regular file, or returns `None` if that must be written in place.
    fn draft_for_file(
        &self,
        from: &Path,
        status: &Metadata,
        place: &Path,
    ) -> io::Result<Option<HiddenName>> {
        let source = open_regular(from)?;
        let Some(old) = attributes_to_keep(place, &place.symlink_metadata()?) else {
            return Ok(None);
        };
        let Some(draft) = if_allowed(Draft::create(place, PRIVATE))? else { return Ok(None) };
        self.copier.fill_file(&source, status, draft.file())?;
        draft.flush_if_remote()?;
        if old.after_copy_of(&self.copier.attributes_of(from, status)?).apply(draft.file()).is_err()
        {
            return Ok(None);
        }
        let name = draft.close();
        set_times(name.path(), status)?;
        Ok(Some(name))
    }

    /// Writes an entry that has no draft. That can still fail or wait, so it comes before any rename.
    fn write(&self, entry: Entry) -> io::Result<()> {
        let cancel = self.copier.cancel;
        match entry.step.action {
            Action::Replace(_) if entry.staged.draft.is_none() => {
                self.write_in_place(entry.from, &entry.step.source, &self.place(&entry)?)
            }
            Action::Feed => {
                let stream =
                    Destination::of(&self.job.guard, entry.to)?.open(Opening::Truncate, cancel)?;
                feed(&stream, open_regular(entry.from)?, cancel)
            }
            _ => Ok(()),
        }
    }

    fn commit(&self, entry: Entry) -> io::Result<()> {
        let Step { source, action, .. } = entry.step;
        match action {
            Action::Leave => {
                if let Some(mode) = entry.staged.old_mode.take() {
                    set_directory_mode(entry.to, mode)?;
                }
                if let Some(attributes) = &entry.staged.attributes {
                    adopt_attributes(entry.to, attributes, source);
                }
            }
            Action::Create => rename_draft(&self.place(&entry)?, entry.staged)?,
            Action::Replace(_) if entry.staged.draft.is_some() => {
                let place = self.place(&entry)?;
                if if_allowed(rename_draft(&place, entry.staged))?.is_none() {
                    remove_draft(&place, entry.staged);
                    self.write_in_place(entry.from, source, &place)?;
                }
            }
            Action::Enter | Action::Replace(_) | Action::Feed | Action::Skip => {}
        }
        Ok(())
    }

    fn write_in_place(&self, from: &Path, status: &Metadata, place: &Path) -> io::Result<()> {
        let source = self.copier.attributes_of(from, status)?;
        let old = place.symlink_metadata()?;
        let attributes =
            Attributes::read(place, &old).unwrap_or(Attributes::without_extended(&old));
        // Only the owner can change a mode, which must be narrowed before the contents are there.
        let mode = may_change(&old).then(|| attributes.after_copy_of(&source).mode);
        overwrite(place, Contents::File(&open_regular(from)?), mode)?;
        adopt_attributes(place, &source, status);
        Ok(())
    }

    fn undo(&self, entry: Entry) {
        if let (Action::Leave, Some(mode)) = (&entry.step.action, entry.staged.old_mode) {
            _ = set_directory_mode(entry.to, mode);
        }
        if entry.staged.draft.is_some()
            && let Ok(place) = self.place(&entry)
        {
            remove_draft(&place, entry.staged);
        }
    }
}

/// Goes through both trees as the steps say, and shows `visit` each entry.
fn for_each_entry(
    job: &Job,
    steps: &[Step],
    staged: &mut [Staged],
    mut visit: impl FnMut(Entry) -> io::Result<()>,
) -> io::Result<()> {
    let mut cursors = [Cursor::new(&job.source)?, Cursor::new(&job.destination)?];
    let mut entered = Vec::new();
    for (mut index, step) in steps.iter().enumerate() {
        if matches!(step.action, Action::Leave) {
            cursors.iter_mut().try_for_each(Cursor::leave)?;
            index = entered.pop().unwrap_or(index);
        } else if !entered.is_empty() {
            cursors.iter_mut().for_each(|cursor| cursor.select(step.name.as_bytes()));
        }
        let [from, to] = cursors.each_ref().map(short_path);
        visit(Entry { step, from: &from, to: &to, staged: &mut staged[index] })
            .map_err(|error| error_at(&cursors[1], error))?;
        if matches!(step.action, Action::Enter) {
            cursors.iter_mut().try_for_each(Cursor::enter)?;
            entered.push(index);
        }
    }
    Ok(())
}

/// Whether the tree has a name for the file.
fn holds(tree: &Path, file: &Metadata) -> io::Result<bool> {
    let mut walk = Walk::new(tree)?;
    while let Some(visit) = walk.advance()? {
        let status = short_path(&walk.at).symlink_metadata()?;
        if identity(&status) == identity(file) {
            return Ok(true);
        }
        if status.is_dir() && visit != Visit::Left {
            walk.enter()?;
        }
    }
    Ok(false)
}

fn rename_draft(place: &Path, staged: &mut Staged) -> io::Result<()> {
    if let Some(name) = &staged.draft {
        fs::rename(place.with_file_name(name), place)?;
    }
    staged.draft = None;
    Ok(())
}

fn remove_draft(place: &Path, staged: &mut Staged) {
    if let Some(name) = staged.draft.take() {
        _ = remove_tree(&place.with_file_name(name));
    }
}

/// Gives an entry that stays in place the attributes and the times of its source. Another user's
/// entry keeps its own, as does one on a file system without such things.
fn adopt_attributes(entry: &Path, source: &Attributes, status: &Metadata) {
    let adopt =
        |file: File| Attributes::read(entry, &file.metadata()?)?.after_copy_of(source).apply(&file);
    _ = open_regular(entry).and_then(adopt);
    _ = set_times(entry, status);
}

fn set_directory_mode(directory: &Path, mode: u32) -> io::Result<()> {
    open_regular(directory)?.set_permissions(Permissions::from_mode(mode))
}
