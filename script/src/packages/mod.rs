//! Where packages come from, as far as that can be told without evaluating.

pub(crate) mod host;
pub(crate) mod pin;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use bstr::{BString, ByteSlice};
use nix_exec_base::Result;
use nix_exec_builtins::{Place, Setup, places_of};
use nix_exec_store::Store;

use crate::locate::locate;
use pin::Pin;

/// In a checkout that keeps its path, a pull or a switch changes one of these.
const WITNESSES: &[&str] = &["default.nix", ".git/logs/HEAD"];
/// The same, for a flake.
const FLAKE_WITNESSES: &[&str] = &["flake.nix", "flake.lock"];

/// A text that changes when `pkgs` comes to mean something else. `None` if it means nothing.
pub(crate) fn fingerprint(
    setup: &Setup,
    store: &dyn Store,
    pin: Option<&Pin>,
) -> Result<Option<BString>> {
    let mut print = Vec::from_iter(pin.map(|pin| pin.as_str().to_owned()));
    let places = match pin {
        Some(pin) => Vec::from_iter(pin.place(&setup.config.settings)?),
        None => places_of(setup, b"nixpkgs")?,
    };
    for place in places {
        match place {
            // Only a download tells whether it moved, and that is due as often as Nix would ask.
            Place::Url(url) => {
                let period = setup.config.settings.tarball_ttl()?;
                let period = Duration::from_secs(period).as_nanos();
                let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos();
                print.push(format!("{:?} {}", url.as_bstr(), now / period.max(1)));
            }
            Place::Path(path) => {
                let path = Path::new(OsStr::from_bytes(&path));
                let Some(real) = locate(store, path) else { continue };
                let names = WITNESSES.iter().chain(pin.map_or(&[][..], |_| FLAKE_WITNESSES));
                let files = names.map(|name| real.join(name)).chain([real.clone()]);
                let files = files.filter_map(|file| file.metadata().ok().filter(|it| it.is_file()));
                print.push(format!("{real:?}"));
                print.extend(
                    files.map(|it| format!("{} {} {}", it.len(), it.mtime(), it.mtime_nsec())),
                );
                break;
            }
        }
    }
    Ok((!print.is_empty()).then(|| print.join("\n").into()))
}
