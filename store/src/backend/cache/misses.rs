//! The paths that a cache lately did not have, so that it is not asked again.
//!
//! Each cache has a file of lines `HASH UNIX-TIME`, in a folder named after the format's version.
//! Losing a line costs one request, so every failure here is passed over.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::time::SystemTime;

use rustc_hash::FxHashMap;

use crate::format::{Hash, StorePath};
use nix_exec_base::settings::xdg_home;

#[derive(Default)]
pub(super) struct Misses {
    file: Option<PathBuf>,
    lifetime: u64,
    /// When each hash part was last missed.
    seen: FxHashMap<String, u64>,
}

fn file_for(url: &str) -> Option<PathBuf> {
    let cache = xdg_home("XDG_CACHE_HOME", ".cache").ok()?;
    Some(cache.join("nix-exec/cache-misses-v1").join(Hash::sha256(url).to_nix32()))
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}

impl Misses {
    /// The misses of the last `lifetime` seconds at `url`.
    pub fn load(url: &str, lifetime: u64) -> Self {
        Self::from_file(file_for(url), lifetime)
    }

    fn from_file(file: Option<PathBuf>, lifetime: u64) -> Self {
        let text = file.as_ref().and_then(|file| fs::read_to_string(file).ok()).unwrap_or_default();
        let mut misses = Self { file, lifetime, seen: FxHashMap::default() };
        let mut fresh = String::new();
        for line in text.split_inclusive('\n') {
            if let Some((hash, time)) = line.trim_end().split_once(' ')
                && let Ok(time) = time.parse()
                && misses.is_fresh(time)
            {
                misses.seen.insert(hash.to_owned(), time);
                fresh.push_str(line);
            }
        }
        if let Some(file) = misses.file.as_ref().filter(|_| fresh.len() < text.len() / 2) {
            let _ = fs::write(file, fresh);
        }
        misses
    }

    /// Drops what is remembered of `url`, which is being written to.
    pub fn forget(url: &str) {
        let _ = file_for(url).map(fs::remove_file);
    }

    fn is_fresh(&self, time: u64) -> bool {
        now().checked_sub(time).is_some_and(|age| age < self.lifetime)
    }

    pub fn contains(&self, path: &StorePath) -> bool {
        self.seen.get(path.hash_part()).is_some_and(|&time| self.is_fresh(time))
    }

    pub fn insert(&mut self, path: &StorePath) {
        let Some(file) = self.file.as_ref().filter(|_| self.lifetime > 0) else { return };
        if self.seen.is_empty() {
            let _ = file.parent().map(fs::create_dir_all);
        }
        let line = format!("{} {}\n", path.hash_part(), now());
        let file = File::options().append(true).create(true).open(file);
        let _ = file.and_then(|mut file| file.write_all(line.as_bytes()));
        self.seen.insert(path.hash_part().to_owned(), now());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn misses_last_between_runs_until_they_expire() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("misses");
        let [old, new] = [1, 2].map(|byte| StorePath::from_digest(&[byte; 20], "a").unwrap());
        fs::write(&file, format!("{} {}\nnonsense\n", old.hash_part(), now() - 100)).unwrap();
        let load = |lifetime| Misses::from_file(Some(file.clone()), lifetime);

        load(1000).insert(&new);
        assert!(load(1000).contains(&old) && load(1000).contains(&new));
        assert!(!load(50).contains(&old) && load(50).contains(&new));
        assert_eq!(fs::read_to_string(&file).unwrap().lines().count(), 1);
    }
}
