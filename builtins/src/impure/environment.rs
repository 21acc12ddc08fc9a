//! What evaluation knows of the machine.

use nix_exec_evaluator::{Builtin, Evaluator, Value};

use super::{derivation, lookup};
use crate::world::World;

/// The version of Nix whose language this is.
const NIX_VERSION: &str = "2.26.3";

pub(crate) static BUILTINS: &[Builtin] = &[Builtin::unary("getEnv", |ev, name| {
    let value = World::of(ev).variable(ev.force_plain_string(name)?.as_os_str())?;
    Ok(ev.string(value.unwrap_or_default().as_encoded_bytes()))
})];

/// Constants that are worked out when first used.
static LAZY: &[Builtin] = &[
    Builtin::unary("currentSystem", |ev, _| Ok(ev.string(World::of(ev).system()?))),
    Builtin::unary("currentTime", |ev, _| Ok(ev.int(World::of(ev).time()? as i64))),
    Builtin::unary("storeDir", |ev, _| Ok(ev.string(World::of(ev).dir()?.as_str()))),
    Builtin::unary("nixPath", |ev, _| lookup::nix_path(ev)),
];

pub(crate) fn constants(ev: &Evaluator) -> impl Iterator<Item = (&'static str, Value)> {
    let later =
        |builtin: &'static Builtin| (builtin.name(), ev.delay(builtin.into(), [Value::NULL]));
    let derivation = later(&derivation::DERIVATION);
    ev.define_global(derivation.0, derivation.1);
    let known =
        [("langVersion", Value::from(6)), ("nixVersion", ev.string(NIX_VERSION)), derivation];
    let world = World::of(ev);
    let is_there = move |builtin: &&Builtin| match builtin.name() {
        "currentSystem" => world.has_system().unwrap_or(false),
        "currentTime" => world.has_time().unwrap_or(false),
        _ => true,
    };
    LAZY.iter().filter(is_there).map(later).chain(known)
}
