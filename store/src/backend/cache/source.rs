//! One entry of `substituters`. Its troubles are warnings, since there is always another way.

use std::io::{BufReader, BufWriter, Read, Seek, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use rustc_hash::FxHashMap;

use super::misses::Misses;
use super::{BinaryCache, NarInfo, UNANSWERED};
use crate::api::Store;
use crate::backend::open_uri;
use crate::format::signature::TrustedKeys;
use crate::format::{
    ContentAddress, OutputId, PathInfo, Realisation, StoreDir, StorePath, StoreUri,
};
use nix_exec_base::{Config, Error, Log, Result, lock};
use nix_exec_transfer::http;

pub(super) struct Source {
    pub name: String,
    uri: StoreUri,
    /// The folder that our paths are named in, which need not be its own.
    dir: StoreDir,
    backend: Backend,
    /// `None` if its paths need no signature.
    keys: Option<TrustedKeys>,
    log: Log,
    given_up: AtomicBool,
    misses: Mutex<Misses>,
    /// What it has said in this run.
    answers: Mutex<FxHashMap<StorePath, Option<Arc<NarInfo>>>>,
}

enum Backend {
    Cache(Box<BinaryCache>),
    Store(Arc<dyn Store>),
}

impl Backend {
    fn store(&self) -> &dyn Store {
        match self {
            Self::Cache(cache) => &**cache,
            Self::Store(store) => &**store,
        }
    }
}

impl Source {
    pub fn new(address: &str, dir: &StoreDir, config: &Arc<Config>) -> Result<Self> {
        let mut uri: StoreUri = address.parse()?;
        if uri.param("store").is_none() {
            uri.params.insert("store".into(), dir.to_string());
        }
        let mut misses = Misses::default();
        let backend = if matches!(uri.scheme.as_str(), "file" | "http" | "https") {
            let cache = BinaryCache::new(&uri, uri.store_dir()?, config)?;
            if !cache.is_folder() {
                let lifetime = config.settings.narinfo_cache_negative_ttl()?;
                misses = Misses::load(&cache.url, lifetime);
            }
            Backend::Cache(Box::new(cache))
        } else {
            Backend::Store(open_uri(&uri, config)?)
        };
        Ok(Self {
            name: http::redact(&uri.to_string()).to_string(),
            dir: dir.clone(),
            backend,
            keys: (!uri.flag("trusted")?).then(|| TrustedKeys::new(config)).transpose()?,
            uri,
            log: config.log.clone(),
            given_up: AtomicBool::new(false),
            misses: Mutex::new(misses),
            answers: Mutex::default(),
        })
    }

    fn give_up(&self, error: &Error) {
        if !self.given_up.swap(true, Ordering::Relaxed) {
            self.log
                .warn(format_args!("going on without the substituter '{}': {error}", self.name));
        }
    }

    /// Whether there is any use in asking for `path`.
    pub fn may_have(&self, path: &StorePath) -> bool {
        !self.given_up.load(Ordering::Relaxed) && !lock(&self.misses).contains(path)
    }

    /// Makes first contact. Sources with lower numbers are asked first.
    pub fn priority(&self) -> i64 {
        let mut own = 0;
        if let Backend::Cache(cache) = &self.backend {
            match cache.description() {
                Ok(Some(description)) => own = description.priority.unwrap_or(own),
                Ok(None) => self.give_up(&Error::new(
                    "it has no 'nix-cache-info', so it is not a binary cache",
                )),
                Err(error) => self.give_up(&error),
            }
        }
        self.uri.param("priority").and_then(|text| text.parse().ok()).unwrap_or(own)
    }

    /// Whether it names its paths in another folder. Then only fixed outputs are of use to us.
    fn is_foreign(&self) -> bool {
        *self.backend.store().dir() != self.dir
    }

    /// Its record of `path`, if it has one that we trust. `address` is that of a fixed output.
    pub fn offer(&self, path: &StorePath, address: Option<ContentAddress>) -> Option<Arc<NarInfo>> {
        if !self.may_have(path) || (self.is_foreign() && address.is_none()) {
            return None;
        }
        if let Some(answer) = lock(&self.answers).get(path) {
            return answer.clone();
        }
        let record = match address.filter(|_| self.is_foreign()) {
            Some(address) => self.ask_by_address(path, address),
            None => self.ask(path),
        };
        let record = record.inspect_err(|error| self.give_up(error)).ok()?;
        let vouched = |it: NarInfo| {
            self.keys.iter().try_for_each(|keys| keys.check(&self.dir, &it.info)).map(|()| it)
        };
        let checked = record.map(|record| record.and_then(vouched));
        let answer = match checked {
            Some(Ok(record)) => Some(Arc::new(record)),
            Some(Err(error)) => {
                self.refuse(path, &error);
                None
            }
            None => {
                lock(&self.misses).insert(path);
                None
            }
        };
        lock(&self.answers).insert(path.clone(), answer.clone());
        answer
    }

    /// The outer error is the source's, the inner one this record's.
    fn ask(&self, path: &StorePath) -> Result<Option<Result<NarInfo>>> {
        Ok(match &self.backend {
            Backend::Cache(cache) => {
                cache.narinfo_text(path)?.map(|text| cache.parse_narinfo(path, &text))
            }
            Backend::Store(store) => store.path_info(path)?.map(|info| {
                let (url, compression) = (path.to_string(), String::new());
                Ok(NarInfo { info, url, compression, file_hash: None, file_size: None })
            }),
        })
    }

    /// Its record of the same contents, made into one of our `path`.
    fn ask_by_address(
        &self,
        path: &StorePath,
        address: ContentAddress,
    ) -> Result<Option<Result<NarInfo>>> {
        let theirs = self.ask(&self.backend.store().dir().fixed_path(path.name(), &address)?)?;
        let rename = |record: NarInfo| {
            let info = PathInfo::new(path.clone(), record.info.nar_hash, record.info.nar_size);
            NarInfo { info: PathInfo { ca: Some(address), ..info }, ..record }
        };
        Ok(theirs.map(|record| record.map(rename)))
    }

    /// What it says that the output `id` is, if we trust that.
    pub fn realisation(&self, id: &OutputId) -> Option<Realisation> {
        if self.given_up.load(Ordering::Relaxed) || self.is_foreign() {
            return None;
        }
        let answer = match &self.backend {
            Backend::Cache(cache) => {
                cache.realisation_text(id).map(|text| Some(cache.parse_realisation(id, &text?)))
            }
            Backend::Store(store) => store.realisation(id).map(|found| found.map(Ok)),
        };
        let vouched =
            |it| self.keys.iter().try_for_each(|keys| keys.check_realisation(&it)).map(|()| it);
        let warn = |error: &Error| {
            self.log.warn_once(format_args!(
                "refusing the realisation '{id}' from '{}': {error}",
                self.name
            ))
        };
        answer
            .inspect_err(|error| self.give_up(error))
            .ok()??
            .and_then(vouched)
            .inspect_err(warn)
            .ok()
    }

    /// Says why its copy of `path` is no good, and offers it no more; nor any, if it has gone silent.
    pub fn refuse(&self, path: &StorePath, error: &Error) {
        if error.kind() == UNANSWERED && self.uri.scheme != "file" {
            self.give_up(error);
        } else if lock(&self.answers).insert(path.clone(), None) != Some(None) {
            let path = self.dir.print(path);
            self.log.warn(format_args!("refusing '{path}' from '{}': {error}", self.name));
        }
    }

    pub fn open_nar(&self, record: &NarInfo) -> Result<Box<dyn Read>> {
        match &self.backend {
            Backend::Cache(cache) => Ok(Box::new(cache.open_nar(record)?)),
            Backend::Store(store) => {
                let mut spool = BufWriter::new(tempfile::spooled_tempfile(1 << 20));
                store.write_nar(&StorePath::from_base_name(&record.url)?, &mut spool)?;
                spool.flush()?;
                let (mut spool, _) = spool.into_parts();
                spool.rewind()?;
                Ok(Box::new(BufReader::new(spool)))
            }
        }
    }
}
