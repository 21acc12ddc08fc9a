//! `lib.io.glob`, with the patterns of bash under `globstar`.

mod braces;
mod wildcards;

use std::collections::BTreeSet;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use nix_exec_base::Cancel;
use nix_exec_evaluator::{Error, Result};
use nix_exec_store::fs::walk::{Visit, Walk};
use rustix::fs::FileType;

use crate::effects::data::Text;
use crate::effects::permission::Need;
use crate::effects::request::{Reply, Services};
use crate::world::{Guard, Kind, Link, SystemResult, is_absence, is_refusal, os_path};
use wildcards::Wildcards;

/// The most alternatives that braces may make, and the most names in each.
const LIMIT: usize = 1024;

pub(super) fn glob(services: &Services, pattern: Text) -> Result<Reply<Vec<Text>>> {
    let mut searches = Vec::new();
    for pattern in alternatives(&pattern)?.into_iter().filter(|it| !it.is_empty()) {
        // The folder that it starts from may be in a diverted store.
        let (folder, start) = start_of(&pattern);
        let found =
            if_there(services.find(folder, Link::Follow)?).cannot("list", os_path(folder))?;
        if let Some((real, _)) = found {
            searches.push((real, start, pattern));
        }
    }
    let guard = services.resources.guard.clone();
    Ok(Reply::later(move |cancel| {
        let mut search = Search { found: BTreeSet::new(), cancel, guard: &guard };
        for (real, start, pattern) in searches {
            let parts = components(&pattern[start..]);
            search.within(&real, &pattern[..start], &parts)?;
        }
        Ok(search.found.into_iter().collect())
    }))
}

/// Splits a pattern at its slashes. Only the last component can be empty, which asks for a directory.
fn components(pattern: &[u8]) -> Vec<&[u8]> {
    let mut parts = Vec::from_iter(pattern.split_str("/").filter(|part| !part.is_empty()));
    parts.dedup_by(|next, previous| *next == b"**" && *previous == b"**");
    if pattern.is_empty() || pattern.ends_with(b"/") {
        parts.push(b"");
    }
    parts
}

/// The folder that a search starts from, and where the rest of its pattern does.
fn start_of(pattern: &[u8]) -> (&[u8], usize) {
    let plain = &pattern[..pattern.find_byteset(b"*?[\\").unwrap_or(pattern.len())];
    let start = plain.rfind_byte(b'/').map_or(0, |slash| slash + 1);
    (if start == 0 { b"." } else { &pattern[..start] }, start)
}

pub(super) fn needs(pattern: &[u8]) -> Vec<Need> {
    let mut patterns = alternatives(pattern).unwrap_or_default();
    // What has braces is also taken as it is, where that is granted.
    if patterns.len() > 1 {
        patterns.remove(pattern);
    }
    patterns.iter().map(|it| Need::read(&Text(start_of(it).0.into()))).collect()
}

/// What `{a,b}` stands for, and the pattern as it is, since a name may have braces.
fn alternatives(pattern: &[u8]) -> Result<BTreeSet<Vec<u8>>> {
    let too_many =
        || Error::other(format!("a pattern may have only {LIMIT} alternatives or names"));
    if pattern.split_str("/").count() > LIMIT {
        return Err(too_many());
    }
    let mut all = BTreeSet::from_iter(braces::expand(pattern, LIMIT).map_err(|_| too_many())?);
    all.insert(pattern.to_vec());
    Ok(all)
}

struct Search<'a> {
    found: BTreeSet<Text>,
    cancel: &'a Cancel,
    /// What it refuses is passed over.
    guard: &'a Guard,
}

impl Search<'_> {
    /// Finds `parts` in a folder. Its `name` is empty or ends in a slash.
    fn within(&mut self, real: &Path, name: &[u8], parts: &[&[u8]]) -> Result<()> {
        let shown = if name.is_empty() { ".".as_ref() } else { os_path(name) };
        match *parts {
            [] | [b""] => {
                let is_folder = self.guard.file(Kind::Read, real).is_ok_and(|it| it.is_dir());
                self.found.extend((!name.is_empty() && is_folder).then(|| Text(name.into())));
                Ok(())
            }
            [b"**"] => self.list(real, name, true, b"*", &[]),
            [b"**", b""] => self.list(real, name, true, b"*", &[b""]),
            [b"**", part, ref rest @ ..] => self.list(real, name, true, part, rest),
            [part, ref rest @ ..] if part.find_byteset(b"*?[\\").is_some() => {
                self.list(real, name, false, part, rest)
            }
            [part, ref rest @ ..] => {
                let real = real.join(os_path(part));
                let status =
                    self.guard.entry(Kind::Read, &real).and_then(|it| it.symlink_metadata());
                match if_there(status).cannot("look in", shown)? {
                    Some(_) => self.matched(real, [name, part].concat(), rest),
                    None => Ok(()),
                }
            }
        }
    }

    fn matched(&mut self, real: PathBuf, name: Vec<u8>, rest: &[&[u8]]) -> Result<()> {
        if rest.is_empty() {
            self.found.insert(Text(name));
            return Ok(());
        }
        self.within(&real, &[&name[..], b"/"].concat(), rest)
    }

    /// Goes on from each entry that matches `part`, in the folder named `start` and perhaps in all
    /// below it.
    fn list(
        &mut self,
        real: &Path,
        start: &[u8],
        is_deep: bool,
        part: &[u8],
        rest: &[&[u8]],
    ) -> Result<()> {
        let Some(folder) = if_there(self.guard.file(Kind::Read, real)).cannot("list", real)? else {
            return Ok(());
        };
        let wildcards = Wildcards::new(part);
        let root = folder.join(".");
        let Some(mut walk) = if_there(Walk::new(&root)).cannot("list", real)? else {
            return Ok(());
        };
        while let Some(visit) =
            self.cancel.check().and_then(|()| walk.advance()).cannot("list", real)?
        {
            let Visit::Entry(kind) = visit else { continue };
            let is_root = walk.at.depth() == 0;
            let entry = walk.at.name().as_bytes();
            let is_hidden = entry.starts_with(b".");
            let below = walk.at.path().as_os_str().as_bytes().get(root.as_os_str().len() + 1..);
            let name = [start, below.unwrap_or(b".")].concat();
            if !is_root && wildcards.matches(entry) {
                self.matched(walk.at.path().into(), name.clone(), rest)?;
            }
            if is_root || is_deep && !is_hidden && kind == FileType::Directory {
                // Every directory has these two entries, which no listing shows.
                if matches!(part, b"." | b"..") {
                    let directory =
                        if is_root { start.to_vec() } else { [&name[..], b"/"].concat() };
                    self.matched(
                        walk.at.path().join(os_path(part)),
                        [&directory, part].concat(),
                        rest,
                    )?;
                }
                if_there(walk.enter()).cannot("list", os_path(&name))?;
            }
        }
        Ok(())
    }
}

/// Also `None` for a link that goes round in circles, or to what is not granted.
fn if_there<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    let is_loop = |error: &io::Error| {
        rustix::io::Errno::from_io_error(error) == Some(rustix::io::Errno::LOOP)
    };
    match result {
        Err(error) if is_absence(&error) || is_loop(&error) || is_refusal(&error) => Ok(None),
        other => other.map(Some),
    }
}
