//! Values: one word each, with the type in the lowest three bits.
#![expect(unsafe_code)]

mod attrs;
mod context;
mod external;
mod function;
mod list;
mod string;
mod update;

use std::marker::PhantomData;

pub use attrs::{Attr, Attrs, AttrsBuilder};
pub(crate) use attrs::{Flat, Shape};
pub use context::{Context, ContextBuilder, Dependency};
pub use external::{External, Foreign, Record, RecordType};
pub(crate) use external::{drop_foreign, take_foreign};
pub(crate) use function::Native;
pub use function::{Builtin, Formal, Function, Lambda};
pub use list::List;
pub use string::{Path, Str, StringBuilder};

use crate::Evaluator;
use crate::heap::object::{Kind, Object, header};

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
/// The collector finds values in local variables by itself. One that is kept anywhere else (a
/// `Vec`, a `Box`, a closure that is boxed) across a force or a call must also be in a
/// [`Root`](crate::Root) or a [`RootVec`](crate::RootVec). A value belongs to the evaluator that
/// made it.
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
    pub const NULL: Self = Self::from_word(Tag::Constant as usize);
    /// `false`.
    pub const FALSE: Self = Self::from_word(16 | Tag::Constant as usize);
    /// `true`.
    pub const TRUE: Self = Self::from_word(24 | Tag::Constant as usize);

    #[inline(always)]
    pub(crate) const fn from_word(word: usize) -> Self {
        Self(word, PhantomData)
    }

    #[inline(always)]
    pub(crate) fn word(self) -> usize {
        self.0
    }

    #[inline(always)]
    pub(crate) fn tagged(object: Object, tag: Tag) -> Self {
        Self::from_word(object.address() + tag as usize)
    }

    #[inline(always)]
    fn has(self, tag: Tag) -> bool {
        self.0 & 7 == tag as usize
    }

    #[inline(always)]
    pub(crate) fn object(self) -> Object {
        Object::at(self.0 & !7)
    }

    #[inline(always)]
    pub(crate) fn object_if(self, tag: Tag) -> Option<Object> {
        self.has(tag).then(|| Object::at(self.0 - tag as usize))
    }

    #[inline(always)]
    fn boxed(self, kind: Kind) -> Option<Object> {
        self.object_if(Tag::Boxed).filter(|object| object.kind() == kind)
    }

    #[inline(always)]
    pub(crate) fn small_int(int: i64) -> Option<Self> {
        int.checked_mul(8).map(|word| Self::from_word(word as usize))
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
            Some(thunk) => (thunk.kind() == Kind::Done).then(|| thunk.field(1)),
            None => Some(self),
        }
    }

    /// Takes a forced value apart.
    #[inline(always)]
    pub fn view(self) -> View {
        let object = self.object();
        // SAFETY: `Tag` has a variant for each of the eight numbers.
        match unsafe { std::mem::transmute::<u8, Tag>(self.0 as u8 & 7) } {
            Tag::Int => View::Int(self.0 as i64 >> 3),
            Tag::Thunk => View::Thunk,
            Tag::Attrs => View::Attrs(Attrs(object)),
            Tag::List => View::List(List(object)),
            Tag::String => View::String(Str(object)),
            Tag::Function => View::Function(Function(object)),
            Tag::Constant => self.as_bool().map_or(View::Null, View::Bool),
            Tag::Boxed => match object.kind() {
                Kind::Float => View::Float(f64::from_bits(object.word(1) as u64)),
                Kind::BigInt => View::Int(object.word(1) as i64),
                Kind::Path => View::Path(Path(Str(object))),
                _ => View::External(External(object)),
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
        self.boxed(Kind::BigInt).map(|object| object.word(1) as i64)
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

    /// A forced value as a record.
    #[inline(always)]
    pub fn as_record(self) -> Option<Record> {
        self.boxed(Kind::Record).map(Record)
    }

    /// A forced value as the Rust value that it wraps.
    pub fn as_foreign<T: Foreign>(&self) -> Option<&T> {
        let foreign: &dyn std::any::Any = external::foreign(self.boxed(Kind::Foreign)?);
        foreign.downcast_ref()
    }
}

impl From<bool> for Value {
    #[inline(always)]
    fn from(bool: bool) -> Self {
        Self::from_word(Self::FALSE.0 | usize::from(bool) << 3)
    }
}

impl From<i32> for Value {
    #[inline(always)]
    fn from(int: i32) -> Self {
        Self::from_word((i64::from(int) << 3) as usize)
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

    #[inline(never)]
    fn number(&self, kind: Kind, bits: u64) -> Value {
        filled_number(self.heap.allocate(2, header(kind, 0, 0)), bits)
    }

    /// A boxed number that lasts as long as the evaluator.
    pub(crate) fn constant_number(&self, kind: Kind, bits: u64) -> Value {
        filled_number(self.arena.object(2, header(kind, 0, 0)), bits)
    }
}

fn filled_number(object: Object, bits: u64) -> Value {
    object.set_word(1, bits as usize);
    Value::tagged(object, Tag::Boxed)
}
