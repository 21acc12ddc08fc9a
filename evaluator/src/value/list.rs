//! Lists.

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

    /// The item at `index`.
    #[inline(always)]
    pub fn get(self, index: usize) -> Option<Value> {
        // SAFETY: the index is less than the length.
        (index < self.len()).then(|| unsafe { self.0.field(1 + index) })
    }

    /// The items.
    #[inline(always)]
    pub fn iter(self) -> impl DoubleEndedIterator<Item = Value> + ExactSizeIterator + Clone {
        // SAFETY: each index is less than the length.
        (0..self.len()).map(move |index| unsafe { self.0.field(1 + index) })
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

    /// Joins `lists`, which are forced lists.
    pub fn concat_lists(&self, lists: &[Value]) -> Value {
        let lists = || lists.iter().filter_map(|list| list.as_list());
        let len = lists().map(List::len).sum();
        if let Some(whole) = lists().chain([List::empty()]).find(|list| list.len() == len) {
            return whole.into();
        }
        // SAFETY: the lists have `len` items in all.
        unsafe {
            let (joined, mut next) =
                (self.heap.allocate(1 + len, header(Kind::List, FRESH, len)), 1);
            for item in lists().flat_map(List::iter) {
                joined.set_field(next, item);
                next += 1;
            }
            List(joined).into()
        }
    }
}
