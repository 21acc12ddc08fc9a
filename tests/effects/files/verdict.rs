//! Finds the row of the manual that explains each difference between our tree and the oracle's.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use rustix::fs::FileType;

use super::Trial;
use super::effect::Effect;
use super::snapshot::{Entry, Snapshot};
use super::tree::ACCESS_ACL;
use crate::effects::differences::intended;

/// One way in which two entries can differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Aspect {
    Kind,
    Contents,
    Holes,
    Mode,
    Owner,
    Attributes,
    Time,
    Names,
}

fn differences<'a>(left: &'a Snapshot, right: &'a Snapshot) -> Vec<(&'a Path, Aspect)> {
    let mut found = Vec::new();
    for path in BTreeSet::from_iter(left.keys().chain(right.keys())) {
        let aspects = match (left.get(path), right.get(path)) {
            (Some(left), Some(right)) if left.kind == right.kind => vec![
                (Aspect::Contents, left.contents != right.contents),
                (Aspect::Holes, left.has_holes != right.has_holes),
                (Aspect::Mode, left.mode != right.mode),
                (Aspect::Owner, left.owner != right.owner),
                (Aspect::Attributes, left.attributes != right.attributes),
                (Aspect::Time, left.modified != right.modified),
                (Aspect::Names, left.first_name != right.first_name),
            ],
            _ => vec![(Aspect::Kind, true)],
        };
        found.extend(
            aspects.into_iter().filter(|aspect| aspect.1).map(|aspect| (&**path, aspect.0)),
        );
    }
    found
}

/// Whether two trees are the same but for their times, which are set anew before each effect.
fn are_alike(left: &Snapshot, right: &Snapshot) -> bool {
    differences(left, right).iter().all(|(_, aspect)| *aspect == Aspect::Time)
}

pub fn can_go_on(trial: &Trial) -> bool {
    are_alike(&trial.ours.after, &trial.theirs.after)
}

/// Returns the rows that the trial needs, or describes a difference that has none.
pub fn explain(trial: &Trial) -> Result<BTreeSet<&'static str>, String> {
    let Trial { ours, theirs, .. } = trial;
    let is_same = ours.error.is_some() == theirs.error.is_some();
    let found = differences(&ours.after, &theirs.after);
    if is_same && found.is_empty() {
        return Ok(BTreeSet::new());
    }
    if let Some(row) = trial.explain_whole() {
        return Ok([intended(row)].into());
    }
    if !is_same {
        return Err("only one of them has failed".into());
    }
    let explain = |(path, aspect): (&Path, Aspect)| {
        trial.explain_entry(path, aspect).map(intended).ok_or_else(|| {
            let (ours, theirs) = (ours.after.get(path), theirs.after.get(path));
            format!("{aspect:?} of {path:?}:\n  ours: {ours:?}\n  theirs: {theirs:?}")
        })
    };
    found.into_iter().map(explain).collect()
}

impl Trial {
    fn is_directory(&self, path: &Path) -> bool {
        self.before.get(path).is_some_and(|entry| entry.kind == FileType::Directory)
    }

    fn is_link(&self, path: &Path) -> bool {
        self.before.get(path).is_some_and(|entry| entry.kind == FileType::Symlink)
    }

    /// Returns the entry that a copy has written to `path`.
    fn source_of(&self, path: &Path) -> Option<&Entry> {
        let (source, _) = self.targets.copies.iter().find(|(_, copy)| copy == path)?;
        self.before.get(source)
    }

    /// Whether the effect has given new contents to the file that `path` named, by any of its names.
    fn has_written(&self, path: &Path) -> bool {
        let name_of = |path: &Path| self.before.get(path).map(|entry| &entry.first_name);
        let is_same_file =
            |other: &Path| name_of(path).is_some() && name_of(other) == name_of(path);
        self.effect.is_write() && is_same_file(&self.targets.file)
            || self.targets.copies.iter().any(|(_, copy)| is_same_file(copy))
    }

    fn has_other_names(&self, path: &Path) -> bool {
        let Some(entry) = self.before.get(path) else { return false };
        self.before.values().filter(|other| other.first_name == entry.first_name).count() > 1
    }

    /// Whether the user lacks the right to change an entry that is at or below `top`.
    fn has_read_only_entry(&self, top: &Path) -> bool {
        let mut entries = self.before.iter().filter(|(path, _)| path.starts_with(top));
        entries.any(|(_, entry)| entry.mode.0 & 0o700 != 0o700 || entry.owner.0 != self.user)
    }

