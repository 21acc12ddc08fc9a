//! Code that calls functions.

use super::apply::in_builtin;
use super::{Frame, Lazy, Op, Operand};
use crate::{Builtin, Coercion, Error, ErrorKind, Evaluator, Pos, Result, Type, Value};

pub(crate) struct Call<const N: usize> {
    pub function: Operand,
    pub arguments: [Lazy; N],
    pub pos: Pos,
}

impl<const N: usize> Op for Call<N> {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        let function = self.function.eval(ev, frame)?;
        let mut arguments = [Value::NULL; N];
        for (value, lazy) in arguments.iter_mut().zip(&self.arguments) {
            *value = lazy.make(ev, frame);
        }
        ev.apply(function, &arguments, self.pos)
    }
}

/// `builtins.addErrorContext`.
pub(crate) static ADD_ERROR_CONTEXT: Builtin =
    Builtin::binary("addErrorContext", |ev, context, value| {
        ev.force(value).map_err(|error| in_context(ev, error, context))
    });

#[cold]
fn in_context(ev: &Evaluator, error: Error, context: Value) -> Error {
    if error.kind() == ErrorKind::Interrupted {
        return error;
    }
    match ev.coerce(context, Coercion::IN_PLACE) {
        Ok(context) => error.with_context(&*context),
        Err(other) => other,
    }
}

/// A call of that, which makes no thunk unless it fails.
pub(crate) struct InContext {
    pub context: Lazy,
    pub value: Operand,
    pub pos: Pos,
}

impl Op for InContext {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        self.value.eval(ev, frame).map_err(|error| {
            in_builtin(
                in_context(ev, error, self.context.make(ev, frame)),
                &ADD_ERROR_CONTEXT,
                self.pos,
            )
        })
    }
}

/// A call of a known builtin with all its `N` arguments, of which it
/// [begins by forcing](Builtin::forcing) `FORCED`.
pub(crate) struct CallBuiltin<const N: usize, const FORCED: usize> {
    pub builtin: &'static Builtin,
    /// Which argument each is, in the order of forcing; then the same for the others.
    pub places: [u8; N],
    pub forced: [Operand; FORCED],
    /// The others, from index `FORCED` on.
    pub lazy: [Lazy; N],
    pub pos: Pos,
}

impl<const N: usize, const FORCED: usize> Op for CallBuiltin<N, FORCED> {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        let mut arguments = [Value::NULL; N];
        let place = |index: usize| usize::from(self.places[index]) % N;
        for index in FORCED..N {
            arguments[place(index)] = self.lazy[index].make(ev, frame);
        }
        for (index, operand) in self.forced.iter().enumerate() {
            let value = operand.eval(ev, frame);
            let value = value.map_err(|error| in_builtin(error, self.builtin, self.pos))?;
            arguments[place(index)] = value;
            let will_fail = || match self.builtin.forcing[index].1 {
                None => false,
                Some(Type::Function) => !value.is_callable(),
                Some(expected) => value.type_of() != expected,
            };
            if index + 1 < FORCED && will_fail() {
                break;
            }
        }
        ev.call_builtin(self.builtin, &arguments, self.pos)
    }
}
