//! Fetching closures. Records are asked for and NARs unpacked all at once, in no order; only
//! becoming valid waits for a path's references.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use super::substituters::Substituters;
use crate::api::{Store, sort_references_first};
use crate::format::{PathInfo, StorePath, StorePathSet};
use crate::local::{LocalStore, Staged};
use nix_exec_base::threads::Workers;
use nix_exec_base::{Cancel, Result, lock};

/// What has arrived is made valid this often, so that an interruption loses little.
const COMMIT_INTERVAL: Duration = Duration::from_millis(200);

enum Event {
    /// The references of a path, if some source has it.
    Found(StorePath, Option<StorePathSet>),
    Downloaded(StorePath, Option<Box<Staged>>),
    Cancelled,
}

pub(super) struct ClosureFetch<'a> {
    substituters: Arc<Substituters>,
    store: &'a LocalStore,
    /// Thrown when this is dropped, to stop the workers.
    stop: Cancel,
    lookups: Workers,
    downloads: Workers,
    events: Sender<Event>,
    /// How many events are still to come.
    expected: usize,
    seen: StorePathSet,
    /// Ours to fetch, until they are valid or given up.
    claimed: StorePathSet,
    /// Claimed by another thread.
    awaited: StorePathSet,
    staged: BTreeMap<StorePath, Staged>,
    unavailable: StorePathSet,
}

impl<'a> ClosureFetch<'a> {
    /// Makes valid as much of the closure of `roots` as can be had.
    pub fn run(
        substituters: Arc<Substituters>,
        store: &'a LocalStore,
        roots: &StorePathSet,
        cancel: &Cancel,
    ) -> Result<()> {
        let (events, inbox) = mpsc::channel();
        let _waker = cancel.on_cancel({
            let events = events.clone();
            move || _ = events.send(Event::Cancelled)
        });
        let mut fetch = Self {
            lookups: Workers::new(substituters.lookups),
            downloads: Workers::new(substituters.downloads),
            substituters,
            store,
            stop: Cancel::default(),
            events,
            expected: 0,
            seen: StorePathSet::new(),
            claimed: StorePathSet::new(),
            awaited: StorePathSet::new(),
            staged: BTreeMap::new(),
            unavailable: StorePathSet::new(),
        };
        fetch.want(roots.clone())?;
        while fetch.expected > 0 || !fetch.awaited.is_empty() {
            fetch.listen(&inbox)?;
            cancel.check()?;
            for path in std::mem::take(&mut fetch.awaited) {
                fetch.download(path)?;
            }
            fetch.commit()?;
        }
        Ok(())
    }

    fn listen(&mut self, inbox: &Receiver<Event>) -> Result<()> {
        let deadline = Instant::now() + COMMIT_INTERVAL;
        while let Ok(event) = inbox.recv_timeout(deadline.saturating_duration_since(Instant::now()))
        {
            match event {
                Event::Cancelled => break,
                Event::Found(path, None) | Event::Downloaded(path, None) => self.give_up(path),
                Event::Found(path, Some(references)) => {
                    self.want(references)?;
                    self.download(path)?;
                }
                Event::Downloaded(path, Some(staged)) => {
                    // A second source may name other references than the first did.
                    self.want(staged.info().references.clone())?;
                    self.staged.insert(path, *staged);
                }
            }
            self.expected -= 1;
            if self.expected == 0 || Instant::now() >= deadline {
                break;
            }
        }
        Ok(())
    }

    fn want(&mut self, mut paths: StorePathSet) -> Result<()> {
        paths.retain(|path| self.seen.insert(path.clone()));
        if paths.is_empty() {
            return Ok(());
        }
        self.store.add_temp_roots(&paths)?;
        for path in paths.difference(&self.store.valid_paths(&paths)?).cloned() {
            let (substituters, events) = (self.substituters.clone(), self.events.clone());
            self.expected += 1;
            self.lookups.run(move || {
                let references =
                    substituters.offers(&path).next().map(|(_, it)| it.info.references.clone());
                let _ = events.send(Event::Found(path, references));
            })?;
        }
        Ok(())
    }

    fn download(&mut self, path: StorePath) -> Result<()> {
        if !lock(&self.substituters.claimed).insert(path.clone()) {
            self.awaited.insert(path);
            return Ok(());
        }
        self.claimed.insert(path.clone());
        if self.store.is_valid(&path)? {
            self.release(&path);
            return Ok(());
        }
        let (substituters, events) = (self.substituters.clone(), self.events.clone());
        let (store, stop) = (self.store.clone(), self.stop.clone());
        self.expected += 1;
        self.downloads.run(move || {
            let staged = substituters.download(&store, &path, &stop).map(Box::new);
            let _ = events.send(Event::Downloaded(path, staged));
        })
    }

    fn release(&mut self, path: &StorePath) {
        if self.claimed.remove(path) {
            lock(&self.substituters.claimed).remove(path);
        }
    }

    fn give_up(&mut self, path: StorePath) {
        self.release(&path);
        self.unavailable.insert(path);
    }

    /// Makes valid every staged path whose references are, and drops those that never can be.
    fn commit(&mut self) -> Result<()> {
        let dependencies = self.staged.values().flat_map(|staged| staged.info().dependencies());
        let outside: StorePathSet =
            dependencies.filter(|it| !self.staged.contains_key(it)).cloned().collect();
        let mut valid = self.store.valid_paths(&outside)?;
        let mut ready = Vec::new();
        for info in self.in_order() {
            if info.dependencies().all(|it| valid.contains(it)) {
                ready.extend(self.staged.remove(&info.path));
                valid.insert(info.path);
            } else if let Some(lacking) =
                info.dependencies().find(|it| self.unavailable.contains(it))
            {
                let [path, lacking] = [&info.path, lacking].map(|it| self.store.dir().print(it));
                let message = format!("cannot substitute '{path}' without '{lacking}'");
                self.store.config().log.info(message);
                self.staged.remove(&info.path);
                self.give_up(info.path.clone());
            }
        }
        let paths: Vec<_> = ready.iter().map(|staged| staged.info().path.clone()).collect();
        if !ready.is_empty() {
            self.store.commit(ready)?;
        }
        paths.iter().for_each(|path| self.release(path));
        Ok(())
    }

    /// The records of what is staged, references first. If they form a cycle, all are given up.
    fn in_order(&mut self) -> Vec<PathInfo> {
        let infos = self.staged.values().map(|staged| staged.info().clone());
        sort_references_first(infos).unwrap_or_else(|cycle| {
            self.store.config().log.warn(format_args!("refusing what a substituter sent: {cycle}"));
            std::mem::take(&mut self.staged).into_keys().for_each(|path| self.give_up(path));
            Vec::new()
        })
    }
}

impl Drop for ClosureFetch<'_> {
    fn drop(&mut self) {
        self.stop.cancel();
        lock(&self.substituters.claimed).retain(|path| !self.claimed.contains(path));
    }
}
