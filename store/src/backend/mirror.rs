//! Copies on this machine of the paths of a store on another, so that they can be read and run.
//!
//! A mirror is a local store. Each path that is asked for gets an empty file among its roots, whose
//! date is that of the last use.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use super::open::local_store;
use crate::api::Store;
use crate::api::copy::{Direction, copy_paths};
use crate::format::{Hash, StoreDir, StorePathSet, StoreUri};
use crate::fs::create_folders;
use crate::local::{Layout, LocalStore};
use nix_exec_base::settings::xdg_home;
use nix_exec_base::{Cancel, Config, Context, Level, Result};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// How long a path stays after its last use.
const LIFETIME: Duration = DAY.saturating_mul(14);
/// A file in a mirror's root, which is written when it is pruned and holds its [`StoreDir`].
const STAMP: &str = "pruned-v1";

pub(super) struct Mirror {
    uri: StoreUri,
    config: Arc<Config>,
    store: OnceLock<Result<LocalStore>>,
}

impl Mirror {
    pub fn new(uri: &StoreUri, config: &Arc<Config>) -> Self {
        Self { uri: uri.clone(), config: config.clone(), store: OnceLock::new() }
    }

    /// Copies the closure of those of `paths` that `origin` has.
    pub fn fill(
        &self,
        origin: &dyn Store,
        paths: &StorePathSet,
        cancel: &Cancel,
    ) -> Result<&dyn Store> {
        let mirror = self.store.get_or_init(|| self.open(origin.dir(), cancel));
        let mirror = mirror.as_ref().map_err(Clone::clone)?;
        mirror.add_temp_roots(paths)?;
        let absent = paths - &mirror.valid_paths(paths)?;
        if !absent.is_empty() {
            let closure = origin.closure(&origin.valid_paths(&absent)?)?;
            copy_paths(origin, mirror, closure, Direction::From, &self.config.log, cancel)?;
        }
        for path in paths {
            // Without its mark a path is only copied again some day.
            let mark = File::create(marks(mirror).join(path.as_str()));
            let _ = mark.and_then(|mark| mark.set_modified(SystemTime::now()));
        }
        Ok(mirror)
    }

    /// Prunes all mirrors too, since some may be of stores that are never used again.
    fn open(&self, dir: &StoreDir, cancel: &Cancel) -> Result<LocalStore> {
        let name = Hash::sha256(format!("{} {dir} {:?}", self.uri, self.uri.param("remote-store")));
        let all = xdg_home("XDG_CACHE_HOME", ".cache")?.join("nix-exec/mirrors");
        let root = all.join(name.to_nix32());
        let mirror = open_at(&root, dir.clone(), &self.config);
        create_folders(&marks(&mirror))?;
        if !root.join(STAMP).exists() {
            stamp(&root, dir)?;
        }
        let log = self.config.log.clone().no_louder_than(Level::Warn);
        let quiet = Arc::new(Config { log, ..Config::clone(&self.config) });
        for other in fs::read_dir(&all).at("listing", &all)?.flatten() {
            if let Err(error) = prune(&other.path(), &quiet, cancel) {
                cancel.check()?;
                quiet
                    .log
                    .warn(format_args!("pruning the mirror '{}': {error}", other.path().display()));
            }
        }
        Ok(mirror)
    }
}

fn open_at(root: &Path, dir: StoreDir, config: &Arc<Config>) -> LocalStore {
    local_store(root.display().to_string(), Layout::below(root, dir), config)
}

fn marks(mirror: &LocalStore) -> PathBuf {
    mirror.layout().state.join("gcroots/used")
}

fn stamp(root: &Path, dir: &StoreDir) -> Result<()> {
    fs::write(root.join(STAMP), dir.as_str()).at("writing in", root)
}

fn is_younger(file: &Path, age: Duration) -> bool {
    let modified = fs::metadata(file).and_then(|metadata| metadata.modified());
    modified.is_ok_and(|time| !time.elapsed().is_ok_and(|elapsed| elapsed >= age))
}

/// Removes, once a day at most, what has long been unused.
fn prune(root: &Path, config: &Arc<Config>, cancel: &Cancel) -> Result<()> {
    if !root.join("nix/var/nix/db").is_dir() || is_younger(&root.join(STAMP), DAY) {
        return Ok(());
    }
    let dir = fs::read_to_string(root.join(STAMP)).ok().and_then(|text| StoreDir::new(&text).ok());
    let mirror = open_at(root, dir.unwrap_or_default(), config);
    stamp(root, mirror.dir())?;
    for mark in fs::read_dir(marks(&mirror)).into_iter().flatten().flatten() {
        if !is_younger(&mark.path(), LIFETIME) {
            let _ = fs::remove_file(mark.path());
        }
    }
    mirror.collect_garbage(u64::MAX, cancel).map(drop)
}
