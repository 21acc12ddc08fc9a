//! The layout of what lies in the heap: a header word, then fields.
//!
//! A header is a [`Kind`] in the lowest byte, flags in the next, and a payload in the upper 48 bits.
//! The accessors check nothing. Only the typed wrappers in [`crate::value`] and the collector use
//! them, and those know the kind from a value's tag or from the header.

use std::ops::Range;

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

/// On a thunk: it has survived a collection, so its update must be remembered.
pub(crate) const OLD: u8 = 1;
/// On a thunk: it is being forced.
pub(crate) const RUNNING: u8 = 2;
/// On a list, a set or a function: it is in no [cell](crate::cell) yet.
pub(crate) const FRESH: u8 = 4;
/// On a `Done`: its result was [`FRESH`], so the two are one cell.
pub(crate) const OWNER: u8 = 8;

pub(crate) const fn header(kind: Kind, flags: u8, payload: usize) -> usize {
    kind as usize | (flags as usize) << 8 | payload << 16
}

/// The address of an object: in the heap, in the arena or in a static.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Object(*mut usize);

impl Object {
    #[inline(always)]
    pub fn at(address: usize) -> Self {
        Self(address as *mut usize)
    }

    #[inline(always)]
    pub fn address(self) -> usize {
        self.0 as usize
    }

    #[inline(always)]
    pub fn place<T>(self, word: usize) -> *mut T {
        self.0.wrapping_add(word).cast()
    }

    /// Asks the processor to fetch it, since it will soon be read.
    #[inline(always)]
    pub fn prefetch(self) {
        // SAFETY: a prefetch has no effect but on speed, whatever the address.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(self.0.cast());
        }
    }

    #[inline(always)]
    pub fn word(self, index: usize) -> usize {
        // SAFETY: the object is alive and its kind has this word.
        unsafe { *self.place(index) }
    }

    #[inline(always)]
    pub fn set_word(self, index: usize, word: usize) {
        // SAFETY: as for `word`; and no reference to a header or a field is ever handed out.
        unsafe { *self.place(index) = word }
    }

    #[inline(always)]
    pub fn field(self, index: usize) -> Value {
        Value::from_word(self.word(index))
    }

    #[inline(always)]
    pub fn set_field(self, index: usize, value: Value) {
        self.set_word(index, value.word());
    }

    #[inline(always)]
    pub fn kind(self) -> Kind {
        // SAFETY: every header was made by `header` from a `Kind`.
        unsafe { std::mem::transmute(self.word(0) as u8) }
    }

    #[inline(always)]
    pub fn flags(self) -> u8 {
        (self.word(0) >> 8) as u8
    }

    #[inline(always)]
    pub fn set_flag(self, flag: u8, on: bool) {
        let bit = usize::from(flag) << 8;
        self.set_word(0, if on { self.word(0) | bit } else { self.word(0) & !bit });
    }

    #[inline(always)]
    pub fn payload(self) -> usize {
        self.word(0) >> 16
    }

    /// The code of a `Thunk` or a `Closure`.
    #[inline(always)]
    pub fn body(self) -> &'static Body {
        // SAFETY: for these kinds the payload is a body in the arena, which outlives the heap.
        unsafe { &*(self.payload() as *const Body) }
    }

    /// The words that hold values.
    #[inline(always)]
    pub fn fields(self) -> Range<usize> {
        let count = match self.kind() {
            Kind::Attrs => return 2..2 + self.payload(),
            Kind::StringWithContext | Kind::Done => 1,
            Kind::Layered => 2,
            Kind::List | Kind::Apply | Kind::Partial => self.payload(),
            Kind::Thunk | Kind::Closure => self.body().captures.len(),
            Kind::Record => self.flags().into(),
            _ => 0,
        };
        1..1 + count
    }
}
