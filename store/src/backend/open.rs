//! From an address to a store.

use std::io::Write;
use std::sync::Arc;

use rustix::fs::{Access, access};

use crate::api::BatchedStore;
use crate::api::invalid_path;
use crate::api::{Store, parameters};
use crate::backend::cache::{BinaryCache, substituter};
use crate::backend::daemon::DaemonStore;
use crate::backend::eval_store::EvalStore;
use crate::backend::remote::remote_builders;
use crate::backend::served::ServedStore;
use crate::build;
use crate::format::{PathInfo, StoreDir, StorePath, StoreUri};
use crate::local::hooks::{Hooks, Runner};
use crate::local::{Layout, LocalStore};
use nix_exec_base::bail;
use nix_exec_base::settings::{Stage, daemon_socket, state_dir, variable};
use nix_exec_base::{Cancel, Config, Result};

/// Opens the store that the setting `store` names.
pub fn open(config: &Arc<Config>) -> Result<Arc<dyn Store>> {
    open_uri(&config.settings.store()?.parse()?, config)
}

/// The stores that an evaluation may use. For `embedded` they are two, and it takes a millisecond to
/// learn which: time that someone who only looks for a file in them can save.
pub fn open_candidates(config: &Arc<Config>) -> Result<Vec<Arc<dyn Store>>> {
    let uri = decided(&config.settings.evaluation_store()?.parse()?);
    if uri.scheme != "embedded" {
        return Ok(vec![open_uri(&uri, config)?]);
    }
    let layouts = [Layout::embedded_if(true)?].into_iter().chain(Layout::embedded_if(false));
    layouts.map(|layout| open_local(&uri, layout, config)).collect()
}

/// Opens the store at `uri`. Nothing is created, and no connection made, until it is used.
pub fn open_uri(uri: &StoreUri, config: &Arc<Config>) -> Result<Arc<dyn Store>> {
    open_until(uri, config, &Cancel::default())
}

/// As [`open_uri`], but `closing` also ends every wait for a daemon, and the store's use with it.
pub fn open_until(
    uri: &StoreUri,
    config: &Arc<Config>,
    closing: &Cancel,
) -> Result<Arc<dyn Store>> {
    config.check(Stage::Store)?;
    Ok(match uri.scheme.as_str() {
        "auto" => return open_until(&decided(uri), config, closing),
        "unix" | "ssh-ng" => Arc::new(DaemonStore::new(uri, uri.store_dir()?, config, closing)?),
        "file" | "http" | "https" => Arc::new(BinaryCache::new(uri, uri.store_dir()?, config)?),
        "ssh" => Arc::new(ServedStore::new(uri, uri.store_dir()?, config, closing)?),
        "embedded" => open_local(uri, Layout::embedded()?, config)?,
        "local" => open_local(uri, Layout::local(uri)?, config)?,
        "dummy" => {
            parameters::check(uri, config)?;
            Arc::new(DummyStore(uri.store_dir()?))
        }
        scheme => bail!("don't know how to open Nix store with scheme '{scheme}'"),
    })
}

fn open_local(uri: &StoreUri, layout: Layout, config: &Arc<Config>) -> Result<Arc<dyn Store>> {
    parameters::check(uri, config)?;
    if uri.scheme == "embedded" && uri.param("store").is_some_and(|dir| dir != layout.dir.as_str())
    {
        parameters::ignore(uri, "store", config);
    }
    let root = uri.param("root").filter(|_| uri.scheme == "local");
    let name = root.map_or_else(|| uri.to_string(), |root| format!("local://{root}"));
    let layout = Layout { is_read_only: uri.flag("read-only")?, ..layout };
    Ok(Arc::new(local_store(name, layout, &parameters::override_settings(uri, config))))
}

/// A local store that can build, substitute and use remote builders.
pub(super) fn local_store(name: String, layout: Layout, config: &Arc<Config>) -> LocalStore {
    let hooks = |config: &Arc<Config>| {
        Ok(Hooks { substituter: substituter(config)?, builders: remote_builders(config)? })
    };
    let runner =
        Runner { realise: build::realise, rebuild: build::rebuild, missing: build::missing, hooks };
    LocalStore::new(name, layout, config, runner)
}

impl BatchedStore {
    /// With `read_only`, and for `dummy://`, paths are computed and nothing is written.
    pub fn new(config: Arc<Config>, read_only: bool) -> Self {
        Self::with_opener(config, read_only, open_for_evaluation)
    }
}

fn open_for_evaluation(config: &Arc<Config>) -> Result<Arc<dyn Store>> {
    let (own, builder) = (config.settings.evaluation_store()?, config.settings.store()?);
    if own == builder {
        return open(config);
    }
    let own = open_uri(&own.parse()?, config)?;
    Ok(Arc::new(EvalStore::new(own, open(config)?, config.log.clone())?))
}

/// `uri`, with what it means in the place of `auto`.
pub(super) fn decided(uri: &StoreUri) -> StoreUri {
    let scheme = if uri.scheme == "auto" { choose_scheme(uri) } else { &uri.scheme };
    StoreUri { scheme: scheme.into(), ..uri.clone() }
}

/// What `auto` means: the daemon, else Nix's own store if it is ours to write, else `embedded`.
fn choose_scheme(uri: &StoreUri) -> &'static str {
    let placed = ["root", "state", "store"].iter().any(|key| uri.param(key).is_some());
    let moved = ["NIX_STORE_DIR", "NIX_STATE_DIR"].iter().any(|name| variable(name).is_some());
    let writable = || access(state_dir(), Access::READ_OK | Access::WRITE_OK).is_ok();
    match () {
        () if placed => "local",
        () if daemon_socket().exists() => "unix",
        () if moved || writable() => "local",
        () => "embedded",
    }
}

/// `dummy://`: it holds nothing and takes nothing.
struct DummyStore(StoreDir);

impl Store for DummyStore {
    fn uri(&self) -> String {
        "dummy://".to_owned()
    }

    fn dir(&self) -> &StoreDir {
        &self.0
    }

    fn path_info(&self, _: &StorePath) -> Result<Option<PathInfo>> {
        Ok(None)
    }

    fn write_nar(&self, path: &StorePath, _: &mut dyn Write) -> Result<()> {
        Err(invalid_path(&self.0, path))
    }
}
