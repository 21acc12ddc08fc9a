//! The parameters of each kind of store, and what becomes of those that we cannot honour.

use std::sync::Arc;

use crate::format::StoreUri;
use nix_exec_base::bail;
use nix_exec_base::{Config, Result};
use nix_exec_transfer::http;

/// Those that every store takes. Only a local store has a use for `system-features`, and the last
/// two only make Nix faster.
const COMMON: &[&str] =
    &["store", "priority", "trusted", "system-features", "want-mass-query", "path-info-cache-size"];
/// Those that say where a store's files are.
pub(crate) const PLACES: &[&str] = &["root", "store", "state", "log", "real"];
const LOCAL: &[&str] = &["read-only", "require-sigs"];
const SSH: &[&str] =
    &["ssh-key", "base64-ssh-public-host-key", "compress", "remote-program", "remote-store"];
/// Writing to a cache warns of the listing and the index. The last two only make Nix faster.
const CACHE: &[&str] = &[
    "compression",
    "compression-level",
    "secret-key",
    "write-nar-listing",
    "index-debug-info",
    "parallel-compression",
    "local-nar-cache",
];
/// Those of a daemon, which we do not support.
const POOL: &[&str] = &["max-connections", "max-connection-age"];

/// Whether some store of Nix's takes `key`.
pub(crate) fn is_known(key: &str) -> bool {
    [COMMON, PLACES, LOCAL, SSH, CACHE, POOL].iter().any(|keys| keys.contains(&key))
}

/// Warns of each parameter that a store of this kind will not act on, or refuses it.
pub(crate) fn check(uri: &StoreUri, config: &Config) -> Result<()> {
    let own: &[&[&str]] = match uri.scheme.as_str() {
        "local" => &[PLACES, LOCAL],
        "embedded" => &[LOCAL],
        "unix" => &[PLACES],
        "ssh" | "ssh-ng" => &[SSH],
        "file" | "http" | "https" => &[CACHE],
        _ => &[],
    };
    let is_taken = |key| COMMON.contains(&key) || own.iter().any(|keys| keys.contains(&key));
    for key in uri.params.keys().filter(|key| !is_taken(key.as_str())) {
        if LOCAL.contains(&key.as_str()) && uri.flag(key)? {
            let store = http::redact(&uri.to_string());
            bail!("the store '{store}' cannot honour '{key}'; only a local store can");
        }
        ignore(uri, key, config);
    }
    if uri.param("priority").is_some_and(|text| text.parse::<i64>().is_err()) {
        ignore(uri, "priority", config);
    }
    Ok(())
}

/// Says, once, that the parameter `key` has no effect.
pub(crate) fn ignore(uri: &StoreUri, key: &str, config: &Config) {
    let store = http::redact(&uri.to_string());
    let what = if is_known(key) { "unsupported" } else { "unknown" };
    config.log.warn_once(format!("ignoring the {what} parameter '{key}' of the store '{store}'"));
}

/// `config`, with the parameters of a local store that outrank the settings of their names.
pub(crate) fn override_settings(uri: &StoreUri, config: &Arc<Config>) -> Arc<Config> {
    let mut config = config.clone();
    for key in ["require-sigs", "system-features"] {
        if let Some(value) = uri.params.get(key) {
            Arc::make_mut(&mut config).settings.set(key, value);
        }
    }
    config
}
