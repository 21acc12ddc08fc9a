//! `lib`: the monad, and the effects, a file per subject.

mod command;
mod configuration;
pub(crate) mod console;
mod copying;
mod derivations;
mod files;
mod kill;
mod network;
mod plugin;
mod process;
mod reexec;
pub(crate) mod system;
mod wait;

use nix_exec_evaluator::{Builtin, Evaluator, Value};
use nix_exec_io_monad::{COMBINATORS, Effect};

use crate::Session;

/// `lib.io`.
static IO: &[&[Effect]] = &[
    console::EFFECTS,
    copying::EFFECTS,
    derivations::EFFECTS,
    files::EFFECTS,
    network::EFFECTS,
    process::EFFECTS,
    system::EFFECTS,
];
/// The effects that stand in `lib` itself.
static TOP: &[&[Effect]] = &[plugin::EFFECTS];
/// Those in `lib.builtins`.
static BUILTINS: &[&[Effect]] = &[network::FETCHGIT, reexec::EFFECTS];

static UNSAFE_PERFORM_IO: Builtin =
    Builtin::unary("unsafe-perform-io", |ev, io| Session::of(ev).runtime.run(ev, io));

/// Makes `lib`, and leaves it where unsafe-lib.nix finds it. Unlike an attribute of `builtins`,
/// no program stumbles on that variable.
pub(crate) fn expose_lib(ev: &Evaluator) -> Value {
    let lib = lib(ev);
    ev.define_global("__nixExecLib", lib);
    lib
}

fn lib(ev: &Evaluator) -> Value {
    let effects = |tables: &'static [&[Effect]]| {
        tables.iter().copied().flatten().map(|effect| (effect.name(), effect.to_value(ev)))
    };
    let named = |builtin: &'static Builtin| (builtin.name(), Value::from(builtin));
    let sets = [
        ("io", ev.attrs(effects(IO))),
        ("builtins", ev.attrs(effects(BUILTINS).chain([named(&UNSAFE_PERFORM_IO)]))),
        ("configuration", ev.delay((&configuration::CONFIGURATION).into(), [Value::NULL])),
    ];
    ev.attrs(COMBINATORS.iter().map(named).chain(effects(TOP)).chain(sets))
}
