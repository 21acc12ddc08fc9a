//! Values of types that the language does not have.

use std::any::Any;

use super::{Str, Tag, Value};
use crate::Evaluator;
use crate::heap::object::{Kind, Object, header};

/// Rust data inside a value. It is dropped when the value dies. Values that it holds must be in
/// [`Root`](crate::Root)s, so a cycle through it is never freed; a [`Record`] has no such limit.
/// Its destructor must not read them, since it may run as the heap ends.
pub trait Foreign: Any {
    /// What `builtins.typeOf` says.
    fn type_name(&self) -> String;

    /// The type as messages name it.
    fn describe(&self) -> String {
        format!("a value of type '{}'", self.type_name())
    }

    /// How it is printed.
    fn print(&self) -> Vec<u8> {
        format!("«{}»", self.type_name()).into()
    }

    /// Its string, if it has one. `lenient` is set where `null` and numbers have one too.
    fn coerce(&self, _: &Evaluator, _lenient: bool, _copy_paths: bool) -> Option<Str> {
        None
    }

    /// Its JSON text, if it has one.
    fn to_json(&self, _: &Evaluator) -> Option<Str> {
        None
    }

    /// Whether it is equal to another.
    fn equals(&self, _: &dyn Foreign) -> bool {
        false
    }
}

/// A kind of [`Record`]. Its address is its identity, so it must be a `static`.
pub struct RecordType {
    /// What `builtins.typeOf` says.
    pub name: &'static str,
    /// The type as messages name it.
    pub description: &'static str,
}

/// A few values that Nix code can pass around but not look into.
#[derive(Clone, Copy)]
pub struct Record(pub(super) Object);

impl Record {
    /// Whether it is of this type.
    #[inline(always)]
    pub fn is_a(self, kind: &'static RecordType) -> bool {
        std::ptr::eq(self.kind(), kind)
    }

    #[inline(always)]
    fn kind(self) -> &'static RecordType {
        // SAFETY: `Evaluator::record` put the address of a static there.
        unsafe { &*(self.0.payload() as *const RecordType) }
    }

    /// The field at `index`, or `null` if it has none.
    #[inline(always)]
    pub fn field(self, index: usize) -> Value {
        // SAFETY: the flags count its fields.
        if index < self.0.flags().into() { unsafe { self.0.field(1 + index) } } else { Value::NULL }
    }
}

impl From<Record> for Value {
    #[inline(always)]
    fn from(record: Record) -> Self {
        // SAFETY: a record is boxed.
        unsafe { Self::tagged(record.0, Tag::Boxed) }
    }
}

/// A [`Record`] or a [`Foreign`].
#[derive(Clone, Copy)]
pub struct External(pub(super) Object);

impl External {
    /// The Rust data, if it is not a record.
    pub fn as_foreign(&self) -> Option<&dyn Foreign> {
        // SAFETY: it is a `Foreign`, which this keeps alive.
        (self.0.kind() == Kind::Foreign).then(|| unsafe { foreign(self.0) })
    }

    /// What `builtins.typeOf` says.
    pub fn type_name(self) -> String {
        self.as_foreign().map_or_else(|| Record(self.0).kind().name.into(), Foreign::type_name)
    }

    pub(super) fn describe(self) -> String {
        self.as_foreign()
            .map_or_else(|| Record(self.0).kind().description.into(), Foreign::describe)
    }

    pub(crate) fn print(self) -> Vec<u8> {
        self.as_foreign().map_or_else(|| format!("«{}»", self.type_name()).into(), Foreign::print)
    }
}

/// The data of a `Foreign` object.
///
/// # Safety
///
/// It is of that kind, and stays alive while the data is borrowed.
pub(super) unsafe fn foreign<'a>(object: Object) -> &'a dyn Foreign {
    // SAFETY: `Evaluator::foreign` put a box there, which stays until the object dies.
    unsafe { &**object.place::<Box<dyn Foreign>>(1) }
}

/// Moves the data out of a `Foreign` object that has died.
///
/// # Safety
///
/// It is of that kind, and its data is never read or taken again.
pub(crate) unsafe fn take_foreign(object: Object) -> Box<dyn Foreign> {
    // SAFETY: `Evaluator::foreign` put a box there, and nothing else will read it.
    unsafe { object.place::<Box<dyn Foreign>>(1).read() }
}

impl Evaluator {
    /// A record of these fields.
    #[inline(always)]
    pub fn record<const N: usize>(&self, kind: &'static RecordType, fields: [Value; N]) -> Value {
        const { assert!(N <= u8::MAX as usize) };
        // SAFETY: the flags count its fields, and each is written.
        unsafe {
            let object = self
                .heap
                .allocate(1 + N, header(Kind::Record, N as u8, std::ptr::from_ref(kind) as usize));
            fields
                .into_iter()
                .enumerate()
                .for_each(|(index, field)| object.set_field(1 + index, field));
            Record(object).into()
        }
    }

    /// A value that wraps Rust data.
    pub fn foreign(&self, data: impl Foreign) -> Value {
        // SAFETY: the object is new, and has two words for the box.
        unsafe {
            let object = self.heap.allocate(3, header(Kind::Foreign, 0, 0));
            object.place::<Box<dyn Foreign>>(1).write(Box::new(data));
            self.heap.adopt_foreign(object);
            Value::tagged(object, Tag::Boxed)
        }
    }
}
