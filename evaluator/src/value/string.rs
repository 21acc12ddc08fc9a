//! Strings and paths.

use std::ffi::OsStr;
use std::ops::Deref;
use std::os::unix::ffi::OsStrExt;

use bstr::ByteSlice;

use super::{Context, ContextBuilder, Tag, Value};
use crate::heap::object::{Kind, Object};
use crate::heap::{Arena, exhausted};
use crate::{Evaluator, Symbol};

/// A string: bytes, and the store paths that they depend on.
///
/// # What the caller must uphold
///
/// The rules of [`Value`] hold for it, and for the bytes that it lends: they lie in the heap, so
/// copy those that are to outlast the string or go to another thread.
#[derive(Clone, Copy)]
pub struct Str(pub(super) Object);

const SYMBOL_MASK: usize = 0xff_ffff;

fn text_header(kind: Kind, len: usize) -> usize {
    let len = u32::try_from(len).unwrap_or_else(|_| exhausted());
    kind as usize | (len as usize) << 32
}

impl Str {
    /// The object as a string, if it is one.
    pub(crate) fn of(object: Object) -> Option<Self> {
        matches!(object.kind(), Kind::String | Kind::StringWithContext).then_some(Self(object))
    }

    #[inline(always)]
    pub(crate) fn object(self) -> Object {
        self.0
    }

    /// A string that lasts as long as the arena.
    pub(crate) fn constant(arena: &Arena, bytes: &[u8]) -> Self {
        Self::lasting(arena, Kind::String, bytes)
    }

    fn lasting(arena: &Arena, kind: Kind, bytes: &[u8]) -> Self {
        // SAFETY: a string without context and a path are a header and their bytes.
        unsafe {
            let string =
                Self(arena.object(1 + bytes.len().div_ceil(8), text_header(kind, bytes.len())));
            string.write(0, bytes);
            string
        }
    }

    #[inline(always)]
    fn start(self) -> *mut u8 {
        self.0.place(1 + (self.0.header() & 1))
    }

    /// Fills in some bytes.
    ///
    /// # Safety
    ///
    /// The string is new, so that nothing borrows it, and they fit.
    #[inline(always)]
    unsafe fn write(self, offset: usize, bytes: &[u8]) {
        debug_assert!(offset + bytes.len() <= self.len());
        // SAFETY: the caller vouches for the room.
        unsafe { self.start().add(offset).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) }
    }

    /// What it depends on.
    #[inline(always)]
    pub fn context(self) -> Context {
        // SAFETY: the odd kind holds a context.
        if self.0.header() & 1 == 0 { Context::EMPTY } else { Context(unsafe { self.0.field(1) }) }
    }

    /// The bytes, for the operating system.
    pub fn as_os_str(&self) -> &OsStr {
        OsStr::from_bytes(self)
    }

    #[inline(always)]
    pub(crate) fn cached_symbol(self) -> Option<Symbol> {
        (self.0.header() >> 8 & SYMBOL_MASK).checked_sub(1).map(|index| Symbol(index as u32))
    }

    #[inline]
    pub(crate) fn cache_symbol(self, symbol: Symbol) {
        if (symbol.0 as usize) < SYMBOL_MASK {
            // SAFETY: these bits of a string's header are for its symbol.
            unsafe { self.0.set_header(self.0.header() | (symbol.0 as usize + 1) << 8) };
        }
    }

    pub(crate) fn forget_symbol(self) {
        // SAFETY: as for `cache_symbol`.
        unsafe { self.0.set_header(self.0.header() & !(SYMBOL_MASK << 8)) };
    }
}

impl Deref for Str {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: the header holds the length, the bytes never change, and a pointer to them on
        // the stack keeps them alive.
        unsafe { std::slice::from_raw_parts(self.start(), self.0.header() >> 32) }
    }
}

impl AsRef<[u8]> for Str {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl std::fmt::Display for Str {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.as_bstr().fmt(f)
    }
}

impl From<Str> for Value {
    #[inline(always)]
    fn from(string: Str) -> Self {
        // SAFETY: it is a string.
        unsafe { Self::tagged(string.0, Tag::String) }
    }
}

/// A path: absolute, and with no `.`, `..` or doubled slash. The rules of [`Str`] hold for it.
#[derive(Clone, Copy)]
pub struct Path(pub(super) Str);

impl Path {
    pub(crate) fn constant(arena: &Arena, bytes: &[u8]) -> Self {
        Self(Str::lasting(arena, Kind::Path, bytes))
    }

