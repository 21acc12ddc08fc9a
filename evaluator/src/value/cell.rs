//! Cells: the identity that Nix gives to each variable, item and attribute.
//!
//! Nix says that a cell equals itself without looking inside, so `[ f ] == [ f ]` holds while
//! `[ f ] == [ (id f) ]` does not. Here a cell is a thunk, or else the value itself. The first cell
//! that a new list, set or function lands in *owns* it: the two count as one, and the collector may
//! drop the thunk. Any other thunk with that result is another cell, and stays.

use super::Tag;
use crate::heap::object::{FRESH, Kind, OWNER, header};
use crate::{Evaluator, Value, View};

impl Value {
    /// Takes a forced value into a cell, and says whether that is its first.
    #[inline(always)]
    pub(crate) fn claim(self) -> bool {
        // SAFETY: a value with an identity points at an object.
        let is_fresh = self.has_identity() && unsafe { self.object() }.flags() & FRESH != 0;
        if is_fresh {
            // SAFETY: it has the flag, which no static has.
            unsafe { self.object().set_flag(FRESH, false) };
        }
        is_fresh
    }

    /// The same cell without its thunk, where no program could tell the difference.
    #[inline(always)]
    pub(crate) fn settled(self) -> Self {
        let Some(thunk) = self.object_if(Tag::Thunk).filter(|thunk| thunk.kind() == Kind::Done)
        else {
            return self;
        };
        // SAFETY: a `Done` holds its result.
        let result = unsafe { thunk.field(1) };
        if thunk.flags() & OWNER != 0 || result.is_plain() { result } else { self }
    }

    /// Whether a forced value equals itself with nothing more to evaluate, so that its cell does
    /// not matter.
    #[inline(always)]
    fn is_plain(self) -> bool {
        !self.has_identity()
            && match self.view() {
                View::Float(float) => !float.is_nan(),
                View::External(_) => false,
                _ => true,
            }
    }
}

impl Evaluator {
    /// A new cell that holds a forced value. A builtin uses it for a result that it passes on or
    /// keeps, where `==` must tell that from the cell which it came out of.
    #[doc(hidden)]
    #[inline]
    pub fn cell(&self, value: Value) -> Value {
        if value.claim() || value.is_plain() {
            return value;
        }
        // SAFETY: a `Done` is a thunk with one field.
        unsafe {
            let thunk = self.heap.allocate(2, header(Kind::Done, 0, 0));
            thunk.set_field(1, value);
            Value::tagged(thunk, Tag::Thunk)
        }
    }
}
