//! Failing and forcing.

use nix_exec_evaluator::{Builtin, Coercion, Error, ErrorKind, Symbol, Value};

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
    Builtin::binary("seq", |ev, first, second| ev.force(first).and(Ok(second)))
        .forcing(&[(0, None), (1, None)]),
    Builtin::binary("deepSeq", |ev, first, second| ev.force_deeply(first).and(Ok(second))).strict(),
    // It stops in the debugger, of which there is none.
    Builtin::unary("break", |_, value| Ok(value)).global(),
];
