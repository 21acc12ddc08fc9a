//! Fetching from git repositories, HTTP servers and archives, with the store paths that Nix gives.
//!
//! A [`Fetcher`] does the work. [`Fetcher::fetch`] brings an [`Input`], which is what
//! `builtins.fetchTree` and `fetchGit` take, into a store and describes it as [`Fetched`].
//! [`Fetcher::download`] is `fetchurl` and `fetchTarball`. [`Fetcher::checkout`] is
//! `lib.builtins.fetchgit`, and needs no store. A [`FlakeRef`] is an input and a folder in it;
//! `flake/` locks the inputs of the flake that it names.
//!
//! ```
//! use nix_exec_fetchers::{Attr, FlakeRef, Input};
//!
//! let reference = FlakeRef::parse(b"github:NixOS/nixpkgs/24.11?dir=lib")?;
//! assert_eq!(reference.to_attrs()["ref"], Attr::String("24.11".into()));
//!
//! let input = Input::parse(b"git+https://example.org/repo?ref=main")?;
//! assert_eq!(input.type_name(), "git");
//! assert_eq!(input.to_attrs()["url"], Attr::String("https://example.org/repo".into()));
//! # Ok::<(), nix_exec_base::Error>(())
//! ```

mod archive;
mod cache;
mod download;
mod fetch;
#[doc(hidden)]
pub mod flake;
mod forge;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod git;
mod input;
mod pinning;
mod progress;
mod registry;
mod tree;
mod unchanged;

use std::path::Path;
use std::time::Duration;

use nix_exec_base::gate::Gate;
use nix_exec_base::{Cancel, Config, Error, Log, Result};
use nix_exec_transfer::http;

#[doc(hidden)]
pub use archive::unpack_sole_entry;
use cache::Cache;
pub use download::Download;
pub use fetch::Fetched;
use forge::AccessTokens;
pub use git::Checkout;
pub use input::{Attr, Attrs, FlakeRef, Input, Rev};
pub use registry::Registry;

/// The settings, the connections and the cache that fetches share. It is cheap to make and clone.
#[derive(Clone)]
pub struct Fetcher {
    settings: Settings,
    http: http::Client,
    cache: Cache,
    log: Log,
    cancel: Cancel,
    gate: Gate,
}

#[derive(Clone)]
struct Settings {
    network: http::Settings,
    /// How long the answer for a URL or a branch is taken to hold.
    tarball_ttl: Duration,
    access_tokens: AccessTokens,
    allow_dirty: bool,
    warn_dirty: bool,
}

impl Fetcher {
    /// A fetcher that keeps what it learns for [`fetch`](Self::fetch) and
    /// [`download`](Self::download) in `cache_dir`.
    pub fn new(config: &Config, cache_dir: &Path) -> Result<Self> {
        let Config { settings, log } = config;
        config.check(nix_exec_base::settings::Stage::Download)?;
        Ok(Self {
            settings: Settings {
                network: settings.http()?,
                tarball_ttl: Duration::from_secs(settings.tarball_ttl()?),
                access_tokens: AccessTokens::new(config),
                allow_dirty: settings.allow_dirty()?,
                warn_dirty: settings.warn_dirty()?,
            },
            http: http::Client::new(settings.http()?),
            cache: Cache::new(cache_dir),
            log: log.clone(),
            cancel: Cancel::default(),
            gate: Gate::default(),
        })
    }

    /// The same fetcher, which gives up when `cancel` is cancelled.
    pub fn with_cancel(&self, cancel: Cancel) -> Self {
        Self { cancel, ..self.clone() }
    }

    /// The same fetcher, which asks `gate` about each server and each file that it is sent to.
    #[doc(hidden)]
    pub fn behind(&self, gate: Gate) -> Self {
        let http = self.http.behind(gate.clone());
        Self { http, cache: self.cache.behind(gate.clone()), gate, ..self.clone() }
    }

    /// The client that it downloads with.
    pub fn http(&self) -> &http::Client {
        &self.http
    }
}
