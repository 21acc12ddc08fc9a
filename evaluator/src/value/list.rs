//! Lists. A long one may share its items with others; see [`slice`](super::slice).

use super::{Tag, Value};
use crate::Evaluator;
use crate::heap::object::{FRESH, Kind, Object, header};

/// A list, whose items may be thunks. The rules of [`Value`] hold for it.
#[derive(Clone, Copy)]
pub struct List(pub(super) Object);

static EMPTY: usize = header(Kind::List, 0, 0);

impl List {
    /// `[ ]`.
    #[inline(always)]
    pub fn empty() -> Self {
        // SAFETY: the static is laid out as a list with no items.
        Self(unsafe { Object::at(&raw const EMPTY as usize) })
    }

    /// The number of items.
    #[inline(always)]
    pub fn len(self) -> usize {
        self.0.payload()
    }

    /// Whether there are no items.
    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// Nix copies a list this short along with its value, so the copy counts as another list.
    pub(crate) fn is_short(self) -> bool {
        self.len() <= 2
    }

    /// Where its items lie. The address keeps them alive as a value would.
    #[inline(always)]
    pub(super) fn start(self) -> *const Value {
        // SAFETY: a slice has this word.
        if self.0.kind() == Kind::Slice { unsafe { self.0.word(2) as _ } } else { self.0.place(1) }
    }

    /// The item at `index`.
    #[inline(always)]
    pub fn get(self, index: usize) -> Option<Value> {
        // SAFETY: the index is less than the length.
        (index < self.len()).then(|| unsafe { Value::load(self.start().add(index)) })
    }

    /// The items.
    #[inline(always)]
    pub fn iter(self) -> impl DoubleEndedIterator<Item = Value> + ExactSizeIterator + Clone {
        // The header is read for each item, so that the collector sees the list while one is forced.
        // SAFETY: each index is less than the length.
        (0..self.len()).map(move |index| unsafe { Value::load(self.start().add(index)) })
    }
}

impl From<List> for Value {
    #[inline(always)]
    fn from(list: List) -> Self {
        // SAFETY: it is a list.
        unsafe { Self::tagged(list.0, Tag::List) }
    }
}

impl Evaluator {
    /// A list of `items`.
    #[inline]
    pub fn list(&self, items: &[Value]) -> Value {
        self.list_with(items.len(), |index| items[index])
    }

    /// A list whose items `item` makes from their indices.
    #[inline(always)]
    pub fn list_with(&self, len: usize, mut item: impl FnMut(usize) -> Value) -> Value {
        if len == 0 {
            return List::empty().into();
        }
        // SAFETY: each item is written, and the collector is kept away until then.
        unsafe {
            let list = self.heap.allocate(len.saturating_add(1), header(Kind::List, FRESH, len));
            self.heap.filling(|| (0..len).for_each(|index| list.set_field(1 + index, item(index))));
            List(list).into()
        }
    }

    /// A list of what an iterator yields.
    #[inline(always)]
    pub fn list_of(
        &self,
        items: impl IntoIterator<Item = Value, IntoIter: ExactSizeIterator>,
    ) -> Value {
        let mut items = items.into_iter();
        self.list_with(items.len(), |_| items.next().unwrap_or(Value::NULL))
    }
}
