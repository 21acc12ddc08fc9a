//! From an address to a store.

use std::io::Write;
use std::sync::Arc;

use crate::error::bail;
use crate::store::invalid_path;
use crate::{Config, PathInfo, Result, Store, StoreDir, StorePath, StoreUri};

/// Opens the store that the setting `store` names.
pub fn open(config: &Arc<Config>) -> Result<Arc<dyn Store>> {
    open_uri(&config.settings.get("store").unwrap_or("auto").parse()?, config)
}

/// Opens the store at `uri`. Nothing is created, and no connection made, until it is used.
pub fn open_uri(uri: &StoreUri, _config: &Arc<Config>) -> Result<Arc<dyn Store>> {
    Ok(match uri.scheme.as_str() {
        "dummy" => Arc::new(DummyStore(uri.store_dir()?)),
        scheme => bail!("don't know how to open Nix store with scheme '{scheme}'"),
    })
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
