//! Where a local store keeps what.

use std::path::{self, Path, PathBuf};

use crate::api::parameters::{PLACES, is_known};
use crate::format::{StoreDir, StorePath, StoreUri};
use crate::sandbox;
use nix_exec_base::bail;
use nix_exec_base::settings::{state_dir, variable, xdg_home};
use nix_exec_base::{Context, Result};

/// The folders of one store. All are absolute.
#[derive(Debug)]
pub(crate) struct Layout {
    /// Where paths are named.
    pub dir: StoreDir,
    /// Where they lie.
    pub real: PathBuf,
    /// The database, the roots and the collector's lock.
    pub state: PathBuf,
    /// Build logs.
    pub logs: PathBuf,
    /// This is what `embedded` means on a machine that forbids namespaces.
    pub is_fallback: bool,
    /// Nothing in them may be changed.
    pub is_read_only: bool,
}

impl Layout {
    /// `local`, with Nix's parameters `root`, `store`, `real`, `state` and `log`.
    pub fn local(uri: &StoreUri) -> Result<Self> {
        // A misspelt `root` would mean the machine's own `/nix`.
        let is_placed = !uri.location.is_empty()
            || variable("NIX_STORE_DIR").is_some()
            || PLACES.iter().any(|key| uri.param(key).is_some());
        let is_suspect = |key: &&String| PLACES.contains(&key.as_str()) || !is_known(key);
        if let Some(key) = uri.params.keys().find(is_suspect).filter(|_| !is_placed) {
            let known = PLACES.join(", ");
            bail!(
                "the parameter '{key}' does not say where the store is; give one of {known} a value"
            );
        }
        let absolute = |path: &str| path::absolute(path).at("locating", Path::new(path));
        let root = uri.param("root").or(Some(uri.location.as_str()).filter(|it| !it.is_empty()));
        let dir = uri.store_dir()?;
        let default = match root {
            Some(root) => Self::below(&absolute(root)?, dir),
            None => Self {
                real: dir.as_str().into(),
                dir,
                state: state_dir(),
                logs: variable("NIX_LOG_DIR").unwrap_or_else(|| "/nix/var/log/nix".into()),
                is_fallback: false,
                is_read_only: false,
            },
        };
        let folder = |key, default| uri.param(key).map_or(Ok(default), absolute);
        let state = folder("state", default.state)?;
        // Whoever moves the state away from `/nix` does not want logs to create it.
        let beside_state =
            root.is_none() && uri.param("state").is_some() && variable("NIX_LOG_DIR").is_none();
        let logs = folder("log", if beside_state { state.join("log") } else { default.logs })?;
        Ok(Self { real: folder("real", default.real)?, state, logs, ..default })
    }

    /// `embedded`: a root in the user's data folder. Without namespaces nothing could be built or
    /// run there, so a second store is used whose paths are named where they lie.
    pub fn embedded() -> Result<Self> {
        Self::embedded_if(sandbox::availability().is_ok())
    }

    pub fn embedded_if(has_namespaces: bool) -> Result<Self> {
        let home = xdg_home("XDG_DATA_HOME", ".local/share")?.join("nix-exec");
        if has_namespaces {
            return Ok(Self::below(&home.join("root"), StoreDir::default()));
        }
        let mut layout = Self::below(&home.join("plain"), StoreDir::default());
        let Some(real) = layout.real.to_str() else {
            bail!(
                "'{}' cannot hold a store, since its name is not UTF-8; set XDG_DATA_HOME",
                home.display()
            );
        };
        layout.dir = StoreDir::new(real)?;
        Ok(Self { is_fallback: true, ..layout })
    }

    pub fn below(root: &Path, dir: StoreDir) -> Self {
        let [real, state, logs] =
            ["nix/store", "nix/var/nix", "nix/var/log/nix"].map(|it| root.join(it));
        Self { dir, real, state, logs, is_fallback: false, is_read_only: false }
    }

    /// Whether paths lie somewhere else than they are named.
    pub fn is_diverted(&self) -> bool {
        self.real != Path::new(self.dir.as_str())
    }

    pub fn path(&self, path: &StorePath) -> PathBuf {
        self.real.join(path.as_str())
    }

    pub fn log(&self, derivation: &StorePath) -> PathBuf {
        let (shard, rest) = derivation.as_str().split_at(2);
        self.logs.join("drvs").join(shard).join(rest)
    }

    /// Where `--optimise` keeps a hard link to each file, named after the hash of its NAR.
    pub fn links(&self) -> PathBuf {
        self.real.join(".links")
    }

    /// Space that is given back when a collection starts, so that it can run on a full disk.
    pub fn reserve(&self) -> PathBuf {
        self.state.join("db/reserved")
    }
}
