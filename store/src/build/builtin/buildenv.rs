//! `builtin:buildenv`: one tree of links into many packages, as in a profile.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;

use super::{Found, Visible, required};
use crate::build::job::Build;
use crate::build::monitor::Monitor;
use crate::fs::create_folder;
use nix_exec_base::bail;
use nix_exec_base::{Cancel, Context, Error, Result};

/// What is of no use in a profile, or would collide for nothing.
const LEFT_OUT: [&str; 7] = [
    "info/dir",
    "log",
    "manifest.json",
    "manifest.nix",
    "nix-support",
    "perllocal.pod",
    "propagated-build-inputs",
];

/// That of the first package that another one brings along. The lower number wins a collision.
const PROPAGATED_PRIORITY: i64 = 1000;

pub(super) fn run(build: &Build<'_>, monitor: &mut Monitor, cancel: &Cancel) -> Result<()> {
    let (listed, manifest) = (required(build, "derivations")?, required(build, "manifest")?);
    let (entries, merged, propagated) = Default::default();
    let mut tree =
        Tree { files: Visible::new(build)?, monitor, cancel, entries, merged, propagated };
    for (priority, package) in packages(&listed)? {
        tree.add(package.into(), priority)?;
    }
    let mut priority = PROPAGATED_PRIORITY;
    while !tree.propagated.is_empty() {
        for package in std::mem::take(&mut tree.propagated) {
            tree.add(OsStr::from_bytes(&package).into(), priority)?;
            priority += 1;
        }
    }

    let output = super::output(build)?;
    create_folder(&output, 0o755)?;
    tree.entries.insert("manifest.nix".into(), Entry::Link { target: manifest.into(), priority });
    tree.entries.iter().try_for_each(|(name, entry)| match entry {
        Entry::Folder => create_folder(&output.join(name), 0o755),
        Entry::Link { target, .. } => symlink(target, output.join(name)).at("creating", name),
    })
}

/// The active packages with their priorities, from `ACTIVE PRIORITY COUNT PATH...` for each.
fn packages(listed: &str) -> Result<BTreeSet<(i64, &str)>> {
    let malformed = || Error::new("'derivations' is not a list of ACTIVE PRIORITY COUNT PATH...");
    let (mut words, mut packages) = (listed.split_ascii_whitespace(), BTreeSet::new());
    while let Some(active) = words.next() {
        let mut number = || words.next().and_then(|it| it.parse().ok()).ok_or_else(malformed);
        let (priority, count): (i64, i64) = (number()?, number()?);
        for _ in 0..count {
            let path = words.next().ok_or_else(malformed)?;
            packages.extend((active != "false").then_some((priority, path)));
        }
    }
    Ok(packages)
}

#[derive(Clone)]
enum Entry {
    Folder,
    Link { target: PathBuf, priority: i64 },
}

/// A folder whose entries are still to be linked from the folder `at` of the tree.
struct Merge {
    source: PathBuf,
    at: PathBuf,
    priority: i64,
}

struct Tree<'a> {
    files: Visible<'a>,
    monitor: &'a mut Monitor,
    cancel: &'a Cancel,
    /// A folder comes before what it holds.
    entries: BTreeMap<PathBuf, Entry>,
    merged: BTreeSet<PathBuf>,
    propagated: BTreeSet<Vec<u8>>,
}

impl Tree<'_> {
    fn add(&mut self, package: PathBuf, priority: i64) -> Result<()> {
        if !self.merged.insert(package.clone()) {
            return Ok(());
        }
        let list = self.files.find(&package.join("nix-support/propagated-user-env-packages"));
        let list = list.map(|it| fs::read(it.place).at("reading", &it.name)).transpose()?;
        let is_new = |name: &&[u8]| !self.merged.contains(Path::new(OsStr::from_bytes(name)));
        self.propagated.extend(
            list.unwrap_or_default()
                .fields_with(|it| it == ' ' || it == '\n')
                .filter(is_new)
                .map(Vec::from),
        );

        let mut work = VecDeque::from([Merge { source: package, at: PathBuf::new(), priority }]);
        while let Some(Merge { source, at, priority }) = work.pop_front() {
            self.cancel.check()?;
            let Some(Found { place, .. }) = self.files.find(&source) else {
                bail!("path '{}' does not exist", source.display());
            };
            if !place.is_dir() {
                self.warn(
                    "not including",
                    &source,
                    " in the user environment because it's not a directory",
                );
                continue;
            }
            for entry in fs::read_dir(&place).at("listing", &source)? {
                let name = entry.at("listing", &source)?.file_name();
                let (source, at) = (source.join(&name), at.join(&name));
                if !name.as_bytes().starts_with(b".")
                    && !LEFT_OUT.iter().any(|it| source.ends_with(it))
                {
                    work.extend(self.link(Merge { source, at, priority })?);
                }
            }
        }
        Ok(())
    }

    /// Links to one entry of a package, or yields the folders that must be merged in its place.
    fn link(&mut self, new: Merge) -> Result<Vec<Merge>> {
        let Some(found) = self.files.find(&new.source) else {
            self.warn("skipping dangling symlink", &new.source, "");
            return Ok(Vec::new());
        };
        let source = new.source.display();
        match (self.entries.get(&new.at).cloned(), found.place.is_dir()) {
            (Some(Entry::Folder), true) => return Ok(vec![new]),
            (Some(Entry::Folder), false) => {
                bail!(
                    "collision between non-directory '{source}' and directory '{}'",
                    new.at.display()
                )
            }
            (Some(Entry::Link { target, priority }), true) => {
                let Some(old) = self.files.find(&target).filter(|it| it.place.is_dir()) else {
                    bail!("collision between '{source}' and non-directory '{}'", target.display());
                };
                self.entries.insert(new.at.clone(), Entry::Folder);
                return Ok(vec![Merge { source: old.name, at: new.at.clone(), priority }, new]);
            }
            (Some(Entry::Link { target, priority }), false) if priority == new.priority => bail!(
                "Unable to build profile. There is a conflict for the following files:\n  {}\n  {source}",
                target.display()
            ),
            (Some(Entry::Link { priority, .. }), false) if priority < new.priority => {}
            _ => {
                _ = self
                    .entries
                    .insert(new.at, Entry::Link { target: new.source, priority: new.priority })
            }
        }
        Ok(Vec::new())
    }

    fn warn(&mut self, before: &str, path: &Path, after: &str) {
        self.monitor.record(format!("warning: {before} '{}'{after}\n", path.display()).as_bytes());
    }
}
