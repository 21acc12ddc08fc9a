//! `lib`: the monad, and the effects, a file per subject.

mod command;
pub(crate) mod console;
mod files;
mod kill;
mod process;
pub(crate) mod system;
mod wait;

use nix_exec_evaluator::{Builtin, Evaluator, Value};
use nix_exec_io_monad::{COMBINATORS, Effect};

use crate::Session;

/// `lib.io`.
static IO: &[&[Effect]] = &[console::EFFECTS, files::EFFECTS, process::EFFECTS, system::EFFECTS];
/// The effects that stand in `lib` itself.
static TOP: &[&[Effect]] = &[];
/// Those in `lib.builtins`.
static BUILTINS: &[&[Effect]] = &[];

static UNSAFE_PERFORM_IO: Builtin =
    Builtin::unary("unsafe-perform-io", |ev, io| Session::of(ev).runtime.run(ev, io));

static CONFIGURATION: Builtin = Builtin::unary("configuration", |ev, _| {
    let number = |digits: &str| ev.int(digits.parse().unwrap_or_default());
    let prelevel = Some(env!("CARGO_PKG_VERSION_PRE")).filter(|level| !level.is_empty());
    let version = [
        ("major", number(env!("CARGO_PKG_VERSION_MAJOR"))),
        ("minor", number(env!("CARGO_PKG_VERSION_MINOR"))),
        ("patchlevel", number(env!("CARGO_PKG_VERSION_PATCH"))),
    ];
    let version =
        ev.attrs(version.into_iter().chain(prelevel.map(|level| ("prelevel", ev.string(level)))));
    Ok(ev.attrs([("version", version)]))
});

pub(crate) fn lib(ev: &Evaluator) -> Value {
    let effects = |tables: &'static [&[Effect]]| {
        tables.iter().copied().flatten().map(|effect| (effect.name(), effect.to_value(ev)))
    };
    let named = |builtin: &'static Builtin| (builtin.name(), Value::from(builtin));
    let sets = [
        ("io", ev.attrs(effects(IO))),
        ("builtins", ev.attrs(effects(BUILTINS).chain([named(&UNSAFE_PERFORM_IO)]))),
        ("configuration", ev.delay((&CONFIGURATION).into(), [Value::NULL])),
    ];
    ev.attrs(COMBINATORS.iter().map(named).chain(effects(TOP)).chain(sets))
}
