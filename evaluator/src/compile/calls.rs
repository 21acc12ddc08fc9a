//! Compiles calls, going straight to a builtin when it is known.

use super::Compiler;
use crate::arithmetic::Operator;
use crate::code::calls::{ADD_ERROR_CONTEXT, Call, CallBuiltin, InContext};
use crate::code::operators::Arithmetic;
use crate::code::{Lazy, Operand};
use crate::syntax::program::NodeId;
use crate::{Builtin, Pos, Result, Value, View};

impl Compiler<'_> {
    pub(super) fn call(&mut self, id: NodeId) -> Result<Operand> {
        let pos = self.file.pos(id);
        if let Some((operator, [left, right])) = self.as_arithmetic(id) {
            let operands = [self.strict(left)?, self.strict(right)?];
            return Ok(match operator {
                Operator::Add => self.op(Arithmetic::<{ Operator::Add as usize }>(operands, pos)),
                Operator::Sub => self.op(Arithmetic::<{ Operator::Sub as usize }>(operands, pos)),
                Operator::Mul => self.op(Arithmetic::<{ Operator::Mul as usize }>(operands, pos)),
                Operator::Div => self.op(Arithmetic::<{ Operator::Div as usize }>(operands, pos)),
                Operator::Less => self.op(Arithmetic::<{ Operator::Less as usize }>(operands, pos)),
            });
        }
        let mut next = self.program.after(id + 1);
        let mut left = self.program.children(id).count() - 1;
        let mut result = match self.known_builtin(id + 1).filter(|builtin| builtin.arity() <= left)
        {
            Some(builtin) => {
                left -= builtin.arity();
                let next = &mut next;
                match (builtin.arity(), builtin.forcing.len()) {
                    _ if std::ptr::eq(builtin, &ADD_ERROR_CONTEXT) => {
                        let [context, value] = self.take(next);
                        let (context, value) = (self.lazy(context)?, self.strict(value)?);
                        self.op(InContext { context, value, pos })
                    }
                    (1, 0) => self.call_builtin::<1, 0>(builtin, next, pos)?,
                    (1, _) => self.call_builtin::<1, 1>(builtin, next, pos)?,
                    (2, 0) => self.call_builtin::<2, 0>(builtin, next, pos)?,
                    (2, 1) => self.call_builtin::<2, 1>(builtin, next, pos)?,
                    (2, _) => self.call_builtin::<2, 2>(builtin, next, pos)?,
                    (3, 0) => self.call_builtin::<3, 0>(builtin, next, pos)?,
                    (3, 1) => self.call_builtin::<3, 1>(builtin, next, pos)?,
                    (3, _) => self.call_builtin::<3, 2>(builtin, next, pos)?,
                    _ => self.call_builtin::<4, 0>(builtin, next, pos)?,
                }
            }
            None => self.strict(id + 1)?,
        };
        while left > 0 {
            result = match left {
                1 => self.call_with::<1>(result, &mut next, pos)?,
                2 => self.call_with::<2>(result, &mut next, pos)?,
                3 => self.call_with::<3>(result, &mut next, pos)?,
                4 => self.call_with::<4>(result, &mut next, pos)?,
                _ => {
                    let call = self.call_with::<4>(result, &mut next, pos)?;
                    self.checking_stack(call)
                }
            };
            left = left.saturating_sub(4);
        }
        Ok(result)
    }

    /// The operator and operands of a call like `__sub a b`.
    pub(super) fn as_arithmetic(&self, id: NodeId) -> Option<(Operator, [NodeId; 2])> {
        let operator = Operator::of(self.known_builtin(id + 1)?)?;
        let mut arguments = self.program.children(id).skip(1);
        let operands = [arguments.next()?, arguments.next()?];
        arguments.next().is_none().then_some((operator, operands))
    }

    fn known_builtin(&self, id: NodeId) -> Option<&'static Builtin> {
        let value =
            self.constant_use(id).or_else(|| self.constant(id)).or_else(|| self.known_value(id));
        let View::Function(function) = value?.view() else { return None };
        function.as_builtin()
    }

    fn take<const N: usize>(&self, next: &mut NodeId) -> [NodeId; N] {
        std::array::from_fn(|_| std::mem::replace(next, self.program.after(*next)))
    }

    fn call_with<const N: usize>(
        &mut self,
        function: Operand,
        next: &mut NodeId,
        pos: Pos,
    ) -> Result<Operand> {
        let mut arguments = [Lazy::Constant(Value::NULL); N];
        for (argument, id) in arguments.iter_mut().zip(self.take::<N>(next)) {
            *argument = self.lazy(id)?;
        }
        Ok(self.op(Call { function, arguments, pos }))
    }

    fn call_builtin<const N: usize, const FORCED: usize>(
        &mut self,
        builtin: &'static Builtin,
        next: &mut NodeId,
        pos: Pos,
    ) -> Result<Operand> {
        let (ids, forcing) = (self.take::<N>(next), &builtin.forcing[..FORCED]);
        let others = (0..N).filter(|&place| forcing.iter().all(|forced| forced.0 != place));
        let order = forcing.iter().map(|forced| forced.0).chain(others);
        let (mut places, mut lazy) = ([0; N], [Lazy::Constant(Value::NULL); N]);
        let mut forced = [Operand::Constant(Value::NULL); FORCED];
        for (index, place) in order.enumerate() {
            places[index] = place as u8;
            match forced.get_mut(index) {
                Some(forced) => *forced = self.strict(ids[place])?,
                None => lazy[index] = self.lazy(ids[place])?,
            }
        }
        Ok(self.op(CallBuiltin { builtin, places, forced, lazy, pos }))
    }
}
