//! The layout of what lies in the heap: a header word, then fields.
//!
//! A header is a [`Kind`] in the lowest byte, flags in the next, and a payload in the upper 48 bits.
//! Making an [`Object`] is `unsafe`, so its header can be read safely. What follows the header
//! depends on the kind, which the typed wrappers in [`crate::value`] know and nothing here checks.

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, Release};

use super::poison;
use crate::Value;
use crate::code::Body;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Kind {
    /// The length is in the upper 32 bits and a cached symbol in the 24 below. Then the bytes.
    String = 0,
    /// The same, with the context before the bytes. The only odd kind that holds text.
    StringWithContext = 1,
    Path = 2,
    Float,
    /// An integer too large to be its own value.
    BigInt,
    /// The payload counts the dependencies that follow.
    Context,
    /// The payload counts the items that follow.
    List,
    /// The payload counts the items. The `List` or `Buffer` that has them, then the first's address.
    Slice,
    /// The payload counts its words. The next two say from which and up to which it holds items.
    Buffer,
    /// The payload counts the attributes. The address of their names, then their values.
    Attrs,
    /// The payload counts the attributes. Two `Attrs`, of which the second hides the first.
    Layered,
    /// The payload is a [`Body`], and its captures follow.
    Thunk,
    /// A call that is yet to be made. The payload counts the function and its arguments.
    Apply,
    /// A `Thunk` or an `Apply` that has run. Its result follows.
    Done,
    /// As `Thunk`.
    Closure,
    /// As `Apply`, but short of arguments.
    Partial,
    /// A static [`Builtin`](crate::Builtin).
    Builtin,
    /// The payload is a [`RecordType`](crate::RecordType). The flags count the fields.
    Record,
    /// A boxed [`Foreign`](crate::Foreign).
    Foreign,
}

impl Kind {
    /// What a profile calls it.
    pub fn describe(self) -> &'static str {
        match self {
            Self::String | Self::StringWithContext | Self::Path | Self::Context => "[strings]",
            Self::Float | Self::BigInt => "[numbers]",
            Self::List | Self::Slice | Self::Buffer => "[lists]",
            Self::Attrs | Self::Layered => "[sets]",
            Self::Thunk | Self::Apply | Self::Done => "[thunks]",
            Self::Closure | Self::Partial | Self::Builtin => "[functions]",
            Self::Record | Self::Foreign => "[external values]",
        }
    }

    /// Whether it ends in bytes or dependencies, which a loop may go over while it forces.
    #[inline(always)]
    pub(super) fn is_text(self) -> bool {
        matches!(self, Self::String | Self::StringWithContext | Self::Path | Self::Context)
    }

    #[inline(always)]
    pub(super) fn of(header: usize) -> Self {
        // SAFETY: the lowest byte of every header was made from a `Kind`.
        unsafe { std::mem::transmute(header as u8) }
    }
}

/// On an old thunk, closure or buffer: it has passed the [write barrier](super::Heap::write_barrier)
/// since the last collection began.
pub(crate) const REMEMBERED: u8 = 1;
/// On a thunk: it is being forced.
pub(crate) const RUNNING: u8 = 2;
/// On a list, a set or a function: it is in no [cell](crate::Evaluator::cell) yet.
pub(crate) const FRESH: u8 = 4;
/// On a `Done`: its result was [`FRESH`], so the two are one cell.
pub(crate) const OWNER: u8 = 8;

pub(crate) const fn header(kind: Kind, flags: u8, payload: usize) -> usize {
    kind as usize | (flags as usize) << 8 | payload << 16
}

pub(super) const fn flags(header: usize) -> u8 {
    (header >> 8) as u8
}

/// The code that a header names.
///
/// # Safety
///
/// It is that of a `Thunk` or a `Closure`.
#[inline(always)]
pub(crate) unsafe fn body(header: usize) -> &'static Body {
    // SAFETY: for these kinds the payload is a body in the arena, which outlives the heap.
    unsafe { &*(payload(header) as *const Body) }
}

pub(crate) const fn payload(header: usize) -> usize {
    header >> 16
}

/// The address of a live object: in the heap, in the arena or in a static.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Object(*mut usize);

impl Object {
    /// The object at `address`.
    ///
    /// # Safety
    ///
    /// One must begin there, and stay alive while the result is used.
    #[inline(always)]
    pub unsafe fn at(address: usize) -> Self {
        Self(address as *mut usize)
    }

    /// Begins an object by writing its header.
    ///
    /// # Safety
    ///
    /// `address` is free room for all that `header` describes, which the caller goes on to fill.
    #[inline(always)]
    pub(super) unsafe fn start(address: usize, header: usize) -> Self {
        let object = Self(address as *mut usize);
        // SAFETY: every object has room for a header.
        unsafe { object.set_word(0, header) };
        object
    }

    #[inline(always)]
    pub fn address(self) -> usize {
        self.0 as usize
    }

    #[inline(always)]
    pub fn place<T>(self, word: usize) -> *mut T {
        self.0.wrapping_add(word).cast()
    }

