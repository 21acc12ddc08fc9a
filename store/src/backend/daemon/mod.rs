//! The client of Nix's worker protocol: `daemon`, `unix://` and `ssh-ng://`.

mod build;
mod connection;
mod options;
pub(super) mod replies;
mod upkeep;

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;
use std::sync::{Arc, Mutex};

use connection::{BuildMode, Connection, Op};
pub(crate) use replies::BuildOutput;

use super::mirror::Mirror;
use super::socket::was_lost;
use crate::api::invalid_path;
use crate::api::{Missing, NarSource, OutputPaths, Store, Trust, Upkeep, sort_references_first};
use crate::format::wire::{MAX_PATH, WireRead, WireWrite};
use crate::format::{OutputName, PathInfo, StoreDir, StorePath, StorePathSet, StoreUri, Target};
use crate::local::{Layout, LocalStore};
use crate::protocol::read_info;
use nix_exec_base::{Cancel, Config, Context, Result, lock};

/// A store behind a daemon. It opens a connection for each thread that is using it at once.
pub(crate) struct DaemonStore {
    uri: StoreUri,
    dir: StoreDir,
    /// For reading the files of a daemon on this machine. Its database is never opened.
    files: Option<LocalStore>,
    /// For one on another machine: copies of the paths that were read or run here.
    mirror: Mirror,
    config: Arc<Config>,
    /// Ends whatever any connection is doing.
    closing: Cancel,
    pool: Mutex<Pool>,
}

#[derive(Default)]
struct Pool {
    idle: Vec<Connection>,
    /// The temporary roots of connections that have failed, for the next one to take over.
    orphans: StorePathSet,
}

impl DaemonStore {
    pub fn new(
        uri: &StoreUri,
        dir: StoreDir,
        config: &Arc<Config>,
        closing: &Cancel,
    ) -> Result<Self> {
        crate::api::parameters::check(uri, config)?;
        let files = (uri.scheme == "unix").then(|| {
            let layout = Layout::local(&StoreUri { location: String::new(), ..uri.clone() });
            layout.map(|layout| super::open::local_store(uri.to_string(), layout, config))
        });
        let files = files.transpose()?;
        let mirror = Mirror::new(uri, config);
        let (uri, config, closing) = (uri.clone(), config.clone(), closing.clone());
        Ok(Self { uri, dir, files, mirror, config, closing, pool: Mutex::default() })
    }

    /// Lends `work` a connection.
    fn with<T>(&self, work: impl FnOnce(&mut Connection) -> Result<T>) -> Result<T> {
        let idle = {
            let idle = &mut lock(&self.pool).idle;
            let fullest = (0..idle.len()).max_by_key(|&index| idle[index].roots.len());
            fullest.map(|index| idle.swap_remove(index))
        };
        self.lend(idle, &self.closing, |connection| {
            let orphans = std::mem::take(&mut lock(&self.pool).orphans);
            Self::root(connection, &orphans)?;
            work(connection)
        })
    }

    /// Lends `work` a connection that `cancel` ends, and which therefore holds no roots of ours.
    fn with_cancel<T>(
        &self,
        cancel: &Cancel,
        work: impl FnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        let idle = {
            let idle = &mut lock(&self.pool).idle;
            let free = idle.iter().position(|connection| connection.roots.is_empty());
            free.map(|index| idle.swap_remove(index))
        };
        self.lend(idle, cancel, work)
    }

    fn lend<T>(
        &self,
        idle: Option<Connection>,
        cancel: &Cancel,
        work: impl FnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        let cancelled = || cancel.check().and(self.closing.check());
        let mut connection = match idle {
            Some(connection) => connection,
            None => Connection::open(&self.uri, &self.dir, &self.config, cancel)
                .map_err(|error| cancelled().err().unwrap_or(error))?,
        };
        let wakers = [cancel, &self.closing].map(|cancel| connection.socket().hang_up_on(cancel));
        let result = work(&mut connection);
        drop(wakers);
        match cancelled().and(result) {
            Ok(value) => {
                lock(&self.pool).idle.push(connection);
                Ok(value)
            }
            Err(error) => {
                lock(&self.pool).orphans.append(&mut connection.roots);
                Err(match connection.explain(error) {
                    error if was_lost(&error) => {
                        error.context(format_args!("talking to '{}'", self.uri))
                    }
                    error => error,
                })
            }
        }
    }

    fn root(connection: &mut Connection, paths: &StorePathSet) -> Result<()> {
        let new: Vec<_> =
            paths.iter().filter(|&path| connection.roots.insert(path.clone())).cloned().collect();
        connection.ask_each(Op::AddTempRoot, &new, |answer, _| answer.read_u64()).map(drop)
    }

    fn path_infos(&self, paths: &[StorePath]) -> Result<Vec<Option<PathInfo>>> {
        self.with(|connection| {
            connection.ask_each(Op::QueryPathInfo, paths, |answer, path| {
                answer.read_bool()?.then(|| read_info(answer, &self.dir, path.clone())).transpose()
            })
        })
    }

    fn output_maps(
        &self,
        derivations: &[StorePath],
    ) -> Result<Vec<BTreeMap<OutputName, Option<StorePath>>>> {
        self.with(|connection| {
            connection.ask_each(Op::QueryDerivationOutputMap, derivations, |answer, _| {
                answer.read_list(|answer| {
                    let name = OutputName::new(answer.read_bytes(MAX_PATH)?)?;
                    Ok((name, answer.read_optional_path(&self.dir)?))
                })
            })
        })
    }

