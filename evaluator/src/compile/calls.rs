//! Compiles calls, going straight to a builtin when it is known.

use super::Compiler;
use crate::arithmetic::Operator;
use crate::code::calls::{Call, CallBuiltin};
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
                match builtin.arity() {
                    1 => self.call_builtin::<1>(builtin, &mut next, pos)?,
                    2 => self.call_builtin::<2>(builtin, &mut next, pos)?,
                    3 => self.call_builtin::<3>(builtin, &mut next, pos)?,
                    _ => self.call_builtin::<4>(builtin, &mut next, pos)?,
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
        let value = self.constant_use(id).or_else(|| self.constant(id));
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

    fn call_builtin<const N: usize>(
        &mut self,
        builtin: &'static Builtin,
        next: &mut NodeId,
        pos: Pos,
    ) -> Result<Operand> {
        let (ids, forcing) = (self.take::<N>(next), builtin.forcing);
        let forced =
            self.ev.arena.try_slice(forcing.len(), |index| self.strict(ids[forcing[index].0]))?;
        let mut arguments = [Lazy::Constant(Value::NULL); N];
        for index in (0..N).filter(|&index| forcing.iter().all(|forced| forced.0 != index)) {
            arguments[index] = self.lazy(ids[index])?;
        }
        Ok(self.op(CallBuiltin { builtin, forced, arguments, pos }))
    }
}
