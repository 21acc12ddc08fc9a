//! String contexts: sets of dependencies, shared between strings wherever they can be.

use super::{Str, Tag, Value};
use crate::Evaluator;
use crate::heap::object::{Kind, Object, header};

/// Something that a string depends on. Only the [`Host`](crate::Host) knows what the number means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Dependency(pub u32);

/// What a string depends on: nothing, one dependency as an integer, or an object with several.
#[derive(Clone, Copy)]
pub struct Context(pub(super) Value);

impl Context {
    /// No dependencies.
    pub const EMPTY: Self = Self(Value::NULL);

    /// The dependencies that lie in the object itself: a string's only one, or several.
    pub(crate) fn within(object: Object) -> Self {
        if object.kind() == Kind::Context {
            // SAFETY: a context is boxed.
            return Self(unsafe { Value::tagged(object, Tag::Boxed) });
        }
        Str::of(object).map(Str::context).filter(|it| it.0.is_small_int()).unwrap_or_default()
    }

    /// Whether there are none.
    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0.is_null()
    }

    /// The dependencies, in order of their numbers.
    #[inline]
    pub fn iter(self) -> impl ExactSizeIterator<Item = Dependency> {
        let several = self.0.object_if(Tag::Boxed);
        let len = several.map_or(usize::from(!self.is_empty()), |object| object.payload());
        (0..len).map(move |index| match several {
            // SAFETY: the object holds `len` dependencies.
            Some(object) => unsafe { *object.place::<Dependency>(1).add(index) },
            None => Dependency((self.0.word() >> 3) as u32),
        })
    }
}

impl Default for Context {
    fn default() -> Self {
        Self::EMPTY
    }
}

impl From<Dependency> for Context {
    fn from(dependency: Dependency) -> Self {
        Self(Value::from_eightfold((dependency.0 as usize) << 3))
    }
}

/// A union of contexts in the making. Keep it in a local variable.
#[derive(Default)]
pub struct ContextBuilder {
    /// The first context, which is the result if the others add nothing.
    first: Context,
    others: Vec<Dependency>,
}

impl ContextBuilder {
    /// Adds a context.
    #[inline]
    pub fn add(&mut self, context: Context) {
        if self.first.is_empty() {
            self.first = context;
        } else if !context.is_empty() && !context.0.is(self.first.0) {
            self.others.extend(context.iter());
        }
    }

    /// The union.
    #[inline]
    pub fn finish(self, ev: &Evaluator) -> Context {
        if self.others.is_empty() { self.first } else { self.merge(ev) }
    }

    fn merge(self, ev: &Evaluator) -> Context {
        let Self { first, others: mut all } = self;
        all.extend(first.iter());
        all.sort_unstable();
        all.dedup();
        if all.len() == first.iter().len() {
            return first;
        }
        // SAFETY: a context is boxed, and holds two dependencies in each word.
        unsafe {
            let object =
                ev.heap.allocate(1 + all.len().div_ceil(2), header(Kind::Context, 0, all.len()));
            object.place::<Dependency>(1).copy_from_nonoverlapping(all.as_ptr(), all.len());
            Context(Value::tagged(object, Tag::Boxed))
        }
    }
}