    fn query_valid(&self, paths: &StorePathSet, substitute: bool) -> Result<StorePathSet> {
        let arguments = |out: &mut dyn Write, dir: &StoreDir| {
            out.write_paths(dir, paths)?;
            out.write_bool(substitute)
        };
        self.with(|it| it.request(Op::QueryValidPaths, arguments)?.read_paths(&self.dir))
    }

    /// Has the daemon fetch what it can of `paths` from its own substituters.
    pub fn substitute(&self, paths: &StorePathSet) -> Result<()> {
        self.query_valid(paths, true).map(drop)
    }

    fn related(&self, op: Op, path: &StorePath) -> Result<StorePathSet> {
        self.with(|it| it.request(op, |out, dir| out.write_path(dir, path))?.read_paths(&self.dir))
    }
}

impl Store for DaemonStore {
    fn uri(&self) -> String {
        self.uri.to_string()
    }

    fn dir(&self) -> &StoreDir {
        &self.dir
    }

    fn real_dir(&self) -> Option<&Path> {
        self.files.as_ref()?.real_dir()
    }

    fn upkeep(&self) -> Option<&dyn Upkeep> {
        Some(self)
    }

    fn mirror(&self, paths: &StorePathSet) -> Result<Option<&dyn Store>> {
        if self.files.is_some() {
            return Ok(None);
        }
        self.mirror.fill(self, paths, &self.closing).map(Some)
    }

    fn path_info(&self, path: &StorePath) -> Result<Option<PathInfo>> {
        Ok(self.path_infos(std::slice::from_ref(path))?.pop().flatten())
    }

    fn valid_paths(&self, paths: &StorePathSet) -> Result<StorePathSet> {
        self.query_valid(paths, false)
    }

    /// One round trip for each level of the graph, not for each path.
    fn closure(&self, roots: &StorePathSet) -> Result<Vec<PathInfo>> {
        let (mut seen, mut found) = (roots.clone(), Vec::new());
        let mut level: Vec<_> = roots.iter().cloned().collect();
        while !level.is_empty() {
            let infos = self.path_infos(&level)?;
            for (path, info) in std::mem::take(&mut level).into_iter().zip(infos) {
                let info = info.ok_or_else(|| invalid_path(&self.dir, &path))?;
                level.extend(info.dependencies().filter(|&it| seen.insert(it.clone())).cloned());
                found.push(info);
            }
        }
        sort_references_first(found)
    }

    fn all_paths(&self) -> Result<StorePathSet> {
        self.with(|it| it.request(Op::QueryAllValidPaths, |_, _| Ok(()))?.read_paths(&self.dir))
    }

    fn referrers(&self, path: &StorePath) -> Result<StorePathSet> {
        self.related(Op::QueryReferrers, path)
    }

    fn derivers(&self, path: &StorePath) -> Result<StorePathSet> {
        self.related(Op::QueryValidDerivers, path)
    }

    fn derivation_outputs(
        &self,
        path: &StorePath,
    ) -> Result<BTreeMap<OutputName, Option<StorePath>>> {
        Ok(self.output_maps(std::slice::from_ref(path))?.pop().unwrap_or_default())
    }

    fn write_nar(&self, path: &StorePath, out: &mut dyn Write) -> Result<()> {
        self.with(|connection| connection.write_nar(path, out))
    }

    fn add_paths(&self, infos: &[PathInfo], trust: Trust, nar: NarSource<'_>) -> Result<()> {
        self.with(|connection| connection.add_paths(infos, trust, nar))
    }

    fn realise(&self, targets: &[Target], cancel: &Cancel) -> Result<Vec<OutputPaths>> {
        let mode =
            if self.config.settings.repair()? { BuildMode::Repair } else { BuildMode::Normal };
        self.realise_in_steps(targets, mode, cancel)
    }

    fn rebuild(&self, targets: &[Target], cancel: &Cancel) -> Result<Vec<OutputPaths>> {
        self.realise_in_steps(targets, BuildMode::Check, cancel)
    }

    fn missing(&self, targets: &[Target], cancel: &Cancel) -> Result<Missing> {
        self.with_cancel(cancel, |connection| connection.missing(targets))
    }

    fn write_log(&self, derivation: &StorePath, out: &mut dyn Write) -> Result<bool> {
        self.files.as_ref().map_or(Ok(false), |files| files.write_log(derivation, out))
    }

    fn add_temp_roots(&self, paths: &StorePathSet) -> Result<()> {
        self.with(|connection| Self::root(connection, paths))
    }

    fn keep_roots_across_exec(&self) -> Result<()> {
        let pool = lock(&self.pool);
        pool.idle
            .iter()
            .filter(|it| !it.roots.is_empty())
            .try_for_each(|it| it.socket().keep_across_exec())
    }

    fn add_indirect_root(&self, link: &Path) -> Result<()> {
        if self.files.is_none() {
            return Err(self.unsupported("keep roots on this machine"));
        }
        let name = link.as_os_str().as_encoded_bytes();
        self.with(|it| it.request(Op::AddIndirectRoot, |out, _| out.write_bytes(name))?.read_u64())
            .map(drop)
            .at("adding the root", link)
    }
}
