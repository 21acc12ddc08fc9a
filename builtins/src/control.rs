//! Failing, forcing and tracing.

use nix_exec_evaluator::{Builtin, Coercion, Error, ErrorKind, Evaluator, Result, Symbol, Value};

use crate::errors::StoreResult;
use crate::session::{Session, complain};

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::unary("throw", |ev, message| {
        Err(Error::new(ErrorKind::Thrown, &*ev.coerce(message, Coercion::INTERPOLATION)?))
    })
    .global(),
    Builtin::unary("abort", |ev, message| {
        let message = ev.coerce(message, Coercion::INTERPOLATION)?;
        Err(Error::other(format!(
            "evaluation aborted with the following error message: '{message}'"
        )))
    })
    .global(),
    Builtin::unary("tryEval", |ev, value| {
        let succeeded = match ev.force(value) {
            Err(error) if !error.is_catchable() => return Err(error),
            outcome => outcome.is_ok(),
        };
        let mut result = ev.attrs_builder();
        result.insert(Symbol::VALUE, if succeeded { value } else { Value::FALSE });
        result.insert(Symbol::SUCCESS, succeeded.into());
        Ok(result.finish(ev))
    }),
    Builtin::binary("addErrorContext", |ev, context, value| {
        ev.force(value).or_else(|error| match error.kind() {
            ErrorKind::Interrupted => Err(error),
            _ => Err(error.with_context(&*ev.coerce(context, Coercion::IN_PLACE)?)),
        })
    }),
    Builtin::binary("seq", |ev, first, second| ev.force(first).and(Ok(second)))
        .forcing(&[(0, None), (1, None)]),
    Builtin::binary("deepSeq", |ev, first, second| ev.force_deeply(first).and(Ok(second))).strict(),
    // It stops in the debugger, of which there is none.
    Builtin::unary("break", |_, value| Ok(value)).global(),
    Builtin::binary("trace", trace),
    Builtin::binary("traceVerbose", |ev, message, value| {
        if setting(ev, "trace-verbose")? { trace(ev, message, value) } else { Ok(value) }
    }),
    Builtin::binary("warn", |ev, message, value| {
        complain(&[b"evaluation warning: ", &*ev.force_string(message)?, b"\n"].concat());
        let by_variable =
            std::env::var("NIX_ABORT_ON_WARN").is_ok_and(|it| ["1", "yes", "true"].contains(&&*it));
        if by_variable || setting(ev, "abort-on-warn")? {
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
    complain(&[b"trace: ", &text[..], b"\n"].concat());
    Ok(value)
}

fn setting(ev: &Evaluator, name: &str) -> Result<bool> {
    Session::of(ev).config().settings.flag(name, false).evaluated()
}
