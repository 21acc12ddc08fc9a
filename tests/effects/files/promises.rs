//! Checks the two things that hold whatever the oracle does: no contents are lost but those of a
//! destination that the script has named, and a replaced file is open to nobody new.

use std::path::{Path, PathBuf};

use nix_exec_base::links::{LastLink, resolve_path};
use rustix::fs::FileType;

use super::Trial;
use super::effect::Effect;
use super::snapshot::{Entry, paths_below};
use super::tree::{ACCESS_ACL, WORKING_DIRECTORY};

/// Where an effect's operands lead before it runs. The paths are those of a snapshot.
pub struct Targets {
    /// The entry that is named as the destination, even if that is a link.
    pub entry: PathBuf,
    /// What the destination leads to.
    pub file: PathBuf,
    /// For a copy, each entry of the source with the entry that it is written to.
    pub copies: Vec<(PathBuf, PathBuf)>,
    /// Those of these entries that the copy comes to through a link.
    pub behind_links: Vec<PathBuf>,
}

impl Targets {
    /// Returns `None` if an operand leads out of the tree at `root`.
    pub fn of(effect: &Effect, root: &Path) -> Option<Self> {
        let resolve = |path: &Path, last| {
            let read_link = |link: &Path| Ok::<_, ()>(link.read_link().ok());
            let resolved =
                resolve_path(path, last, read_link).unwrap().unwrap_or(root.join("loop"));
            resolved.strip_prefix(root).ok().map(Path::to_owned)
        };
        let directory = root.join(WORKING_DIRECTORY);
        let (to, from) = effect.operands();
        let entry = resolve(&directory.join(to.trim_end_matches('/')), LastLink::Keep)?;
        let file = resolve(&directory.join(to), LastLink::Follow)?;
        let source = match from {
            Some(from) => Some(resolve(&directory.join(from), LastLink::Keep)?),
            None => None,
        };
        let mut copies = Vec::new();
        let mut behind_links = Vec::new();
        if let (Effect::Copy(..), Some(source)) = (effect, &source) {
            let top = root.join(source);
            let base = if top.is_dir() && !top.is_symlink() { &file } else { &entry };
            for path in paths_below(&top) {
                let mut copy = root.join(base);
                copy.extend(path.strip_prefix(&top).unwrap());
                let is_file = path.symlink_metadata().is_ok_and(|status| status.is_file());
                let last = if is_file { LastLink::Follow } else { LastLink::Keep };
                if is_file && copy.is_symlink() {
                    behind_links.push(resolve(&copy, last)?);
                }
                copies.push((path.strip_prefix(root).unwrap().to_owned(), resolve(&copy, last)?));
            }
        }
        Some(Self { entry, file, copies, behind_links })
    }
}

pub fn check(trial: &Trial) -> Result<(), String> {
    let Trial { before, ours, .. } = trial;
    if let Some(draft) =
        ours.after.keys().find(|path| path.to_string_lossy().contains(".nix-exec-"))
    {
        return Err(format!("the draft {draft:?} is left"));
    }
    for (path, old) in before.iter().filter(|(_, old)| old.kind == FileType::RegularFile) {
        let new = ours.after.get(path).filter(|new| new.kind == FileType::RegularFile);
        if new.is_some_and(|new| new.contents == old.contents) {
            continue;
        }
        if !may_lose(trial, path, old) {
            return Err(format!("the contents of {path:?} are lost"));
        }
        if let Some(new) = new.filter(|_| !matches!(trial.effect, Effect::Rename(..))) {
            check_replacement(&trial.effect, old, new)
                .map_err(|problem| format!("{path:?} {problem}: it was {old:?}, and is {new:?}"))?;
        }
    }
    if ours.error.is_none() && !has_done_its_job(trial) {
        return Err("it has succeeded without doing what was asked".into());
    }
    Ok(())
}

/// This matters where the oracle fails, and so gives no tree to compare with.
fn has_done_its_job(trial: &Trial) -> bool {
    let Trial { effect, targets, before, ours, .. } = trial;
    let contents = |path| ours.after.get(path).map(|entry: &Entry| &entry.contents[..]);
    match effect {
        Effect::Copy(..) => targets.copies.iter().all(|(source, copy)| {
            let is_pipe = ours.after.get(copy).is_some_and(|entry| entry.kind == FileType::Fifo);
            is_pipe || contents(copy) == before.get(source).map(|entry| &entry.contents[..])
        }),
        _ if effect.is_write() => {
            contents(&targets.file).is_some_and(|text| text.starts_with("new…"))
        }
        _ => true,
    }
}

fn may_lose(trial: &Trial, path: &Path, old: &Entry) -> bool {
    let Trial { effect, targets, before, ours, .. } = trial;
    // A file that is written in place changes under each of its names.
    let is_same_file =
        |other: &Path| before.get(other).is_some_and(|other| other.first_name == old.first_name);
    match effect {
        Effect::RemoveTree(_) => path.starts_with(&targets.entry),
        _ if ours.error.is_some() => false,
        Effect::Write(_) | Effect::WriteWithMode(..) | Effect::Redirect(_) | Effect::Append(_) => {
            is_same_file(&targets.file)
        }
        Effect::Copy(..) => targets.copies.iter().any(|(_, copy)| is_same_file(copy)),
        Effect::Rename(..) => {
            path == targets.entry || ours.after.values().any(|new| new.contents == old.contents)
        }
        Effect::Remove(_) => path == targets.entry,
        Effect::Symlink(..) | Effect::Chmod(..) | Effect::Mkdir(_) => false,
    }
}

fn check_replacement(effect: &Effect, old: &Entry, new: &Entry) -> Result<(), &'static str> {
    if new.owner != old.owner {
        return Err("has another owner");
    }
    if new.mode.0 & !old.mode.0 & 0o066 != 0 && !matches!(effect, Effect::WriteWithMode(..)) {
        return Err("is open to more users");
    }
    if named_entries(new) != named_entries(old) {
        return Err("has another ACL");
    }
    let is_kept = |(name, value): (&String, _)| match new.attributes.get(name) {
        Some(now) => now == value || name == ACCESS_ACL || matches!(effect, Effect::Copy(..)),
        None => false,
    };
    if old.attributes.iter().all(is_kept) { Ok(()) } else { Err("has lost an attribute") }
}

/// Returns the entries of an ACL that the mode does not show.
fn named_entries(entry: &Entry) -> Vec<&[u8]> {
    let acl = entry.attributes.get(ACCESS_ACL).map_or(&[][..], |acl| &acl[4..]);
    acl.chunks(8).filter(|entry| matches!(entry[0], 2 | 4 | 8)).collect()
}
