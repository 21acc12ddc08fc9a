//! Traces and warnings.

use nix_exec_evaluator::{Builtin, Error, Evaluator, Result, Value};

use crate::world::{IntoEval, World};

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::binary("trace", trace),
    Builtin::binary("traceVerbose", |ev, message, value| {
        let is_verbose = World::of(ev).settings().trace_verbose().into_eval()?;
        if is_verbose { trace(ev, message, value) } else { Ok(value) }
    }),
    Builtin::binary("warn", |ev, message, value| {
        let world = World::of(ev);
        world.show(&[b"evaluation warning: ", &*ev.force_string(message)?, b"\n"].concat());
        if world.aborts_on_warnings()? {
            return Err(Error::other(
                "aborting to reveal stack trace of warning, as abort-on-warn is set",
            ));
        }
        Ok(value)
    }),
];

fn trace(ev: &Evaluator, message: Value, value: Value) -> Result<Value> {
    let message = ev.force(message)?;
    let text = message
        .as_string()
        .map_or_else(|| ev.print_for_trace(message), |text| Ok(text.to_vec()))?;
    World::of(ev).show(&[b"trace: ", &text[..], b"\n"].concat());
    Ok(value)
}
