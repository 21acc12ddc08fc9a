//! What a builder is allowed to see.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Once;

use bstr::ByteSlice;

use super::attrs::Attrs;
use super::job::Build;
use crate::api::Store;
use crate::format::StorePathSet;
use crate::fs::create_folder;
use crate::local::LocalStore;
use crate::sandbox::{self, Chroot, WithoutGroups};
use nix_exec_base::bail;
use nix_exec_base::links::LastLink;
use nix_exec_base::settings::{Sandbox, variable};
use nix_exec_base::{Config, Context, Result};

/// A store whose paths do not lie where they are named can be built in only through a sandbox.
pub(super) fn wants_sandbox(store: &LocalStore, attrs: &Attrs<'_>) -> Result<bool> {
    let (config, layout) = (store.config(), store.layout());
    let opts_out = attrs.flag("__noChroot", false)?;
    let wanted = match config.settings.sandbox()? {
        Sandbox::Relaxed => !opts_out,
        Sandbox::Off => false,
        Sandbox::On if opts_out => {
            bail!("it has '__noChroot' set, but that's not allowed when 'sandbox' is 'true'")
        }
        Sandbox::On => true,
    };
    if !wanted && !layout.is_diverted() {
        return Ok(false);
    }
    let Err(reason) = sandbox::availability() else {
        return accept_hosts_proc(config).map(|()| true);
    };
    if layout.is_diverted() {
        bail!(
            "the store in '{}' needs namespaces to build, which this machine forbids ({reason}); try '--store embedded'",
            layout.real.display()
        );
    }
    if !config.settings.sandbox_fallback()? {
        bail!(
            "this machine forbids the namespaces that a sandbox needs ({reason}); try '--option sandbox false'"
        );
    }
    if !layout.is_fallback {
        static WARNED: Once = Once::new();
        WARNED.call_once(|| {
            config.log.warn(format_args!(
                "building without a sandbox, since this machine forbids namespaces ({reason})"
            ))
        });
    }
    Ok(false)
}

/// Keeps our supplementary groups from a builder that this thread starts, where we may.
pub(super) fn drop_groups(store: &LocalStore) -> Result<Option<WithoutGroups>> {
    match WithoutGroups::new() {
        Err(error) if store.config().settings.require_drop_supplementary_groups()? => {
            bail!("{error}; to build with our groups, turn 'require-drop-supplementary-groups' off")
        }
        dropped => Ok(dropped.ok()),
    }
}

/// Where a sandbox cannot have its own `/proc`, it shows the host's.
fn accept_hosts_proc(config: &Config) -> Result<()> {
    static WARNED: Once = Once::new();
    let Err(reason) = sandbox::own_proc() else { return Ok(()) };
    let problem = format!("this machine forbids a sandbox its own /proc ({reason})");
    if !config.settings.sandbox_fallback()? {
        bail!("{problem}; try '--option sandbox-fallback true'");
    }
    WARNED.call_once(|| config.log.warn(format_args!("{problem}, so builders see the host's")));
    Ok(())
}

/// Each path of `__buildSystemDeps`, having checked that it exists and is allowed.
pub(super) fn system_dependencies(build: &Build<'_>) -> Result<Vec<PathBuf>> {
    let wanted = build.attrs.strings("__buildSystemDeps")?.unwrap_or_default();
    if wanted.is_empty() {
        return Ok(Vec::new());
    }
    let allowed = build.store.config().settings.allowed_system_deps();
    let allowed: Vec<_> =
        allowed.into_iter().filter_map(|folder| fs::canonicalize(folder).ok()).collect();
    let check = |path: String| {
        if !path.starts_with('/') {
            bail!("the system dependency '{path}' is not an absolute path");
        }
        let resolved = fs::canonicalize(&path)
            .context(|| format!("the system dependency '{path}' is missing"))?;
        if !allowed.iter().any(|folder| resolved.starts_with(folder)) {
            bail!(
                "the system dependency '{path}' is outside 'allowed-system-deps'; to allow it, pass '--option extra-allowed-system-deps {}'",
                resolved.display()
            );
        }
        build.store.gate().read(&resolved, LastLink::Follow)?;
        Ok(path.into())
    };
    wanted.into_iter().map(check).collect()
}

/// The sandbox for `build`, with the build `folder` shown at `inside`.
pub(super) fn chroot(build: &Build<'_>, folder: &Path, inside: &Path) -> Result<Chroot> {
    let store = &build.store;
    let settings = &store.config().settings;
    let resolve = |path: &Path| path.canonicalize().at("locating", path);
    let (real, scratch) = (resolve(&store.layout().real)?, resolve(build.scratch.path())?);
    create_folder(&scratch.join("tmp"), 0o1777)?;

    let mut chroot = Chroot::default();
    chroot.bind("/tmp", scratch.join("tmp"), true);
    chroot.bind(inside, resolve(folder)?, true);
    chroot.bind(store.dir().as_str(), resolve(&build.made())?, true);
    let shared = share_sandbox_paths(store, &mut chroot)?;
    for input in build
        .inputs
        .union(&shared)
        .filter(|input| !build.scratch_outputs.values().any(|draft| draft == *input))
    {
        chroot.bind(store.dir().print(input), real.join(input.as_str()), false);
    }
    for path in system_dependencies(build)? {
        chroot.share(&path, &path, false)?;
    }
    if build.has_network {
        let certificates = settings
            .http()?
            .ca_file
            .or_else(|| variable("NIX_SSL_CERT_FILE"))
            .or_else(|| variable("SSL_CERT_FILE"));
        chroot.share_network(certificates.as_deref());
    }
    let kvm = settings.system_features().contains(&"kvm");
    chroot.populate(inside, settings.sandbox_dev_shm_size()?, kvm);
    Ok(chroot)
}

/// Each entry is `PATH` or `PATH=SOURCE`, with `?` at the end if it may be missing.
/// Yields the closure of those that are in the store.
fn share_sandbox_paths(store: &LocalStore, chroot: &mut Chroot) -> Result<StorePathSet> {
    let mut in_store = StorePathSet::new();
    for entry in store.config().settings.sandbox_paths() {
        let entry = entry.as_bytes();
        let (entry, optional) =
            entry.strip_suffix(b"?").map_or((entry, false), |entry| (entry, true));
        let (at, source) = entry.split_once_str("=").unwrap_or((entry, entry));
        let (at, mut source) =
            (Path::new(OsStr::from_bytes(at)), PathBuf::from(OsStr::from_bytes(source)));
        let mut writable = true;
        if let Ok(rest) = source.strip_prefix(store.dir().as_str()) {
            writable = false;
            let object = store
                .dir()
                .split(source.as_os_str().as_encoded_bytes())
                .ok()
                .map(|(object, _)| object);
            if let Some(object) = object
                && store.is_valid(&object)?
            {
                in_store.insert(object);
                if at == source {
                    continue;
                }
                source = store.layout().real.join(rest);
            }
        }
        let metadata = match fs::metadata(&source) {
            Err(_) if optional => continue,
            other => other.at("mounting the 'sandbox-paths' entry", &source)?,
        };
        // Root's builders are root on the host, but get only what a build user would.
        writable &= !rustix::process::geteuid().is_root() || metadata.mode() & 0o022 != 0;
        chroot.share(at, &source, writable)?;
    }
    store.add_temp_roots(&in_store)?;
    Ok(store.closure(&in_store)?.into_iter().map(|info| info.path).collect())
}
