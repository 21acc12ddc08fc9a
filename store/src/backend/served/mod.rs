//! `ssh://`: the client of a `nix-store --serve` on another machine.

mod session;

use std::io::Write;
use std::sync::{Arc, Mutex};

use session::Session;

use super::mirror::Mirror;
use super::socket::was_lost;
use super::tail::Lines;
use super::targets;
use crate::api::{
    NarSource, OutputPaths, Store, Trust, invalid_path, parameters, sort_references_first,
};
use crate::format::{Derivation, PathInfo, StoreDir, StorePath, StorePathSet, StoreUri, Target};
use crate::protocol::is_refusal;
use nix_exec_base::{Cancel, Config, Error, ErrorKind, Level, Result, lock, without_escapes};

pub(crate) struct ServedStore {
    uri: StoreUri,
    dir: StoreDir,
    config: Arc<Config>,
    /// Ends whatever any session is doing.
    closing: Cancel,
    mirror: Mirror,
    main: Mutex<Main>,
}

/// The session for all but long builds. The server ends one at any error.
#[derive(Default)]
struct Main {
    session: Option<Session>,
    /// The temporary roots, which each new session takes over.
    roots: StorePathSet,
}

impl ServedStore {
    pub fn new(
        uri: &StoreUri,
        dir: StoreDir,
        config: &Arc<Config>,
        closing: &Cancel,
    ) -> Result<Self> {
        parameters::check(uri, config)?;
        let (mirror, main) = (Mirror::new(uri, config), Mutex::default());
        Ok(Self {
            uri: uri.clone(),
            dir,
            config: config.clone(),
            closing: closing.clone(),
            mirror,
            main,
        })
    }

    fn with<T>(&self, work: impl FnOnce(&mut Session) -> Result<T>) -> Result<T> {
        let Main { session, roots } = &mut *lock(&self.main);
        let is_new = session.is_none();
        self.lend(session, &self.closing, |session| {
            if is_new && !roots.is_empty() {
                session.valid_paths(roots, true, false)?;
            }
            work(session)
        })
    }

    /// Lends `work` the session in `slot`, or a new one, and leaves it there if all goes well.
    fn lend<T>(
        &self,
        slot: &mut Option<Session>,
        cancel: &Cancel,
        work: impl FnOnce(&mut Session) -> Result<T>,
    ) -> Result<T> {
        let start = || Session::start(&self.uri, &self.dir, &self.config.settings);
        let mut session = slot.take().map_or_else(start, Ok)?;
        let _wakers = [cancel, &self.closing].map(|cancel| session.socket().hang_up_on(cancel));
        let outcome = session.greet().and_then(|()| work(&mut session));
        cancel.check().and(self.closing.check())?;
        match outcome {
            Ok(value) => {
                *slot = Some(session);
                Ok(value)
            }
            Err(error) => Err(match session.explain(error) {
                error if !was_lost(&error) => error,
                error if is_refusal(&error.to_string()) => {
                    Error::with_kind(ErrorKind::Untrusted, error.to_string())
                }
                error => error.context(format_args!("talking to '{}'", self.uri)),
            }),
        }
    }

    /// Has the server fetch what it can of `paths` from its own substituters.
    pub fn substitute(&self, paths: &StorePathSet) -> Result<()> {
        self.with(|session| session.valid_paths(paths, true, true)).map(drop)
    }

    /// Builds a derivation whose inputs are there already. The outer error is the server's, the
    /// inner one the build's.
    pub fn build_resolved(
        &self,
        path: &StorePath,
        derivation: &Derivation,
        output: Lines<'_>,
    ) -> Result<Result<OutputPaths>> {
        self.with(|session| {
            session.build_derivation(path, derivation, &self.config.settings, output)
        })
    }

    /// Builds derivations whose `.drv` files are there. Errors are as in [`Self::build_resolved`].
    pub fn build_stored(&self, targets: &[Target], output: Lines<'_>) -> Result<Result<()>> {
        self.with(|session| session.build(targets, &self.config.settings, output))
    }
}

impl Store for ServedStore {
    fn uri(&self) -> String {
        self.uri.to_string()
    }

    fn dir(&self) -> &StoreDir {
        &self.dir
    }

    fn mirror(&self, paths: &StorePathSet) -> Result<Option<&dyn Store>> {
        self.mirror.fill(self, paths, &self.closing).map(Some)
    }

    fn path_info(&self, path: &StorePath) -> Result<Option<PathInfo>> {
        Ok(self.with(|session| session.path_infos(&[path.clone()].into()))?.pop())
    }

    fn valid_paths(&self, paths: &StorePathSet) -> Result<StorePathSet> {
        self.with(|session| session.valid_paths(paths, false, false))
    }

    fn closure(&self, roots: &StorePathSet) -> Result<Vec<PathInfo>> {
        if let Some(absent) = roots.difference(&self.valid_paths(roots)?).next() {
            return Err(invalid_path(&self.dir, absent));
        }
        sort_references_first(
            self.with(|it| it.closure(roots).and_then(|all| it.path_infos(&all)))?,
        )
    }

    fn write_nar(&self, path: &StorePath, out: &mut dyn Write) -> Result<()> {
        self.with(|session| session.write_nar(path, out))
    }

    /// The server takes the word of whoever may log in.
    fn add_paths(&self, infos: &[PathInfo], _: Trust, nar: NarSource<'_>) -> Result<()> {
        self.with(|session| infos.iter().try_for_each(|info| session.add_path(info, nar)))
    }

    fn realise(&self, targets: &[Target], cancel: &Cancel) -> Result<Vec<OutputPaths>> {
        let Config { settings, log } = &*self.config;
        if settings.repair()? {
            return Err(self.unsupported("repair paths"));
        }
        let show = |line: &[u8]| {
            if log.shows_build_output() {
                log.message(Level::Error, String::from_utf8_lossy(&without_escapes(line, false)));
            }
        };
        // A session of its own can be cancelled, and keeps what it built until that is rooted.
        let builder = Mutex::new(None);
        targets::realise_with(self, targets, |targets| {
            self.lend(&mut lock(&builder), cancel, |it| it.build(targets, settings, &show))?
        })
    }

    fn add_temp_roots(&self, paths: &StorePathSet) -> Result<()> {
        let new = paths - &lock(&self.main).roots;
        if !new.is_empty() {
            self.with(|session| session.valid_paths(&new, true, false))?;
            lock(&self.main).roots.extend(new);
        }
        Ok(())
    }

    fn keep_roots_across_exec(&self) -> Result<()> {
        lock(&self.main).session.iter().try_for_each(|it| it.socket().keep_across_exec())
    }
}
