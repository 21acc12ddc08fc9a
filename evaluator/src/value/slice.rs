//! `tail` and `++`, which share the items of a long list instead of copying them.
//!
//! Recursion down a list with `tail`, or up one with `++`, would otherwise take quadratic time and
//! memory. A *slice* is a list whose items lie in another object. A list that keeps growing moves
//! to a *buffer* with room to spare, and the first slice to grow at either end takes that room.
//! `tail` copies once half of the items are behind it, so that a walk lets go of what it has passed.

use super::{List, Tag, Value};
use crate::Evaluator;
use crate::heap::object::{FRESH, Kind, Object, header};

/// Shorter lists are always copied.
const LONG: usize = 24;
/// On a list: it was made by adding to a long one, and nothing has been added to it yet.
const GROWN: u8 = 2;
/// The first word of a buffer that may hold an item.
const FIRST: usize = 3;

impl List {
    /// The object that holds its items, and the word of that at which they start.
    fn place(self) -> (Object, usize) {
        let holder = match self.0.kind() {
            // SAFETY: the field of a slice is a list or a buffer.
            Kind::Slice => unsafe { self.0.field(1).object() },
            _ => self.0,
        };
        (holder, (self.start() as usize - holder.address()) / size_of::<Value>())
    }
}

/// Writes the items of `lists` into `holder`, from the word `start` on.
///
/// # Safety
///
/// They fit there, in words that no list has yet.
#[inline(always)]
unsafe fn write(holder: Object, mut start: usize, lists: &[Value]) {
    for item in lists.iter().filter_map(|list| list.as_list()).flat_map(List::iter) {
        // SAFETY: the caller's promise.
        unsafe { holder.set_field(start, item) };
        start += 1;
    }
}

fn total(lists: &[Value]) -> usize {
    lists.iter().filter_map(|list| list.as_list()).map(List::len).sum()
}

impl Evaluator {
    /// All but the first item of a list, unless it is empty.
    #[doc(hidden)]
    pub fn tail(&self, list: List) -> Option<Value> {
        let (len, (holder, start)) = (list.len().checked_sub(1)?, list.place());
        if len < LONG || len < holder.fields().len() / 2 {
            return Some(self.list_of(list.iter().skip(1)));
        }
        // SAFETY: these are items of the list.
        Some(unsafe { self.slice(holder, start + 1, len, list.0.flags() & GROWN) })
    }

    /// Joins `lists`, which are forced lists.
    pub fn concat_lists(&self, lists: &[Value]) -> Value {
        let (mut len, mut longest, mut at) = (0, List::empty(), 0);
        for (index, list) in lists.iter().enumerate() {
            let list = list.as_list().unwrap_or(List::empty());
            len += list.len();
            if list.len() > longest.len() {
                (longest, at) = (list, index);
            }
        }
        if longest.len() == len {
            return longest.into();
        }
        let grows = longest.len() >= LONG.max(len / 2);
        if grows && let Some(grown) = self.grow(longest, &lists[..at], &lists[at + 1..]) {
            return grown;
        }
        let flags = if grows { FRESH | GROWN } else { FRESH };
        // SAFETY: the lists have `len` items in all.
        unsafe {
            let joined = self.heap.allocate(1 + len, header(Kind::List, flags, len));
            write(joined, 1, lists);
            List(joined).into()
        }
    }

    /// A slice of `list` with more items around it, unless a plain copy will do as well.
    #[inline(never)]
    fn grow(&self, list: List, before: &[Value], after: &[Value]) -> Option<Value> {
        if list.0.flags() & GROWN == 0 {
            return None;
        }
        // SAFETY: it has the flag, which no static has.
        unsafe { list.0.set_flag(GROWN, false) };
        let (front, back, (mut buffer, mut start)) = (total(before), total(after), list.place());
        let (len, used, end) = (front + list.len() + back, buffer.fields(), start + list.len());
        // SAFETY: it is a buffer.
        let is_old = buffer.kind() == Kind::Buffer && unsafe { self.heap.is_old(buffer) };
        let fits = buffer.kind() == Kind::Buffer
            && !(is_old && self.heap.is_marking())
            && (front == 0 || start == used.start && FIRST + front <= start)
            && (back == 0 || end == used.end && end + back <= buffer.payload());
        // SAFETY: the words on both sides are free, since they fit or the buffer is new; its bounds
        // take in just what is written; and an old one is remembered.
        unsafe {
            if !fits {
                let room = |added| if added > 0 { len / 2 } else { len / 8 };
                let words = FIRST + room(front) + len + room(back);
                buffer = self.heap.allocate(words, header(Kind::Buffer, 0, words));
                start = FIRST + room(front) + front;
                write(buffer, start, &[list.into()]);
                buffer.set_word(1, start);
                buffer.set_word(2, start + list.len());
            } else {
                self.heap.write_barrier(buffer);
            }
            write(buffer, start - front, before);
            write(buffer, start + list.len(), after);
            buffer.set_word(1, buffer.word(1) - front);
            buffer.set_word(2, buffer.word(2) + back);
            Some(self.slice(buffer, start - front, len, GROWN))
        }
    }

    /// A list of `len` items from the word `start` of `holder` on.
    ///
    /// # Safety
    ///
    /// Those are fields of `holder`, which is a `List` or a `Buffer`.
    unsafe fn slice(&self, holder: Object, start: usize, len: usize, flags: u8) -> Value {
        // SAFETY: that is the layout of a slice. Only the collector reads the field as a value.
        unsafe {
            let slice = self.heap.allocate(3, header(Kind::Slice, FRESH | flags, len));
            slice.set_field(1, Value::tagged(holder, Tag::List));
            slice.set_word(2, holder.place::<Value>(start) as usize);
            List(slice).into()
        }
    }
}
