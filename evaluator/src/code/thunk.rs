//! Runs a thunk, and puts its result in its place.

use super::Frame;
use crate::heap::object::{Kind, OWNER, Object, RUNNING};
use crate::value::Tag;
use crate::{Error, Evaluator, Pos, Result, Value};

impl Evaluator {
    /// Evaluates a value as far as its outermost constructor.
    #[inline(always)]
    pub fn force(&self, value: Value) -> Result<Value> {
        match value.object_if(Tag::Thunk) {
            None => Ok(value),
            // SAFETY: a `Done` holds its result.
            Some(thunk) if thunk.kind() == Kind::Done => Ok(unsafe { thunk.field(1) }),
            // SAFETY: those are the other two kinds of thunk.
            Some(thunk) => unsafe { self.run_thunk(thunk) },
        }
    }

    /// Evaluates a thunk that has no result yet.
    ///
    /// # Safety
    ///
    /// It is a `Thunk` or an `Apply`.
    #[inline(never)]
    unsafe fn run_thunk(&self, thunk: Object) -> Result<Value> {
        if thunk.flags() & RUNNING != 0 {
            return Err(infinite_recursion(thunk));
        }
        self.safe_point()?;
        // SAFETY: it is a thunk.
        unsafe { thunk.set_flag(RUNNING, true) };
        let result = match thunk.kind() {
            // SAFETY: a thunk's body takes no arguments.
            Kind::Thunk => unsafe { thunk.body().code().run(self, Frame::new(thunk, &[])) },
            // SAFETY: it is the other kind.
            _ => unsafe { self.run_application(thunk) },
        };
        match result {
            // SAFETY: it is a thunk, and the barrier comes before the update.
            Ok(value) => unsafe {
                let ownership = if value.claim() { OWNER } else { 0 };
                self.heap.write_barrier(thunk);
                thunk.set_result(value, ownership);
            },
            // It will fail again if it is forced again, unless it was only interrupted.
            // SAFETY: it is still a thunk.
            Err(_) => unsafe { thunk.set_flag(RUNNING, false) },
        }
        result
    }

    /// Makes a call that was put off.
    ///
    /// # Safety
    ///
    /// `thunk` is an `Apply`.
    #[inline(never)]
    unsafe fn run_application(&self, thunk: Object) -> Result<Value> {
        // SAFETY: it holds the function and then its arguments, which the payload counts too.
        let field = |index: usize| unsafe { thunk.field(1 + index) };
        match thunk.payload() - 1 {
            1 => self.call(field(0), &[field(1)]),
            2 => self.call(field(0), &[field(1), field(2)]),
            count => self.call(field(0), &[field(1), field(2), field(3), field(count)][..count]),
        }
    }
}

#[cold]
#[inline(never)]
fn infinite_recursion(thunk: Object) -> Error {
    // SAFETY: this kind has a body.
    let pos = if thunk.kind() == Kind::Thunk { unsafe { thunk.body() }.pos() } else { Pos::NONE };
    Error::other("infinite recursion encountered").at(pos)
}
