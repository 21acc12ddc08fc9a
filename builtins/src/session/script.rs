//! Runs a script: a function of `{ args, lib }` that returns an IO value.

use std::ffi::OsStr;

use nix_exec_evaluator::{Attr, Builtin, Error, Evaluator, Pos, Result, Symbol, Value, View};
use nix_exec_io_monad::{calling, is_io, made_at};

use crate::effects;
use crate::world::World;

const EXAMPLE: &str = "the smallest script is: { args, lib }: lib.io.println \"hello\"";

/// Calls `script` and runs what it returns. `arguments` begin with the script's name. The result is
/// what the IO value yields, unforced.
pub fn run_script(ev: &Evaluator, script: Value, arguments: &[impl AsRef<OsStr>]) -> Result<Value> {
    World::of(ev).begin_script(None);
    let lib = effects::expose_lib(ev);
    let args = ev
        .list_of(arguments.iter().map(|argument| ev.string(argument.as_ref().as_encoded_bytes())));
    // Each turn of a loop may hold the next, so the script's IO value must not be held here.
    let io = calling(ev, ev.partial(&CALL, script), ev.attrs([("args", args), ("lib", lib)]));
    let result = World::of(ev).runtime.run_main(ev, io)?;
    warn_of_unrun_io(ev, result);
    Ok(result)
}

/// Looks at as much of a script's result as has been evaluated, up to a limit.
fn warn_of_unrun_io(ev: &Evaluator, result: Value) {
    const MAX_VALUES: usize = 10_000;
    // `lib.io` and a process offer IO values that the script did not make; `try` passes one on.
    let is_offer = |attr: &Attr| {
        attr.name != Symbol::VALUE && attr.value.peek().and_then(made_at) == Some(Pos::NONE)
    };
    let (mut queue, mut next) = (vec![result], 0);
    while let Some(value) = queue.get(next).map(|value| value.peek().unwrap_or(Value::NULL)) {
        if let Some(pos) = made_at(value) {
            let verb = if next == 0 { "is" } else { "holds" };
            let place = ev.locate(pos).map(|at| format!(", made at {at},")).unwrap_or_default();
            return World::of(ev).warn(format_args!(
                "the script's result {verb} an IO value{place} that was never run; to run what a \
                 function returns, use 'lib.bind' or 'lib.mapM' instead of 'map'"
            ));
        }
        let room = MAX_VALUES - queue.len();
        match value.view() {
            View::List(list) => queue.extend(list.iter().take(room)),
            View::Attrs(set) => {
                queue.extend(set.iter().take(room).filter(|it| !is_offer(it)).map(|it| it.value))
            }
            _ => {}
        }
        next += 1;
    }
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