    /// Reads a word.
    ///
    /// # Safety
    ///
    /// The object's kind has this word, and it has been written.
    #[inline(always)]
    pub unsafe fn word(self, index: usize) -> usize {
        // SAFETY: the object is alive, and the caller vouches for the index.
        unsafe { *self.place(index) }
    }

    /// Writes a word of an object that is being built.
    ///
    /// # Safety
    ///
    /// The object is not a static and has room for this word, and `word` is what its kind has
    /// there.
    #[inline(always)]
    pub unsafe fn set_word(self, index: usize, word: usize) {
        // SAFETY: as for `word`; and no reference to a header or a field is ever handed out.
        unsafe { *self.place(index) = word }
    }

    /// Changes the header, which the marker may be reading.
    ///
    /// # Safety
    ///
    /// The object is not a static, and is already what `header` says: the marker may read the fields
    /// that it describes at once.
    #[inline(always)]
    pub unsafe fn set_header(self, header: usize) {
        if cfg!(debug_assertions) && Kind::of(header) != self.kind() {
            // SAFETY: the caller vouches for the header.
            unsafe { poison::check_object(self, header) };
        }
        // SAFETY: every object has one.
        unsafe { AtomicUsize::from_ptr(self.place(0)) }.store(header, Release);
    }

    /// Turns a thunk into a `Done` with this result and these further flags.
    ///
    /// # Safety
    ///
    /// The object is a `Thunk` or an `Apply` that has passed the write barrier.
    #[inline(always)]
    pub unsafe fn set_result(self, result: Value, flags: u8) {
        let flags = flags | self.flags() & REMEMBERED;
        // The result comes first. In a thunk without captures this word has never been written, and
        // the marker follows it as soon as the header says `Done`.
        // SAFETY: every thunk has room for one field.
        unsafe {
            self.set_field(1, result);
            self.set_header(header(Kind::Done, flags, 0));
        }
    }

    /// Reads a value.
    ///
    /// # Safety
    ///
    /// The index is among the [`fields`](Self::fields), and that one has been written.
    #[inline(always)]
    pub unsafe fn field(self, index: usize) -> Value {
        // SAFETY: the word is a value, which the object keeps alive.
        unsafe { Value::load(self.place(index)) }
    }

    /// Writes a value.
    ///
    /// # Safety
    ///
    /// The index is among the [`fields`](Self::fields). The object is being built, or has passed
    /// the [write barrier](super::Heap::write_barrier).
    #[inline(always)]
    pub unsafe fn set_field(self, index: usize, value: Value) {
        // SAFETY: the word is there, and is for a value.
        unsafe { AtomicUsize::from_ptr(self.place(index)) }.store(value.word(), Relaxed);
    }

    #[inline(always)]
    pub fn header(self) -> usize {
        // SAFETY: every object has one.
        unsafe { self.word(0) }
    }

    #[inline(always)]
    pub fn kind(self) -> Kind {
        Kind::of(self.header())
    }

    #[inline(always)]
    pub fn flags(self) -> u8 {
        flags(self.header())
    }

    /// Sets or clears a flag.
    ///
    /// # Safety
    ///
    /// The object is not a static, and its kind has this flag.
    #[inline(always)]
    pub unsafe fn set_flag(self, flag: u8, on: bool) {
        let bit = usize::from(flag) << 8;
        // SAFETY: the kind and the payload stay as they are.
        unsafe { self.set_header(if on { self.header() | bit } else { self.header() & !bit }) }
    }

    #[inline(always)]
    pub fn payload(self) -> usize {
        payload(self.header())
    }

    /// The code that it runs.
    ///
    /// # Safety
    ///
    /// It is a `Thunk` or a `Closure`.
    #[inline(always)]
    pub unsafe fn body(self) -> &'static Body {
        // SAFETY: the caller's promise.
        unsafe { body(self.header()) }
    }

    /// The words that hold values.
    #[inline(always)]
    pub fn fields(self) -> Range<usize> {
        // SAFETY: it is its header.
        unsafe { self.fields_by(self.header()) }
    }

    /// The same, by a header that was read earlier.
    ///
    /// # Safety
    ///
    /// It is or was this object's.
    #[inline(always)]
    pub(super) unsafe fn fields_by(self, header: usize) -> Range<usize> {
        let count = match Kind::of(header) {
            Kind::Attrs => return 2..2 + payload(header),
            // SAFETY: a buffer has these words.
            Kind::Buffer => return unsafe { self.word(1)..self.word(2) },
            Kind::StringWithContext | Kind::Done | Kind::Slice => 1,
            Kind::Layered => 2,
            Kind::List | Kind::Apply | Kind::Partial => payload(header),
            // SAFETY: these kinds have a body.
            Kind::Thunk | Kind::Closure => unsafe { body(header) }.captures.len(),
            Kind::Record => flags(header).into(),
            _ => 0,
        };
        1..1 + count
    }
}
