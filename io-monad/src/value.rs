//! IO values: records whose first field says what they are and where they were made.

use nix_exec_evaluator::{Builtin, Error, Evaluator, Pos, Record, RecordType, Result, Value, View};

use crate::Effect;

static IO: RecordType = RecordType { name: "nix-exec-io", description: "an IO value" };

/// The other fields are the arguments of the function of that name.
#[derive(Clone, Copy)]
pub(crate) enum Form {
    Unit,
    Map,
    Join,
    Bind,
    Sequence,
    MapM,
    FoldM,
    When,
    Do,
    Fail,
    Try,
    Bracket,
    Parallel,
    Race,
    Timeout,
    /// The effect, then its arguments.
    Effect,
}

impl Form {
    #[rustfmt::skip]
    const ALL: [Self; 16] = {
        use Form::*;
        [
            Unit, Map, Join, Bind, Sequence, MapM, FoldM, When, Do, Fail, Try, Bracket, Parallel,
            Race, Timeout, Self::Effect,
        ]
    };

    #[inline(always)]
    fn head(self, ev: &Evaluator, pos: Pos) -> Value {
        ev.int(i64::from(u32::from(pos)) << 4 | self as i64)
    }

    /// An IO value of this form, made at the call that is under way.
    #[inline(always)]
    pub fn make<const N: usize>(self, ev: &Evaluator, arguments: [Value; N]) -> Result<Value> {
        Ok(self.make_at(ev, ev.call_site(), arguments))
    }

    #[inline(always)]
    pub fn make_at<const N: usize>(self, ev: &Evaluator, pos: Pos, arguments: [Value; N]) -> Value {
        let head = self.head(ev, pos);
        match arguments[..] {
            [a] => ev.record(&IO, [head, a]),
            [a, b] => ev.record(&IO, [head, a, b]),
            [a, b, c] => ev.record(&IO, [head, a, b, c]),
            [a, b, c, d] => ev.record(&IO, [head, a, b, c, d]),
            _ => ev.record(&IO, [head]),
        }
    }
}

/// An IO value taken apart.
#[derive(Clone, Copy)]
pub(crate) struct Io {
    pub form: Form,
    pub pos: Pos,
    record: Record,
}

impl Io {
    #[inline(always)]
    pub fn of(value: Value) -> Option<Self> {
        let record = value.as_record().filter(|record| record.is_a(&IO))?;
        let head = record.field(0).as_int()?;
        Some(Self {
            form: *Form::ALL.get(head as usize & 15)?,
            pos: Pos::from((head >> 4) as u32),
            record,
        })
    }

    #[inline(always)]
    pub fn arguments<const N: usize>(self) -> [Value; N] {
        std::array::from_fn(|index| self.record.field(1 + index))
    }
}

#[cold]
pub(crate) fn no_io_value(ev: &Evaluator, value: Value) -> Error {
    match unapplied(value) {
        Some(function) => lacking_arguments("", function),
        None => ev.type_error("an IO value", value),
    }
}

/// The name of the effect or the combinator that a forced value is, if it lacks arguments.
pub(crate) fn unapplied(value: Value) -> Option<&'static str> {
    let View::Function(function) = value.view() else { return None };
    let builtin = function.underlying_builtin()?;
    let is_combinator = COMBINATORS.iter().any(|it| std::ptr::eq(it, builtin));
    if is_combinator { Some(builtin.name()) } else { Effect::unapplied(function) }
}

/// The error for such a function where an IO value is wanted. `role` may say what for.
#[cold]
pub(crate) fn lacking_arguments(role: &str, name: &str) -> Error {
    let message =
        format!("expected an IO value{role}, but '{name}' has not been given all its arguments");
    Error::other(message).with_hint(format!("in a list, a call needs parentheses: [ ({name} …) ]"))
}

/// Where a forced value was made, if it is an IO value. [`Pos::NONE`] is for those that no call in
/// the program made.
#[doc(hidden)]
pub fn made_at(value: Value) -> Option<Pos> {
    Some(Io::of(value)?.pos)
}

/// Whether a forced value is an IO value.
pub fn is_io(value: Value) -> bool {
    Io::of(value).is_some()
}

/// `lib.bind (lib.unit argument) function`: unlike a thunk for the call, it never holds its result.
pub fn calling(ev: &Evaluator, function: Value, argument: Value) -> Value {
    Form::Bind.make_at(ev, Pos::NONE, [Form::Unit.make_at(ev, Pos::NONE, [argument]), function])
}

/// `lib.bracket acquire release use`.
pub fn bracket(ev: &Evaluator, acquire: Value, release: Value, body: Value) -> Value {
    Form::Bracket.make_at(ev, Pos::NONE, [acquire, release, body])
}

/// Combinators for effects that are made of others. What they make is placed wherever the IO value
/// that runs it is.
#[doc(hidden)]
pub mod compose {
    use super::{Evaluator, Form, Pos, Value};

    pub fn bind(ev: &Evaluator, io: Value, function: Value) -> Value {
        Form::Bind.make_at(ev, Pos::NONE, [io, function])
    }

    pub fn map(ev: &Evaluator, function: Value, io: Value) -> Value {
        Form::Map.make_at(ev, Pos::NONE, [function, io])
    }

    pub fn fold(ev: &Evaluator, function: Value, start: Value, items: Value) -> Value {
        Form::FoldM.make_at(ev, Pos::NONE, [function, start, items])
    }
}

/// The functions that make IO values out of others.
pub static COMBINATORS: &[Builtin] = &[
    Builtin::unary("unit", |ev, value| Form::Unit.make(ev, [value])),
    Builtin::binary("map", |ev, function, io| Form::Map.make(ev, [function, io])),
    Builtin::unary("join", |ev, io| Form::Join.make(ev, [io])),
    Builtin::binary("bind", |ev, io, function| Form::Bind.make(ev, [io, function])),
    Builtin::unary("sequence", |ev, ios| Form::Sequence.make(ev, [ios])),
    Builtin::binary("mapM", |ev, function, items| Form::MapM.make(ev, [function, items])),
    Builtin::ternary("foldM", |ev, function, start, items| {
        Form::FoldM.make(ev, [function, start, items])
    }),
    Builtin::binary("when", |ev, condition, io| Form::When.make(ev, [condition, io])),
    Builtin::unary("do", |ev, steps| Form::Do.make(ev, [steps])),
    Builtin::unary("fail", |ev, message| Form::Fail.make(ev, [message])),
    Builtin::unary("try", |ev, io| Form::Try.make(ev, [io])),
    Builtin::ternary("bracket", |ev, acquire, release, body| {
        Form::Bracket.make(ev, [acquire, release, body])
    }),
    Builtin::binary("parallel", |ev, limit, ios| Form::Parallel.make(ev, [limit, ios])),
    Builtin::unary("race", |ev, ios| Form::Race.make(ev, [ios])),
    Builtin::binary("timeout", |ev, seconds, io| Form::Timeout.make(ev, [seconds, io])),
];
