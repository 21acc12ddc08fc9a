//! Values: one word each, with the type in the lowest three bits.
#![expect(unsafe_code)]

mod attrs;
mod cell;
mod context;
mod copy;
mod external;
mod function;
mod list;
mod shape;
mod slice;
mod string;
mod update;

use std::marker::PhantomData;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

pub(crate) use attrs::Flat;
pub use attrs::{Attr, Attrs, AttrsBuilder};
pub use context::{Context, ContextBuilder, Dependency};
pub(crate) use external::take_foreign;
pub use external::{External, Foreign, Record, RecordType};
pub(crate) use function::Native;
pub use function::{Builtin, Formal, Function, Lambda};
pub use list::List;
pub(crate) use shape::{Shape, Shapes};
pub use string::{Path, Str, StringBuilder};

use crate::Evaluator;
use crate::heap::object::{Kind, Object, RUNNING, header};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tag {
    /// The other 61 bits are the number.
    Int,
    Thunk,
    Attrs,
    List,
    String,
    Function,
    /// The header tells what it is.
    Boxed,
    /// `null`, `true` or `false`.
    Constant,
}

/// A Nix value, or a thunk that will yield one.
///
/// # What the caller must uphold
///
/// A value points into a garbage-collected heap. The compiler checks none of these rules, and to
/// break one is undefined behaviour. They hold for all that contains a value too: a [`View`], a
/// [`Str`], a [`Path`], a [`List`], an [`Attrs`], an [`Attr`], a [`Function`], a [`Context`], an
/// [`External`], a [`Record`], and whatever is borrowed from one.
///
/// - The collector finds values in local variables by itself. One that is kept anywhere else (a
///   `Vec`, a `Box`, a closure that is boxed, a static) across a force or a call must also be in a
///   [`Root`](crate::Root) or a [`RootVec`](crate::RootVec).
/// - It is given only to the evaluator that made it.
/// - It is not used after that evaluator's [`run`](Evaluator::run) has returned.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Value(usize, PhantomData<*const ()>);

/// A value taken apart.
#[derive(Clone, Copy)]
#[expect(missing_docs, reason = "the variants are the language's types")]
pub enum View {
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    String(Str),
    Path(Path),
    List(List),
    Attrs(Attrs),
    Function(Function),
    External(External),
    /// It has not been forced.
    Thunk,
}

/// The type of a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the variants are the language's types")]
pub enum Type {
    Null,
    Bool,
    Int,
    Float,
    String,
    Path,
    List,
    Attrs,
    Function,
    External,
    Thunk,
}

impl Type {
    /// The type as messages name it: "an integer".
    pub fn describe(self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Bool => "a Boolean",
            Self::Int => "an integer",
            Self::Float => "a float",
            Self::String => "a string",
            Self::Path => "a path",
            Self::List => "a list",
            Self::Attrs => "a set",
            Self::Function => "a function",
            Self::External => "an external value",
            Self::Thunk => "a thunk",
        }
    }
}

impl Value {
    /// `null`.
    pub const NULL: Self = Self::constant(0);
    /// `false`.
    pub const FALSE: Self = Self::constant(2);
    /// `true`.
    pub const TRUE: Self = Self::constant(3);

    const fn constant(number: usize) -> Self {
        Self(number << 3 | Tag::Constant as usize, PhantomData)
    }

    /// The small integer whose eightfold is `word`, rounded down.
    #[inline(always)]
    pub(crate) fn from_eightfold(word: usize) -> Self {
        Self(word & !7, PhantomData)
    }

