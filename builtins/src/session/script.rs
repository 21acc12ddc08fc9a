//! Runs a script: a function of `{ args, lib }` that returns an IO value.

use std::ffi::OsStr;

use nix_exec_evaluator::{Builtin, Error, Evaluator, Pos, Result, Value, View};
use nix_exec_io_monad::{calling, is_io};

use crate::effects;
use crate::world::World;

const EXAMPLE: &str = "the smallest script is: { args, lib }: lib.io.println \"hello\"";

/// Calls `script` and runs what it returns. `arguments` begin with the script's name. The result is
/// what the IO value yields, unforced.
pub fn run_script(ev: &Evaluator, script: Value, arguments: &[impl AsRef<OsStr>]) -> Result<Value> {
    let lib = effects::expose_lib(ev);
    let args = ev
        .list_of(arguments.iter().map(|argument| ev.string(argument.as_ref().as_encoded_bytes())));
    // Each turn of a loop may hold the next, so the script's IO value must not be held here.
    let io = calling(ev, ev.partial(&CALL, script), ev.attrs([("args", args), ("lib", lib)]));
    World::of(ev).runtime.run_main(ev, io)
}

static CALL: Builtin = Builtin::binary("script", |ev, script, argument| {
    let complain = |expected: &str, found: Value| {
        Error::other(format!("{expected} {}: {}", found.describe(), ev.summarize(found)))
            .with_hint(EXAMPLE.to_owned())
    };
    let script = ev.force(script)?;
    if !script.is_callable() {
        return Err(complain(
            "a script must be a function of '{ args, lib }', but this one is",
            script,
        ));
    }
    let pos = match script.view() {
        View::Function(function) => function.lambda().map_or(Pos::NONE, |lambda| lambda.pos),
        _ => Pos::NONE,
    };
    match ev.call(script, &[argument]) {
        Ok(io) if is_io(io) => Ok(io),
        Ok(other) => {
            Err(complain("a script must return an IO value, but this one returns", other).at(pos))
        }
        Err(error) if pos != Pos::NONE && error.pos() == pos => {
            Err(error.with_hint(EXAMPLE.to_owned()))
        }
        Err(error) => Err(error),
    }
});
