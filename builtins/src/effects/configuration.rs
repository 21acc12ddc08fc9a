//! `lib.configuration`.

use std::os::unix::ffi::OsStrExt;

use nix_exec_evaluator::{Builtin, Value};

use crate::world::{IntoEval, World};

pub(super) static CONFIGURATION: Builtin = Builtin::unary("configuration", |ev, _| {
    let number = |digits: &str| ev.int(digits.parse().unwrap_or_default());
    let prelevel = Some(env!("CARGO_PKG_VERSION_PRE")).filter(|level| !level.is_empty());
    let version = [
        ("major", number(env!("CARGO_PKG_VERSION_MAJOR"))),
        ("minor", number(env!("CARGO_PKG_VERSION_MINOR"))),
        ("patchlevel", number(env!("CARGO_PKG_VERSION_PATCH"))),
    ];
    let version =
        ev.attrs(version.into_iter().chain(prelevel.map(|level| ("prelevel", ev.string(level)))));
    let folder = |name| ev.delay((&IN_PREFIX).into(), [ev.string(name)]);
    Ok(ev.attrs([("version", version), ("prefix", folder("")), ("datadir", folder("share"))]))
});

/// Asking for the version alone unpacks nothing.
static IN_PREFIX: Builtin = Builtin::unary("prefix", |ev, name| {
    let path = super::prefix::prefix().into_eval()?.join(ev.force_string(name)?.as_os_str());
    World::of(ev).note_yielded(path.as_os_str().as_bytes())?;
    Ok(Value::from(ev.path(path.as_os_str().as_bytes())))
});