    /// Reads a field, where the marker may at any moment put a thunk's result in its place.
    ///
    /// # Safety
    ///
    /// A live value lies there.
    #[inline(always)]
    pub(crate) unsafe fn load(place: *const Self) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { AtomicUsize::from_ptr(place as *mut usize) }.load(Relaxed), PhantomData)
    }

    #[inline(always)]
    pub(crate) fn word(self) -> usize {
        self.0
    }

    /// The value that points at an object.
    ///
    /// # Safety
    ///
    /// `tag` is the one for the object's kind.
    #[inline(always)]
    pub(crate) unsafe fn tagged(object: Object, tag: Tag) -> Self {
        Self(object.address() + tag as usize, PhantomData)
    }

    #[inline(always)]
    fn has(self, tag: Tag) -> bool {
        self.0 & 7 == tag as usize
    }

    /// Where its object lies, if it has one.
    #[inline(always)]
    pub(crate) fn address(self) -> usize {
        self.0 & !7
    }

    /// What it points at.
    ///
    /// # Safety
    ///
    /// It is not a small integer, a Boolean or `null`.
    #[inline(always)]
    pub(crate) unsafe fn object(self) -> Object {
        // SAFETY: any other value points at an object.
        unsafe { Object::at(self.address()) }
    }

    #[inline(always)]
    pub(crate) fn object_if(self, tag: Tag) -> Option<Object> {
        assert!(!matches!(tag, Tag::Int | Tag::Constant));
        // SAFETY: a value with any other tag points at an object.
        self.has(tag).then(|| unsafe { Object::at(self.0 - tag as usize) })
    }

    #[inline(always)]
    fn boxed(self, kind: Kind) -> Option<Object> {
        self.object_if(Tag::Boxed).filter(|object| object.kind() == kind)
    }

    #[inline(always)]
    pub(crate) fn small_int(int: i64) -> Option<Self> {
        int.checked_mul(8).map(|word| Self(word as usize, PhantomData))
    }

    #[inline(always)]
    pub(crate) fn is_small_int(self) -> bool {
        self.has(Tag::Int)
    }

    /// Whether the two are the very same value or thunk, not merely equal.
    #[inline(always)]
    pub fn is(self, other: Self) -> bool {
        self.0 == other.0
    }

    /// A number that no other live value or thunk has.
    pub fn identity(self) -> usize {
        self.0
    }

    #[inline(always)]
    pub(crate) fn is_thunk(self) -> bool {
        self.has(Tag::Thunk)
    }

    pub(crate) fn is_being_forced(self) -> bool {
        self.object_if(Tag::Thunk).is_some_and(|thunk| thunk.flags() & RUNNING != 0)
    }

    /// Whether a forced value is a set, a list or a function.
    #[inline(always)]
    pub(crate) fn has_identity(self) -> bool {
        const TAGS: u8 = 1 << Tag::Attrs as u8 | 1 << Tag::List as u8 | 1 << Tag::Function as u8;
        TAGS >> (self.0 & 7) & 1 != 0
    }

    /// What forcing would give, if that takes no evaluation.
    #[inline(always)]
    pub fn peek(self) -> Option<Self> {
        match self.object_if(Tag::Thunk) {
            // SAFETY: a `Done` holds its result.
            Some(thunk) => (thunk.kind() == Kind::Done).then(|| unsafe { thunk.field(1) }),
            None => Some(self),
        }
    }

    /// Takes a forced value apart.
    #[inline(always)]
    pub fn view(self) -> View {
        // SAFETY: it is called only for the tags that point at an object.
        let object = || unsafe { self.object() };
        // SAFETY: it is called only for the two kinds of number, which hold their bits.
        let bits = || unsafe { object().word(1) };
        // SAFETY: `Tag` has a variant for each of the eight numbers.
        match unsafe { std::mem::transmute::<u8, Tag>(self.0 as u8 & 7) } {
            Tag::Int => View::Int(self.0 as i64 >> 3),
            Tag::Thunk => View::Thunk,
            Tag::Attrs => View::Attrs(Attrs(object())),
            Tag::List => View::List(List(object())),
            Tag::String => View::String(Str(object())),
            Tag::Function => View::Function(Function(object())),
            Tag::Constant => self.as_bool().map_or(View::Null, View::Bool),
            Tag::Boxed => match object().kind() {
                Kind::Float => View::Float(f64::from_bits(bits() as u64)),
                Kind::BigInt => View::Int(bits() as i64),
                Kind::Path => View::Path(Path(Str(object()))),
                _ => View::External(External(object())),
            },
        }
    }

    /// The type of a forced value.
    #[inline(always)]
    pub fn type_of(self) -> Type {
        match self.view() {
            View::Null => Type::Null,
            View::Bool(_) => Type::Bool,
            View::Int(_) => Type::Int,
            View::Float(_) => Type::Float,
            View::String(_) => Type::String,
            View::Path(_) => Type::Path,
            View::List(_) => Type::List,
            View::Attrs(_) => Type::Attrs,
            View::Function(_) => Type::Function,
            View::External(_) => Type::External,
            View::Thunk => Type::Thunk,
        }
    }

    /// The type of a forced value, as messages name it.
    pub fn describe(self) -> String {
        match self.view() {
            View::External(external) => external.describe(),
            View::String(string) if !string.context().is_empty() => "a string with context".into(),
            View::Function(function) => function.describe(),
            _ => self.type_of().describe().into(),
        }
    }

    /// Whether a forced value is `null`.
    #[inline(always)]
    pub fn is_null(self) -> bool {
        self.is(Self::NULL)
    }

    #[inline(always)]
    pub(crate) fn is_function(self) -> bool {
        self.has(Tag::Function)
    }

    /// A forced value as a Boolean.
    #[inline(always)]
    pub fn as_bool(self) -> Option<bool> {
        (self.0 | 8 == Self::TRUE.0).then_some(self.is(Self::TRUE))
    }

    /// A forced value as an integer.
    #[inline(always)]
    pub fn as_int(self) -> Option<i64> {
        if self.is_small_int() {
            return Some(self.0 as i64 >> 3);
        }
        // SAFETY: a `BigInt` holds its bits.
        self.boxed(Kind::BigInt).map(|object| unsafe { object.word(1) } as i64)
    }

    /// A forced integer or float as a float.
    pub fn as_number(self) -> Option<f64> {
        match self.view() {
            View::Int(int) => Some(int as f64),
            View::Float(float) => Some(float),
            _ => None,
        }
    }

    /// A forced value as a string.
    #[inline(always)]
    pub fn as_string(self) -> Option<Str> {
        self.object_if(Tag::String).map(Str)
    }

    /// A forced value as a path.
    #[inline]
    pub fn as_path(self) -> Option<Path> {
        self.boxed(Kind::Path).map(|object| Path(Str(object)))
    }

    /// A forced value as a list.
    #[inline(always)]
    pub fn as_list(self) -> Option<List> {
        self.object_if(Tag::List).map(List)
    }

    /// A forced value as a set.
    #[inline(always)]
    pub fn as_attrs(self) -> Option<Attrs> {
        self.object_if(Tag::Attrs).map(Attrs)
    }

    /// A forced value as a function.
    #[inline(always)]
    pub(crate) fn as_function(self) -> Option<Function> {
        self.object_if(Tag::Function).map(Function)
    }

    /// A forced value as a record.
    #[inline(always)]
    pub fn as_record(self) -> Option<Record> {
        self.boxed(Kind::Record).map(Record)
    }

    /// A forced value as the Rust value that it wraps.
    pub fn as_foreign<T: Foreign>(&self) -> Option<&T> {
        // SAFETY: it is a `Foreign`, which this value keeps alive.
        let foreign: &dyn std::any::Any = unsafe { external::foreign(self.boxed(Kind::Foreign)?) };
        foreign.downcast_ref()
    }
}

