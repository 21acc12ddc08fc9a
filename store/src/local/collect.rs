//! The garbage collector.
//!
//! It holds `gc.lock` throughout. Others go on working, and tell it of the roots that they add. A
//! path that such a root keeps still has its referrer, and so is passed over too. A record goes before
//! its files, so a crash leaves only more garbage.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::FileType;

use super::LocalStore;
use super::late_roots::LateRoots;
use super::locks::{Scratch, acquired, open_lock_file};
use crate::api::{Freed, Store, sort_references_first};
use crate::format::{PathInfo, StorePath, StorePathSet};
use crate::fs::remove_tree;
use crate::fs::walk::{Visit, Walk};
use nix_exec_base::bail;
use nix_exec_base::{Cancel, Context, Error, Level, Result};

/// How many records are deleted in one transaction. Few, so that it fits in the reserve.
const BATCH: usize = 64;

/// The valid paths, parted by whether a root keeps them.
#[derive(Debug, Default)]
pub struct Liveness {
    /// Those that a root keeps.
    pub live: StorePathSet,
    /// The rest.
    pub dead: StorePathSet,
}

/// A collection under way. What cannot be removed is noted, and does not stop the rest.
#[derive(Default)]
struct Tally {
    freed: Freed,
    failures: Vec<Error>,
}

type Graph = BTreeMap<StorePath, PathInfo>;

impl LocalStore {
    /// What a collection would keep and what it would remove.
    pub fn liveness(&self) -> Result<Liveness> {
        let _lock = self.lock_out_new_roots()?;
        let (live, dead) = self.mark(&self.root_paths()?)?;
        Ok(Liveness { live, dead: dead.into_keys().collect() })
    }

    /// Removes what no root keeps, until `max_bytes` are freed. If something cannot be removed,
    /// that is an error once all the rest is gone.
    pub fn collect_garbage(&self, max_bytes: u64, cancel: &Cancel) -> Result<Freed> {
        self.check_writable()?;
        remove_tree(&self.layout().reserve())?;
        let _lock = self.lock_out_new_roots()?;
        let late_roots = LateRoots::listen(self.layout());
        let roots = self.root_paths()?;
        let (live, dead) = self.mark(&roots)?;
        self.config().log.info("deleting garbage...");
        let mut tally = Tally::default();
        // Leftovers go first: they have no records, so removing them takes no space.
        for name in self.leftovers(&roots, |path| live.contains(path) || dead.contains_key(path))? {
            cancel.check()?;
            let place = self.layout().real.join(&name);
            let scratch =
                name.as_bytes().starts_with(Scratch::PREFIX.as_bytes()).then(|| File::open(&place));
            let in_use = match &scratch {
                Some(lock) => {
                    !lock.as_ref().is_ok_and(|lock| acquired(lock.try_lock()).unwrap_or(false))
                }
                None => false,
            };
            if tally.freed.bytes < max_bytes && !in_use {
                late_roots.unless_claimed(
                    &[name],
                    |name| name.as_bytes(),
                    |free| free.iter().for_each(|name| self.remove(Path::new(name), &mut tally)),
                );
            }
        }
        self.sweep(dead.into_values(), max_bytes, &late_roots, &mut tally, cancel)?;
        tally.failures.extend(self.remove_unshared_links().err());
        self.conclude(tally)
    }

    /// Removes `paths`, or fails and removes nothing if one is kept by a root or needed by a path
    /// that stays. With `ignore_links`, only the roots of processes using the store count.
    pub fn delete(
        &self,
        paths: &StorePathSet,
        ignore_links: bool,
        cancel: &Cancel,
    ) -> Result<Freed> {
        self.check_writable()?;
        remove_tree(&self.layout().reserve())?;
        let _lock = self.lock_out_new_roots()?;
        let roots = if ignore_links {
            self.temp_roots()?.into_iter().map(|root| root.path).collect()
        } else {
            self.root_paths()?
        };
        let (live, mut dead) = self.mark(&roots)?;
        for path in paths {
            if roots.contains(path)
                || live.contains(path)
                || !self.referrers(path)?.is_subset(paths)
            {
                bail!(
                    "Cannot delete path '{}' since it is still alive. To find out why, use: nix-store --query --roots and nix-store --query --referrers",
                    self.dir().print(path)
                );
            }
        }
        let mut tally = Tally::default();
        for path in paths.iter().filter(|path| !dead.contains_key(path)) {
            self.remove(Path::new(path.as_str()), &mut tally);
        }
        self.sweep(
            paths.iter().filter_map(|path| dead.remove(path)),
            u64::MAX,
            &LateRoots::default(),
            &mut tally,
            cancel,
        )?;
        self.conclude(tally)
    }

    /// Whoever adds a root meanwhile waits, unless [`LateRoots`] answers.
    pub(super) fn lock_out_new_roots(&self) -> Result<File> {
        self.check_writable()?;
        drop(self.db()?);
        let lock = open_lock_file(&self.layout().state.join("gc.lock"))?;
        if !acquired(lock.try_lock())? {
            let _waiting = self.config().log.activity("waiting for the big garbage collector lock");
            lock.lock()?;
        }
        Ok(lock)
    }

