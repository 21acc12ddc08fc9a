//! Asking what a value is.

use nix_exec_evaluator::{Attr, Builtin, Error, Evaluator, Result, Symbol, Type, Value, View};

fn is(ev: &Evaluator, value: Value, wanted: Type) -> Result<Value> {
    Ok((ev.force(value)?.type_of() == wanted).into())
}

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::unary("isAttrs", |ev, value| is(ev, value, Type::Attrs)).strict(),
    Builtin::unary("isBool", |ev, value| is(ev, value, Type::Bool)).strict(),
    Builtin::unary("isFloat", |ev, value| is(ev, value, Type::Float)).strict(),
    Builtin::unary("isFunction", |ev, value| is(ev, value, Type::Function)).strict(),
    Builtin::unary("isInt", |ev, value| is(ev, value, Type::Int)).strict(),
    Builtin::unary("isList", |ev, value| is(ev, value, Type::List)).strict(),
    Builtin::unary("isNull", |ev, value| is(ev, value, Type::Null)).strict().global(),
    Builtin::unary("isPath", |ev, value| is(ev, value, Type::Path)).strict(),
    Builtin::unary("isString", |ev, value| is(ev, value, Type::String)).strict(),
    Builtin::unary("typeOf", |ev, value| {
        let name = match ev.force(value)?.view() {
            View::Null | View::Thunk => Symbol::NULL,
            View::Bool(_) => Symbol::BOOL,
            View::Int(_) => Symbol::INT,
            View::Float(_) => Symbol::FLOAT,
            View::String(_) => Symbol::STRING,
            View::Path(_) => Symbol::PATH,
            View::List(_) => Symbol::LIST,
            View::Attrs(_) => Symbol::SET,
            View::Function(_) => Symbol::LAMBDA,
            View::External(external) => return Ok(ev.string(external.type_name())),
        };
        Ok(ev.name(name).into())
    })
    .strict(),
    Builtin::unary("functionArgs", |ev, function| {
        let View::Function(function) = ev.force(function)?.view() else {
            return Err(Error::other("'functionArgs' requires a function"));
        };
        let formals = function.lambda().and_then(|lambda| lambda.formals).unwrap_or_default();
        let mut set = ev.attrs_builder();
        set.extend(formals.iter().map(|it| Attr {
            name: it.name,
            pos: it.pos,
            value: it.has_default.into(),
        }));
        Ok(set.finish(ev))
    })
    .strict(),
];
