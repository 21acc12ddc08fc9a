//! Code for operators and interpolation.

use super::{Frame, Op, Operand};
use crate::arithmetic::Operator;
use crate::{Coercion, Evaluator, Pos, Result, ResultExt, Str, Value};

/// `OPERATOR` indexes [`Operator::ALL`].
pub(crate) struct Arithmetic<const OPERATOR: usize>(pub [Operand; 2], pub Pos);

impl<const OPERATOR: usize> Op for Arithmetic<OPERATOR> {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        let (left, right) = (self.0[0].eval(ev, frame)?, self.0[1].eval(ev, frame)?);
        Operator::ALL[OPERATOR].apply(ev, left, right).at(self.1)
    }
}

/// `==` if `WANTED`, else `!=`.
pub(crate) struct Equal<const WANTED: bool>(pub [Operand; 2], pub Pos);

impl<const WANTED: bool> Op for Equal<WANTED> {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        let (left, right) = (self.0[0].eval(ev, frame)?, self.0[1].eval(ev, frame)?);
        Ok((ev.equal(left, right).at(self.1)? == WANTED).into())
    }
}

pub(crate) struct Update(pub [Operand; 2], pub Pos);

impl Op for Update {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        let Self([left, right], pos) = self;
        Ok(ev.update(left.eval_attrs(ev, frame, *pos)?, right.eval_attrs(ev, frame, *pos)?).into())
    }
}

/// An operand, and the place to blame if it has the wrong type.
pub(crate) type Part = (Operand, Pos);

/// Gives `then` the values that `item` yields for `0..count`, kept where the collector sees them.
#[inline(always)]
fn gather<R>(
    ev: &Evaluator,
    count: usize,
    mut item: impl FnMut(usize) -> Result<Value>,
    then: impl FnOnce(&[Value]) -> Result<R>,
) -> Result<R> {
    let mut near = [Value::NULL; 8];
    if let Some(near) = near.get_mut(..count) {
        for (index, value) in near.iter_mut().enumerate() {
            *value = item(index)?;
        }
        return then(near);
    }
    let mut far = ev.root_vec();
    for index in 0..count {
        far.push(item(index)?);
    }
    then(&far)
}

/// `a ++ b ++ …`, with one copy for the whole chain.
pub(crate) struct Concat(pub &'static [Part]);

impl Op for Concat {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        gather(
            ev,
            self.0.len(),
            |index| self.0[index].0.eval(ev, frame),
            |lists| {
                for (&list, (_, pos)) in lists.iter().zip(self.0) {
                    ev.force_list(list).at(*pos)?;
                }
                Ok(ev.concat_lists(lists))
            },
        )
    }
}

/// Joins `first` and the strings of `rest`.
#[inline(never)]
fn join(
    ev: &Evaluator,
    frame: Frame,
    first: Option<Value>,
    rest: &[Part],
    how: Coercion,
) -> Result<Str> {
    let skipped = usize::from(first.is_some());
    let string = |index: usize| match first {
        Some(first) if index == 0 => Ok(first),
        _ => {
            let (operand, pos) = &rest[index - skipped];
            ev.coerce(operand.eval(ev, frame)?, how).map(Value::from).at(*pos)
        }
    };
    gather(ev, skipped + rest.len(), string, |strings| Ok(ev.join_strings(strings, None)))
}

pub(crate) struct Interpolate(pub &'static [Part]);

impl Op for Interpolate {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        join(ev, frame, None, self.0, Coercion::INTERPOLATION).map(Value::from)
    }
}

pub(crate) struct InterpolatePath(pub &'static [Part], pub Pos);

impl Op for InterpolatePath {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        ev.extended_path(join(ev, frame, None, self.0, Coercion::IN_PLACE)?).at(self.1)
    }
}

/// `first + a + b + …`. Once the sum is a string, the rest is joined with one copy.
pub(crate) struct Add {
    pub first: Operand,
    pub rest: &'static [Part],
}

impl Op for Add {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        let mut sum = self.first.eval(ev, frame)?;
        for (index, (operand, pos)) in self.rest.iter().enumerate() {
            sum = if sum.is_small_int() {
                let addend = operand.eval(ev, frame)?;
                Operator::Add
                    .quickly(sum, addend)
                    .map_or_else(|| ev.plus(sum, || Ok(addend)).at(*pos), Ok)?
            } else if sum.as_string().is_some() {
                return join(ev, frame, Some(sum), &self.rest[index..], Coercion::INTERPOLATION)
                    .map(Value::from);
            } else {
                ev.plus(sum, || operand.eval(ev, frame)).at(*pos)?
            };
        }
        Ok(sum)
    }
}

/// `__curPos`.
pub(crate) struct Position(pub Pos);

impl Op for Position {
    #[inline]
    fn run(&self, ev: &Evaluator, _: Frame) -> Result<Value> {
        Ok(ev.position_value(self.0))
    }
}
