//! The cache of evaluations.
//!
//! While an evaluation runs, a [`Recorder`] notes each question that it puts to the world, with a
//! digest of the answer. Evaluation is a function of those answers, so its result holds for as long
//! as they do. A later run puts the same questions and compares. For files it first compares what
//! `stat` says, and reads them only if that has changed or was too fresh to be trusted.

mod question;
mod recorder;
mod trees;

use std::os::unix::fs::MetadataExt;

use nix_exec_base::Level;
use nix_exec_evaluator::{Evaluator, Result};
use nix_exec_store::{Hash, StorePath, StorePathSet};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::disk_cache::DiskCache;
use super::{IntoEval, Text, World, complain};
use question::Observation;
pub(super) use question::Question;
pub(crate) use recorder::{Recorder, Recording};
pub(crate) use trees::SourceHashes;

/// The last byte is the format's version.
const MAGIC: [u8; 4] = *b"nxe\x01";

#[derive(Serialize, Deserialize)]
struct Entry<T> {
    observations: Vec<Observation>,
    warnings: Vec<Text>,
    /// The base names of the store paths that must be valid.
    paths: Vec<String>,
    result: T,
}

impl World {
    /// What `work` gave for `key` before, if that still holds; or else what it gives now. With its
    /// result it gives the store paths that this stands on, or `None` if it is not to be kept.
    ///
    /// This must be the first thing that the evaluator does, for builtins keep what they have read.
    pub fn remembered<T: Serialize + DeserializeOwned>(
        &self,
        ev: &Evaluator,
        name: &str,
        key: &[u8],
        work: impl FnOnce() -> Result<(T, Option<StorePathSet>)>,
    ) -> Result<T> {
        // Under a restriction, checking an entry would look at what may not be granted.
        let is_wanted = self.settings().eval_cache().into_eval()? && !self.resources.guard.is_on();
        let Some(cache) = DiskCache::named("evaluations", MAGIC).filter(|_| is_wanted) else {
            return Ok(work()?.0);
        };
        let (key, recorder) = (self.key(key), &self.resources.recorder);
        let say =
            |what: &str| self.config().log.message(Level::Talkative, format_args!("{name} {what}"));
        let keep = |entry: &Entry<T>| serde_json::to_vec(entry).map(|bytes| cache.put(key, &bytes));

        let entry = cache.get(key, |bytes| {
            let mut reader = serde_json::Deserializer::from_slice(bytes);
            reader.disable_recursion_limit();
            Entry::<T>::deserialize(&mut reader).ok()
        });
        if let Some(mut entry) = entry {
            recorder.start();
            let change = self.first_change(ev, &mut entry);
            recorder.stop();
            match change? {
                Err(why) => say(&format!("is evaluated anew, since {why}")),
                Ok(has_new_stamps) => {
                    say("is remembered");
                    _ = has_new_stamps.then(|| keep(&entry));
                    entry.warnings.iter().for_each(|warning| complain(warning));
                    return Ok(entry.result);
                }
            }
        } else {
            say(
                "is evaluated, since nothing is remembered for its arguments, the settings and this version",
            );
        }

        recorder.start();
        let outcome = work();
        let record = recorder.stop();
        let (result, paths) = outcome?;
        let Some(mut paths) = paths else { return Ok(result) };
        if let Some(why) = record.spoiled {
            say(&format!("will not be remembered, since {why}"));
            return Ok(result);
        }
        let mut observations = record.observations;
        paths.extend(record.paths);
        if !paths.is_empty() || self.resources.store.is_open() {
            let store = self.resources.store.store().into_eval()?;
            paths = store.valid_paths(&paths).into_eval()?;
            observations = question::without_store_contents(observations, &**store);
        }
        // A file that has changed may no longer ask for a fetch.
        observations.sort_by_key(|it| it.question.is_fetch());
        let paths = paths.iter().map(StorePath::to_string).collect();
        let entry = Entry { observations, warnings: record.warnings, paths, result };
        _ = keep(&entry);
        Ok(entry.result)
    }

    /// Adds all that evaluation knows without asking.
    fn key(&self, own: &[u8]) -> Hash {
        let program = std::fs::metadata("/proc/self/exe").ok();
        let version =
            (env!("CARGO_PKG_VERSION"), program.map(|it| (it.len(), it.mtime(), it.mtime_nsec())));
        let (settings, is_read_only) = (self.settings(), self.resources.store.is_read_only());
        let warns = self.config().log.level() >= Level::Warn;
        let known = (version, settings, settings.system(), &self.lookup_path, is_read_only, warns);
        Hash::sha256([format!("{known:?}").as_bytes(), own].concat())
    }

    /// Why an entry no longer holds. If it does, its paths are kept from collection, and this tells
    /// whether it was given stamps that will spare reading the next time.
    fn first_change<T>(
        &self,
        ev: &Evaluator,
        entry: &mut Entry<T>,
    ) -> Result<Result<bool, String>> {
        let mut has_new_stamps = false;
        for old in &mut entry.observations {
            if old.stamp.is_some() && old.stamp == old.question.stamp() {
                continue;
            }
            old.question.repeat(self, ev)?;
            match self.resources.recorder.take_last() {
                Some(new) if new.question == old.question && new.answer == old.answer => {
                    has_new_stamps |= new.stamp.is_some();
                    old.stamp = new.stamp;
                }
                _ => return Ok(Err(format!("{} has changed", old.question))),
            }
        }
        let paths = entry.paths.iter().map(StorePath::from_base_name);
        let paths: StorePathSet = paths.collect::<Result<_, _>>().into_eval()?;
        if !paths.is_empty() {
            let store = self.resources.store.store().into_eval()?;
            let valid = store.add_temp_roots(&paths).and_then(|()| store.valid_paths(&paths));
            if let Some(gone) = paths.difference(&valid.into_eval()?).next() {
                return Ok(Err(format!("'{}' is no longer in the store", store.dir().print(gone))));
            }
        }
        Ok(Ok(has_new_stamps))
    }
}
