//! The setting `substituters`: who has a path, and fetching it from them.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::thread;

use super::closure::ClosureFetch;
use super::source::Source;
use crate::api::Store;
use crate::api::copy::Metered;
use crate::format::{ContentAddress, OutputId, Realisation, StoreDir, StorePath, StorePathSet};
use crate::local::hooks::Substituter;
use crate::local::{LocalStore, Staged};
use nix_exec_base::settings::Stage;
use nix_exec_base::{Cancel, Config, Context, Error, Result, lock, threads};

/// The substituter that the settings ask for, if any. Nothing is read or contacted yet.
pub(crate) fn substituter(config: &Arc<Config>) -> Result<Option<Box<dyn Substituter>>> {
    let settings = &config.settings;
    let wanted = settings.substitute()? && !settings.substituters().is_empty();
    Ok(wanted.then(|| Box::new(Lazy::default()) as _))
}

/// What the fixed outputs hold that are being looked for.
type Addresses = Arc<Mutex<BTreeMap<StorePath, ContentAddress>>>;

#[derive(Default)]
struct Lazy {
    substituters: OnceLock<Result<Arc<Substituters>>>,
    addresses: Addresses,
}

impl Lazy {
    fn get(&self, store: &LocalStore) -> Result<Arc<Substituters>> {
        let open = || Substituters::new(store.dir(), store.config(), self.addresses.clone());
        self.substituters.get_or_init(|| open().map(Arc::new)).clone()
    }

    /// Asks many questions at once, and yields the answers that there are.
    fn ask_each<Q: Send + Sync + 'static, A: Send + 'static, C: FromIterator<A>>(
        &self,
        store: &LocalStore,
        questions: Vec<Q>,
        cancel: &Cancel,
        ask: fn(&Substituters, &Q) -> Option<A>,
    ) -> Result<C> {
        let (substituters, stop) = (self.get(store)?, cancel.clone());
        let (sender, answer) = mpsc::channel();
        let _waker = cancel.on_cancel({
            let sender = sender.clone();
            move || _ = sender.send(Ok(Vec::new()))
        });
        // A request cannot be interrupted, but its thread can be left behind.
        thread::Builder::new().spawn(move || {
            let ask = |question: &Q| stop.check().map(|()| ask(&substituters, question));
            let _ = sender.send(threads::try_map(&questions, substituters.lookups, ask));
        })?;
        let found = answer.recv().map_err(|_| Error::new("asking the substituters failed"))?;
        cancel.check().and(found).map(|found| found.into_iter().flatten().collect())
    }
}

impl Substituter for Lazy {
    fn available(
        &self,
        store: &LocalStore,
        paths: &StorePathSet,
        cancel: &Cancel,
    ) -> Result<StorePathSet> {
        self.ask_each(store, Vec::from_iter(paths.clone()), cancel, |all, path| {
            all.offers(path).next().map(|_| path.clone())
        })
    }

    fn expect(&self, path: &StorePath, address: ContentAddress) {
        lock(&self.addresses).insert(path.clone(), address);
    }

    fn realisations(
        &self,
        store: &LocalStore,
        ids: &[OutputId],
        cancel: &Cancel,
    ) -> Result<Vec<Realisation>> {
        let found: Vec<_> = self.ask_each(store, ids.to_vec(), cancel, |all, id| {
            all.by_priority().iter().find_map(|&index| all.sources[index].realisation(id))
        })?;
        // One that was built from other outputs than ours would bring a second copy of those.
        let mut fitting = Vec::new();
        for realisation in found {
            let ours = realisation.dependencies.keys().map(|id| store.realisation(id));
            let ours = ours.collect::<Result<Vec<_>>>()?;
            if ours.iter().flatten().all(|it| realisation.dependencies[&it.id] == it.path) {
                fitting.push(realisation);
            }
        }
        Ok(fitting)
    }

    fn substitute(&self, store: &LocalStore, paths: &StorePathSet, cancel: &Cancel) -> Result<()> {
        ClosureFetch::run(self.get(store)?, store, paths, cancel)
    }
}

pub(super) struct Substituters {
    sources: Vec<Source>,
    addresses: Addresses,
    /// Indices of `sources`, by priority.
    order: OnceLock<Vec<usize>>,
    /// How many records may be asked for at once, and how many NARs.
    pub lookups: usize,
    pub downloads: usize,
    /// The paths that some thread of this process is fetching.
    pub claimed: Mutex<StorePathSet>,
}

impl Substituters {
    fn new(dir: &StoreDir, config: &Arc<Config>, addresses: Addresses) -> Result<Self> {
        let settings = &config.settings;
        config.check(Stage::Substitute)?;
        // The default cache has nothing for a store that names its paths otherwise.
        let uris = if *dir == StoreDir::default() {
            settings.substituters()
        } else {
            settings.chosen_substituters()
        };
        let mut sources: Vec<Source> = Vec::new();
        for uri in uris {
            match Source::new(uri, dir, config) {
                Ok(source) if sources.iter().any(|other| other.name == source.name) => {}
                Ok(source) => sources.push(source),
                Err(error) => config.log.warn(format_args!("ignoring a substituter: {error}")),
            }
        }
        Ok(Self {
            sources,
            addresses,
            order: OnceLock::new(),
            lookups: super::connections(settings)?,
            downloads: settings.max_substitution_jobs()?.max(1) as usize,
            claimed: Mutex::default(),
        })
    }

    fn by_priority(&self) -> &[usize] {
        self.order.get_or_init(|| {
            let priorities = threads::try_map(&self.sources, usize::MAX, |it| Ok(it.priority()));
            let priorities = priorities.unwrap_or_default();
            let mut order: Vec<_> = (0..self.sources.len()).collect();
            order.sort_by_key(|&index| priorities.get(index));
            order
        })
    }

    /// The trusted records of `path`, best first. Each is asked for only when it is needed.
    pub fn offers<'a>(
        &'a self,
        path: &'a StorePath,
    ) -> impl Iterator<Item = (&'a Source, Arc<super::NarInfo>)> {
        let hopeful = self.sources.iter().any(|source| source.may_have(path));
        let order = if hopeful { self.by_priority() } else { &[] };
        let address = lock(&self.addresses).get(path).copied();
        order.iter().filter_map(move |&index| {
            let source = &self.sources[index];
            Some((source, source.offer(path, address)?))
        })
    }

    /// Unpacks `path` from the first source whose copy proves sound.
    pub fn download(
        &self,
        store: &LocalStore,
        path: &StorePath,
        cancel: &Cancel,
    ) -> Option<Staged> {
        for (source, record) in self.offers(path) {
            cancel.check().ok()?;
            let title =
                format!("copying path '{}' from '{}'", store.dir().print(path), source.name);
            let activity = store.config().log.activity(title);
            let fetch = || {
                let mut nar =
                    Metered::new(source.open_nar(&record)?, &activity, &record.info, cancel);
                let staged = store.stage(record.info.clone(), &mut nar)?;
                // The end holds the compression's checksum, and frees the connection.
                io::copy(&mut nar, &mut io::sink()).context(|| "finishing the download")?;
                Ok(staged)
            };
            match fetch() {
                Ok(staged) => return Some(staged),
                Err(_) if cancel.is_cancelled() => return None,
                Err(error) => source.refuse(path, &error),
            }
        }
        None
    }
}