impl From<bool> for Value {
    #[inline(always)]
    fn from(bool: bool) -> Self {
        Self::constant(2 | usize::from(bool))
    }
}

impl From<i32> for Value {
    #[inline(always)]
    fn from(int: i32) -> Self {
        Self::from_eightfold((i64::from(int) << 3) as usize)
    }
}

impl std::fmt::Debug for Value {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.type_of().describe())
    }
}

impl Evaluator {
    /// An integer.
    #[inline(always)]
    pub fn int(&self, int: i64) -> Value {
        Value::small_int(int).unwrap_or_else(|| self.number(Kind::BigInt, int as u64))
    }

    /// A float.
    pub fn float(&self, float: f64) -> Value {
        self.number(Kind::Float, float.to_bits())
    }

    /// `kind` is `Float` or `BigInt`.
    #[inline(never)]
    fn number(&self, kind: Kind, bits: u64) -> Value {
        // SAFETY: the object is a new number, which takes two words.
        unsafe { filled_number(self.heap.allocate(2, number_header(kind)), bits) }
    }

    /// A boxed number that lasts as long as the evaluator.
    pub(crate) fn constant_number(&self, kind: Kind, bits: u64) -> Value {
        // SAFETY: as for `number`.
        unsafe { filled_number(self.arena.object(2, number_header(kind)), bits) }
    }
}

#[inline(always)]
fn number_header(kind: Kind) -> usize {
    assert!(matches!(kind, Kind::Float | Kind::BigInt));
    header(kind, 0, 0)
}

/// Gives a number its bits.
///
/// # Safety
///
/// The object is a new `Float` or `BigInt`.
unsafe fn filled_number(object: Object, bits: u64) -> Value {
    // SAFETY: both kinds are boxed, and hold their bits in this word.
    unsafe {
        object.set_word(1, bits as usize);
        Value::tagged(object, Tag::Boxed)
    }
}
