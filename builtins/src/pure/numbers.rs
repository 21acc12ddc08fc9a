//! Rounding and bits. The evaluator has the builtins that operators stand for.

use nix_exec_evaluator::{Builtin, Evaluator, Result, Type, Value};

const INTEGERS: &[(usize, Option<Type>)] = &[(0, Some(Type::Int)), (1, Some(Type::Int))];

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::unary("ceil", |ev, number| round(ev, number, f64::ceil)).strict(),
    Builtin::unary("floor", |ev, number| round(ev, number, f64::floor)).strict(),
    Builtin::binary("bitAnd", |ev, a, b| Ok(ev.int(ev.force_int(a)? & ev.force_int(b)?)))
        .forcing(INTEGERS),
    Builtin::binary("bitOr", |ev, a, b| Ok(ev.int(ev.force_int(a)? | ev.force_int(b)?)))
        .forcing(INTEGERS),
    Builtin::binary("bitXor", |ev, a, b| Ok(ev.int(ev.force_int(a)? ^ ev.force_int(b)?)))
        .forcing(INTEGERS),
];

/// Integers go through a float too, and what does not fit gives the least integer, as in Nix on x86-64.
fn round(ev: &Evaluator, number: Value, how: fn(f64) -> f64) -> Result<Value> {
    let whole = how(ev.force_number(number)?);
    Ok(ev.int(if whole < i64::MAX as f64 { whole as i64 } else { i64::MIN }))
}
