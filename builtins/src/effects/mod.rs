//! `lib`: the monad, and the effects, a file per subject.
//!
//! An effect is a [`Request`](request::Request): a type that is read from the arguments, a handler
//! that needs no evaluator, and a typed response. To add one, write that type in the file of its
//! subject and list it in that file's `EFFECTS`. A [`Layer`] sees each request and response.

mod configuration;
pub(crate) mod console;
mod copying;
pub(crate) mod custom;
mod data;
mod derivations;
pub(crate) mod evaluate;
mod files;
mod held;
mod helpers;
mod input;
mod layer;
mod lines;
mod network;
mod parse;
mod permission;
mod plugin;
pub(crate) mod prefix;
mod process;
mod request;
mod system;
pub(crate) mod tape;
mod tracing;
mod wait;

use std::cell::Cell;

use nix_exec_evaluator::{Builtin, Evaluator, Value};
use nix_exec_io_monad::COMBINATORS;

use crate::world::World;
pub(crate) use layer::Layer;
pub(crate) use permission::Permitting;
use request::Definition;
pub(crate) use request::Services;
pub(crate) use tracing::Tracing;

/// `lib.io`.
static IO: &[&[Definition]] = &[
    console::EFFECTS,
    copying::EFFECTS,
    derivations::EFFECTS,
    evaluate::EFFECTS,
    files::EFFECTS,
    lines::EFFECTS,
    network::EFFECTS,
    process::EFFECTS,
    system::EFFECTS,
];
/// The effects that stand in `lib` itself.
static TOP: &[&[Definition]] = &[plugin::EFFECTS];
/// Those in `lib.builtins`.
static BUILTINS: &[&[Definition]] = &[network::FETCHGIT, process::reexec::EFFECTS];

static UNSAFE_PERFORM_IO: Builtin =
    Builtin::unary("unsafe-perform-io", |ev, io| World::of(ev).runtime.run(ev, io));

/// Makes `lib`, and leaves it where unsafe-lib.nix finds it. Unlike an attribute of `builtins`,
/// no program stumbles on that variable.
pub(crate) fn expose_lib(ev: &Evaluator) -> Value {
    let lib = lib(ev);
    ev.define_global("__nixExecLib", lib);
    ev.local::<Exposed>().0.set(Some(ev.keep(lib)));
    lib
}

#[derive(Default)]
struct Exposed(Cell<Option<Value>>);

/// The `lib` that was made last, or `null`.
pub(crate) fn exposed_lib(ev: &Evaluator) -> Value {
    ev.local::<Exposed>().0.get().unwrap_or(Value::NULL)
}

fn lib(ev: &Evaluator) -> Value {
    let effects = |tables: &'static [&[Definition]]| {
        tables.iter().copied().flatten().map(|it| (it.effect.name(), it.effect.to_value(ev)))
    };
    let named = |builtin: &'static Builtin| (builtin.name(), Value::from(builtin));
    let sets = [
        ("io", ev.attrs(custom::effects(ev).chain(effects(IO)))),
        ("parse", ev.attrs(parse::PARSERS.iter().map(|it| (it.name(), it.to_value(ev))))),
        ("builtins", ev.attrs(effects(BUILTINS).chain([named(&UNSAFE_PERFORM_IO)]))),
        ("configuration", ev.delay((&configuration::CONFIGURATION).into(), [Value::NULL])),
    ];
    ev.attrs(
        COMBINATORS.iter().map(named).chain(effects(TOP)).chain(sets).chain(helpers::helpers(ev)),
    )
}

/// What unsafe-lib.nix must know of each effect in `lib.io`, as Nix source.
pub fn effect_table() -> String {
    let row = |it: &Definition| {
        let (name, arity, crossing) = (it.effect.name(), it.arity, it.crossing);
        format!("    {name} = {{ arity = {arity}; crossing = \"{crossing:?}\"; }};\n")
    };
    format!("{{\n{}  }}", String::from_iter(IO.iter().copied().flatten().map(row)))
}
