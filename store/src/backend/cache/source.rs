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
use crate::format::{StoreDir, StorePath, StoreUri};
use nix_exec_base::{Config, Error, Log, Result, lock};
use nix_exec_transfer::http;

pub(super) struct Source {
    pub name: String,
    uri: StoreUri,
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

impl Source {
    pub fn new(address: &str, dir: &StoreDir, config: &Arc<Config>) -> Result<Self> {
        let mut uri: StoreUri = address.parse()?;
        let mut misses = Misses::default();
        let backend = if matches!(uri.scheme.as_str(), "file" | "http" | "https") {
            let cache = BinaryCache::new(&uri, dir.clone(), config)?;
            if !cache.is_folder() {
                let lifetime = config.settings.narinfo_cache_negative_ttl()?;
                misses = Misses::load(&cache.url, lifetime);
            }
            Backend::Cache(Box::new(cache))
        } else {
            uri.params.entry("store".into()).or_insert_with(|| dir.to_string());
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

    /// Its record of `path`, if it has one that we trust.
    pub fn offer(&self, path: &StorePath) -> Option<Arc<NarInfo>> {
        if !self.may_have(path) {
            return None;
        }
        if let Some(answer) = lock(&self.answers).get(path) {
            return answer.clone();
        }
        let record = self.ask(path).inspect_err(|error| self.give_up(error)).ok()?;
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
                let (url, compression) = Default::default();
                Ok(NarInfo { info, url, compression, file_hash: None, file_size: None })
            }),
        })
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
                store.write_nar(&record.info.path, &mut spool)?;
                spool.flush()?;
                let (mut spool, _) = spool.into_parts();
                spool.rewind()?;
                Ok(Box::new(BufReader::new(spool)))
            }
        }
    }
}
