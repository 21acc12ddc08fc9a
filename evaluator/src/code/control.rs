//! Code that chooses what to evaluate.

use bstr::BString;

use super::{Code, Frame, Op, Operand};
use crate::profile::Activity;
use crate::source::File;
use crate::syntax::program::NodeId;
use crate::unparse::unparse;
use crate::{Error, ErrorKind, Evaluator, Pos, Result, Value};

pub(crate) struct If {
    pub condition: Operand,
    pub then: Operand,
    pub otherwise: Operand,
    pub pos: Pos,
}

impl Op for If {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        if self.condition.eval_bool(ev, frame, self.pos)? {
            self.then.eval(ev, frame)
        } else {
            self.otherwise.eval(ev, frame)
        }
    }
}

pub(crate) struct Assert {
    pub condition: Operand,
    pub body: Operand,
    pub file: &'static File,
    pub node: NodeId,
    pub pos: Pos,
}

impl Op for Assert {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        if self.condition.eval_bool(ev, frame, self.pos)? {
            self.body.eval(ev, frame)
        } else {
            self.fail(ev)
        }
    }
}

impl Assert {
    #[cold]
    #[inline(never)]
    fn fail(&self, ev: &Evaluator) -> Result<Value> {
        let condition = BString::from(unparse(ev, self.file, self.node + 1)?);
        Err(Error::new(ErrorKind::Assertion, format!("assertion '{condition}' failed"))
            .at(self.pos))
    }
}

pub(crate) struct Not(pub Operand, pub Pos);

impl Op for Not {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        Ok((!self.0.eval_bool(ev, frame, self.1)?).into())
    }
}

/// `&&`, `||` and `->`: if the left is `DECISIVE`, the result is `RESULT`; else it is the right.
pub(crate) struct Logic<const DECISIVE: bool, const RESULT: bool>(pub [Operand; 2], pub Pos);

impl<const DECISIVE: bool, const RESULT: bool> Op for Logic<DECISIVE, RESULT> {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        let Self([left, right], pos) = self;
        if left.eval_bool(ev, frame, *pos)? == DECISIVE {
            return Ok(RESULT.into());
        }
        right.eval_bool(ev, frame, *pos).map(Value::from)
    }
}

/// Stands around each body while a profile is taken.
pub(crate) struct Profiled(pub Code, pub Activity);

impl Op for Profiled {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        ev.profiled(self.1, &|| self.0.run(ev, frame))
    }
}

/// Stands now and then in deeply nested code, which might otherwise outrun the stack's reserve.
pub(crate) struct CheckStack(pub Code);

impl Op for CheckStack {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        ev.check_stack()?;
        self.0.run(ev, frame)
    }
}
