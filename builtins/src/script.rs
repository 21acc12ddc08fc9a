//! Runs a script: a function of `{ args, lib }` that returns an IO value.

use std::ffi::OsStr;

use nix_exec_evaluator::{Error, Evaluator, Pos, Result, Value, View};
use nix_exec_io_monad::is_io;

use crate::{Session, io};

const EXAMPLE: &str = "the smallest script is: { args, lib }: lib.io.println \"hello\"";

/// Calls `script` and runs what it returns. `arguments` begin with the script's name. The result is
/// what the IO value yields, unforced.
pub fn run_script(ev: &Evaluator, script: Value, arguments: &[impl AsRef<OsStr>]) -> Result<Value> {
    let lib = io::expose_lib(ev);
    let script = ev.force(script)?;
    let complain = |expected: &str, found: Value| {
        Error::other(format!("{expected} {}: {}", found.describe(), ev.summarize(found)))
            .with_hint(EXAMPLE.to_owned())
    };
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
    let args = ev
        .list_of(arguments.iter().map(|argument| ev.string(argument.as_ref().as_encoded_bytes())));
    let io = ev.call(script, &[ev.attrs([("args", args), ("lib", lib)])]).map_err(|error| {
        let is_about_the_pattern = pos != Pos::NONE && error.pos() == pos;
        if is_about_the_pattern { error.with_hint(EXAMPLE.to_owned()) } else { error }
    })?;
    if !is_io(io) {
        return Err(complain("a script must return an IO value, but this one returns", io).at(pos));
    }
    Session::of(ev).runtime.run(ev, io).map_err(|error| error.at(pos))
}
