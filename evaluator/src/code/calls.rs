//! Code that calls functions.

use super::{Frame, Lazy, Op, Operand};
use crate::error::Step;
use crate::{Builtin, Evaluator, Pos, Result, Type, Value};

pub(crate) struct Call<const N: usize> {
    pub function: Operand,
    pub arguments: [Lazy; N],
    pub pos: Pos,
}

impl<const N: usize> Op for Call<N> {
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        let function = self.function.eval(ev, frame)?;
        let mut arguments = [Value::NULL; N];
        for (value, lazy) in arguments.iter_mut().zip(&self.arguments) {
            *value = lazy.make(ev, frame);
        }
        ev.apply(function, &arguments, self.pos)
    }
}

/// A call of a known builtin with all its arguments.
pub(crate) struct CallBuiltin<const N: usize> {
    pub builtin: &'static Builtin,
    /// The arguments that it [begins by forcing](Builtin::forcing), in that order.
    pub forced: &'static [Operand],
    /// The others; a placeholder stands for each of those.
    pub arguments: [Lazy; N],
    pub pos: Pos,
}

impl<const N: usize> Op for CallBuiltin<N> {
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        let mut arguments = [Value::NULL; N];
        for (value, lazy) in arguments.iter_mut().zip(&self.arguments) {
            *value = lazy.make(ev, frame);
        }
        for (operand, &(index, expected)) in self.forced.iter().zip(self.builtin.forcing) {
            let value = operand.eval(ev, frame);
            let value =
                value.map_err(|error| error.during(Step::Builtin(self.builtin.name), self.pos))?;
            arguments[index] = value;
            let will_fail = match expected {
                None => false,
                Some(Type::Function) => !value.is_callable(),
                Some(expected) => value.type_of() != expected,
            };
            if will_fail {
                break;
            }
        }
        ev.call_builtin(self.builtin, &arguments, self.pos)
    }
}