    fn root_paths(&self) -> Result<StorePathSet> {
        self.config().log.info("finding garbage collector roots...");
        Ok(self.roots()?.into_iter().map(|root| root.path).collect())
    }

    /// The live paths, and the records of the dead ones.
    fn mark(&self, roots: &StorePathSet) -> Result<(StorePathSet, Graph)> {
        let keep_derivations = self.config().settings.keep_derivations()?;
        let keep_outputs = self.config().settings.keep_outputs()?;
        let mut dead = Graph::new();
        for path in self.all_paths()? {
            // Also those under repair, which have references like any other.
            dead.extend(self.db()?.path_info(&path)?.map(|info| (path, info)));
        }
        let mut live = StorePathSet::new();
        let mut work: Vec<_> = roots.iter().cloned().collect();
        while let Some(path) = work.pop() {
            let Some(info) = dead.remove(&path) else { continue };
            work.extend(info.references);
            work.extend(info.deriver.filter(|_| keep_derivations));
            if keep_outputs && path.is_derivation() {
                work.extend(self.derivation_outputs(&path)?.into_values().flatten());
            }
            live.insert(path);
        }
        Ok((live, dead))
    }

    /// The entries of the store that are not valid paths, and that nobody is about to make valid.
    fn leftovers(
        &self,
        roots: &StorePathSet,
        is_valid: impl Fn(&StorePath) -> bool,
    ) -> Result<Vec<OsString>> {
        // `PATH.lock` and the like share the hash of the path they serve.
        let claimed: std::collections::BTreeSet<_> =
            roots.iter().map(|root| root.hash_part().as_bytes()).collect();
        let folder = &self.layout().real;
        let mut names = Vec::new();
        for entry in fs::read_dir(folder).at("listing", folder)? {
            let name = entry.at("listing", folder)?.file_name();
            let kept = name == ".links"
                || name
                    .as_bytes()
                    .get(..StorePath::HASH_LEN)
                    .is_some_and(|hash| claimed.contains(hash))
                || StorePath::from_base_name(name.as_bytes()).is_ok_and(|path| is_valid(&path));
            if !kept {
                names.push(name);
            }
        }
        Ok(names)
    }

    fn sweep(
        &self,
        dead: impl Iterator<Item = PathInfo>,
        max_bytes: u64,
        late_roots: &LateRoots,
        tally: &mut Tally,
        cancel: &Cancel,
    ) -> Result<()> {
        let order: Vec<_> =
            sort_references_first(dead)?.into_iter().rev().map(|info| info.path).collect();
        for batch in order.chunks(if max_bytes == u64::MAX { BATCH } else { 1 }) {
            cancel.check()?;
            if tally.freed.bytes >= max_bytes {
                self.config()
                    .log
                    .info(format_args!("deleted more than {max_bytes} bytes; stopping"));
                break;
            }
            let remove = |free: &[StorePath]| -> Result<()> {
                let mut db = self.db()?;
                let gone = db
                    .invalidate(free)
                    .or_else(|_disk_full| db.checkpoint().and_then(|()| db.invalidate(free)))?;
                drop(db);
                gone.iter().for_each(|path| self.remove(Path::new(path.as_str()), tally));
                Ok(())
            };
            late_roots.unless_claimed(batch, |path| path.as_str().as_bytes(), remove)?;
        }
        Ok(())
    }

    fn remove(&self, name: &Path, tally: &mut Tally) {
        self.config().log.info(format_args!("deleting '{}/{}'", self.dir(), name.display()));
        let place = self.layout().real.join(name);
        let size = size_of_tree(&place);
        match remove_tree(&place) {
            Ok(()) => {
                tally.freed.paths += 1;
                tally.freed.bytes += size;
            }
            Err(error) => tally.failures.push(error),
        }
    }

    fn conclude(&self, Tally { freed, mut failures }: Tally) -> Result<Freed> {
        let Some(last) = failures.pop() else { return Ok(freed) };
        for error in failures {
            self.config().log.message(Level::Error, format_args!("error: {error}"));
        }
        Err(last.context(format_args!("{} store paths deleted, but not all", freed.paths)))
    }
}

/// What removing the tree would free. A file with a second name probably has it in `.links`.
fn size_of_tree(root: &Path) -> u64 {
    let Ok(mut walk) = Walk::new(root) else { return 0 };
    let mut size = 0;
    while let Ok(Some(visit)) = walk.advance() {
        match visit {
            Visit::Entry(FileType::Directory) => _ = walk.enter(),
            Visit::Entry(_) => {
                let status = walk.at.status().ok().filter(|status| status.st_nlink <= 2);
                size += status.map_or(0, |status| status.st_size as u64);
            }
            Visit::Left => {}
        }
    }
    size
}