    /// Resolves `.` and `..` in `text`, which counts from the root, without asking the file system.
    pub fn normalize(text: &[u8]) -> Vec<u8> {
        let mut out = Vec::with_capacity(text.len() + 1);
        for part in text.split(|&byte| byte == b'/') {
            match part {
                b"" | b"." => {}
                b".." => out.truncate(out.rfind_byte(b'/').unwrap_or(0)),
                _ => {
                    out.push(b'/');
                    out.extend_from_slice(part);
                }
            }
        }
        if out.is_empty() {
            out.push(b'/');
        }
        out
    }

    /// The same path, for the operating system.
    pub fn as_std(&self) -> &std::path::Path {
        self.0.as_os_str().as_ref()
    }
}

impl Deref for Path {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl std::fmt::Display for Path {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl From<Path> for Value {
    fn from(path: Path) -> Self {
        // SAFETY: a path is boxed.
        unsafe { Self::tagged(path.0.0, Tag::Boxed) }
    }
}

/// A string in the making. Keep it in a local variable, where the collector sees its context.
#[derive(Default)]
pub struct StringBuilder {
    /// The text so far.
    pub bytes: Vec<u8>,
    /// What the text depends on.
    pub context: ContextBuilder,
}

impl StringBuilder {
    /// Appends a string and takes on its context.
    #[inline]
    pub fn push(&mut self, string: Str) {
        self.bytes.extend_from_slice(&string);
        self.context.add(string.context());
    }

    /// The string.
    pub fn finish(self, ev: &Evaluator) -> Str {
        ev.string_with(&self.bytes, self.context.finish(ev))
    }
}

impl Evaluator {
    /// Room for a string.
    ///
    /// # Safety
    ///
    /// The caller [writes](Str::write) every byte before the string is read.
    #[inline(always)]
    unsafe fn blank_string(&self, len: usize, context: Context) -> Str {
        let words = 1 + len.div_ceil(8);
        // SAFETY: there is room for the context, if any, and the bytes, which the caller writes.
        unsafe {
            if context.is_empty() {
                return Str(self.heap.allocate(words, text_header(Kind::String, len)));
            }
            let object = self.heap.allocate(words + 1, text_header(Kind::StringWithContext, len));
            object.set_field(1, context.0);
            Str(object)
        }
    }

    /// A string without context.
    #[inline]
    pub fn string(&self, bytes: impl AsRef<[u8]>) -> Value {
        self.string_with(bytes.as_ref(), Context::EMPTY).into()
    }

    /// A string that depends on `context`.
    pub fn string_with(&self, bytes: &[u8], context: Context) -> Str {
        // SAFETY: all its bytes are written at once.
        unsafe {
            let string = self.blank_string(bytes.len(), context);
            string.write(0, bytes);
            string
        }
    }

    /// Joins `parts`, which are forced strings, with `separator` between them.
    pub fn join_strings(&self, parts: &[Value], separator: Option<Str>) -> Str {
        let strings = || parts.iter().filter_map(|part| part.as_string());
        let (mut len, mut context) = (0, ContextBuilder::default());
        for string in strings() {
            len += string.len();
            context.add(string.context());
        }
        let gap = separator.as_deref().unwrap_or_default();
        len += gap.len() * parts.len().saturating_sub(1);
        context.add(separator.map_or(Context::EMPTY, Str::context));
        let context = context.finish(self);
        if let Some(whole) =
            strings().find(|part| part.len() == len && part.context().0.is(context.0))
        {
            return whole;
        }
        // SAFETY: it is returned only if all `len` bytes have been written.
        let (joined, mut offset) = (unsafe { self.blank_string(len, context) }, 0);
        for (index, string) in strings().enumerate() {
            if index > 0 && !gap.is_empty() {
                // SAFETY: `len` counts each gap.
                unsafe { joined.write(offset, gap) };
                offset += gap.len();
            }
            // SAFETY: `len` counts each part.
            unsafe { joined.write(offset, &string) };
            offset += string.len();
        }
        assert_eq!(offset, len, "every part is a string");
        joined
    }

    /// The path that `text` names, counting from the root.
    pub fn path(&self, text: impl AsRef<[u8]>) -> Path {
        let text = Path::normalize(text.as_ref());
        // SAFETY: a path is a header and its bytes.
        unsafe {
            let object =
                self.heap.allocate(1 + text.len().div_ceil(8), text_header(Kind::Path, text.len()));
            Str(object).write(0, &text);
            Path(Str(object))
        }
    }
}