    fn cannot_be_renamed_over(&self, path: &Path) -> bool {
        let is_foreign = |entry: &Entry| entry.owner != (self.user, self.user);
        let is_read_only = |entry: &Entry| entry.mode.0 & 0o200 == 0 || is_foreign(entry);
        let file = &self.before[path];
        is_foreign(file)
            || file.mode.0 & 0o400 == 0
            || path.parent().is_some_and(|parent| is_read_only(&self.before[parent]))
    }

    /// Explains a trial in which one side has failed, or has done something else altogether.
    fn explain_whole(&self) -> Option<&'static str> {
        if let Effect::RemoveTree(path) = &self.effect {
            return self.explain_removal(path);
        }
        // `cp -a` removes a destination that has other names, or that is to get one, and starts afresh.
        let mut operands = self.targets.copies.iter().flat_map(|(source, copy)| [source, copy]);
        let has_one_failed = self.ours.error.is_some() != self.theirs.error.is_some();
        if self.targets.behind_links.iter().any(|file| self.has_other_names(file))
            || has_one_failed && operands.any(|file| self.has_other_names(file))
        {
            return Some("Hard links in copies");
        }
        // `cp` writes in place, and so changes a source that has another name among the destinations.
        let name_of = |path: &PathBuf| self.before.get(path).map(|entry| &entry.first_name);
        let is_also_written = |source: &PathBuf, own_copy: &PathBuf| {
            let mut copies = self.targets.copies.iter().map(|(_, copy)| copy);
            copies.any(|copy| copy != own_copy && name_of(copy) == name_of(source))
        };
        let misleads_cp = |(source, copy): &(PathBuf, PathBuf)| {
            let is_link = self.is_link(copy) || self.targets.behind_links.contains(copy);
            let is_pipe = self.before.get(copy).is_some_and(|entry| entry.kind == FileType::Fifo);
            self.has_other_names(source) && (is_link || is_pipe || is_also_written(source, copy))
        };
        if self.targets.copies.iter().any(misleads_cp) {
            return Some("Hard links in copies");
        }
        match (&self.ours.error, &self.theirs.error) {
            (Some(ours), theirs) if are_alike(&self.before, &self.ours.after) => {
                self.explain_refusal(ours, theirs.is_some())
            }
            (None, Some(theirs)) => self.explain_success(theirs),
            _ => None,
        }
    }

    fn explain_removal(&self, path: &str) -> Option<&'static str> {
        let last_name = path.trim_end_matches('/').rsplit('/').next()?;
        let is_denied = self.theirs.error.as_ref().is_some_and(|error| error.contains("denied"));
        if matches!(last_name, "." | "..") {
            let is_refused = self.ours.error.is_some() && self.before == self.ours.after;
            is_refused.then_some("Dots and slashes")
        } else if path.ends_with('/') && self.is_link(&self.targets.entry) {
            Some("Dots and slashes")
        } else if is_denied && self.has_read_only_entry(&self.targets.entry) {
            Some("Read-only files")
        } else {
            None
        }
    }

    /// We have failed, and have changed nothing.
    fn explain_refusal(&self, message: &str, oracle_has_failed: bool) -> Option<&'static str> {
        match &self.effect {
            Effect::Rename(..) if message.contains("cross-device") => Some("Other file systems"),
            Effect::Copy(..) if message.contains("of the same copy") => Some("Links that meet"),
            Effect::Copy(..) | Effect::Rename(..) if message.contains("a link cannot replace") => {
                Some("Links over files")
            }
            Effect::Copy(..) | Effect::WriteWithMode(..) if oracle_has_failed => {
                Some("All or nothing")
            }
            Effect::Copy(..) if message.contains("they are the same file") => {
                let is_idle = self.is_link(&self.targets.entry) && self.before == self.theirs.after;
                is_idle.then_some("Onto itself")
            }
            // `cp` has written through the link, which another entry of the copy has brought to life.
            Effect::Copy(..) if message.contains("a link to nothing") => Some("Links that meet"),
            Effect::Copy(..) if message.contains("Permission denied") => {
                let is_unreadable =
                    |entry: &Entry| entry.kind == FileType::Directory && entry.mode.0 & 0o400 == 0;
                let mut merged =
                    self.targets.copies.iter().filter_map(|(_, copy)| self.before.get(copy));
                merged.any(is_unreadable).then_some("Unreadable directories")
            }
            Effect::Symlink(..) if message.contains("a file is there") => Some("Links over files"),
            _ => None,
        }
    }

    /// We have succeeded where the oracle has failed.
    fn explain_success(&self, message: &str) -> Option<&'static str> {
        let explain_line = |line: &str| match &self.effect {
            Effect::Rename(..) if line.ends_with("are the same file") => {
                (self.before == self.ours.after).then_some("Onto itself")
            }
            Effect::Copy(..) if line.contains("overwrite non-directory") => {
                self.is_link(&self.targets.entry).then_some("Linked directories")
            }
            Effect::Copy(..) if line.contains("preserving") => Some("Owners and modes of copies"),
            Effect::Copy(..) if line.ends_with("denied") => {
                self.has_read_only_entry(&self.targets.file).then_some("Read-only files")
            }
            // The path has led through the link that `cp` has just removed.
            Effect::Copy(..)
                if (line.ends_with("No such file or directory")
                    || line.ends_with("Not a directory"))
                    && (self.is_link(&self.targets.entry)
                        || self.targets.copies.iter().any(|(_, copy)| self.is_link(copy))) =>
            {
                Some("Replacing by a rename")
            }
            Effect::Copy(_, to) if line.ends_with("No such file or directory") => {
                to.trim_end_matches('/').ends_with("/.").then_some("Dots and slashes")
            }
            _ if self.effect.is_write() && line.ends_with("denied") => {
                self.has_read_only_entry(&self.targets.file).then_some("Read-only files")
            }
            _ => None,
        };
        message.lines().map(explain_line).collect::<Option<Vec<_>>>()?.pop()
    }

    fn explain_entry(&self, path: &Path, aspect: Aspect) -> Option<&'static str> {
        let old = self.before.get(path);
        let ours = self.ours.after.get(path)?;
        let theirs = self.theirs.after.get(path)?;
        let source = self.source_of(path);
        let is_merged = source.zip(old).is_some_and(|(source, old)| match source.kind {
            FileType::RegularFile | FileType::Directory => true,
            _ => old.first_name == source.first_name,
        });
        match aspect {
            Aspect::Time if self.is_directory(path) && source.is_none() => {
                Some("Replacing by a rename")
            }
            _ if self.has_written(path) && self.has_other_names(path) => {
                Some("Replacing by a rename")
            }
            Aspect::Mode if self.effect.is_write() && ours.mode == old?.mode => {
                (ours.mode.0 & 0o1777 == theirs.mode.0 & 0o1777).then_some("Replacing by a rename")
            }
            Aspect::Holes if is_merged && !ours.has_holes && self.cannot_be_renamed_over(path) => {
                Some("Writing in place")
            }
            Aspect::Names if source.is_some() => Some("Hard links in copies"),
            Aspect::Owner if source.is_some() => {
                let expected = if is_merged { old?.owner.0 } else { self.user };
                (ours.owner.0 == expected).then_some("Owners and modes of copies")
            }
            Aspect::Mode | Aspect::Attributes | Aspect::Time if is_merged => {
                self.explain_merged(aspect, old?, source?, ours)
            }
            Aspect::Mode if ours.owner != source?.owner || ours.kind == FileType::Directory => {
                (ours.mode.0 & 0o777 == theirs.mode.0 & 0o777)
                    .then_some("Owners and modes of copies")
            }
            _ => None,
        }
    }

    /// Explains the attributes of a file or a directory that was there before it was copied onto.
    fn explain_merged(
        &self,
        aspect: Aspect,
        old: &Entry,
        source: &Entry,
        ours: &Entry,
    ) -> Option<&'static str> {
        let is_left_alone =
            old.kind == FileType::Fifo || self.user != 0 && old.owner.0 != self.user;
        let has_acl = |entry: &Entry| entry.attributes.contains_key(ACCESS_ACL);
        // The generated ACLs give the owning group nothing.
        let offered = source.mode.0 & if has_acl(source) && !has_acl(old) { 0o707 } else { 0o777 };
        let is_as_described = match aspect {
            _ if is_left_alone => ours.mode == old.mode && ours.attributes == old.attributes,
            Aspect::Mode => ours.mode.0 & 0o766 == offered & (old.mode.0 | 0o700) & 0o766,
            Aspect::Attributes => {
                let gained = source.attributes.keys().filter(|name| name.starts_with("user."));
                BTreeSet::from_iter(old.attributes.keys().chain(gained))
                    .into_iter()
                    .eq(ours.attributes.keys())
            }
            _ => false,
        };
        is_as_described.then_some("Owners and modes of copies")
    }
}
