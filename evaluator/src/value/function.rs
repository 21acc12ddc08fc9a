//! Functions: closures, builtins, and either with some arguments given.

use super::{Tag, Type, Value};
use crate::heap::object::{Kind, Object, header};
use crate::syntax::program::{self, ELLIPSIS, NONE};
use crate::{Evaluator, Pos, Result, Symbol};

#[derive(Clone, Copy)]
pub(crate) enum Native {
    One(fn(&Evaluator, Value) -> Result<Value>),
    Two(fn(&Evaluator, Value, Value) -> Result<Value>),
    Three(fn(&Evaluator, Value, Value, Value) -> Result<Value>),
    Four(fn(&Evaluator, Value, Value, Value, Value) -> Result<Value>),
}

/// A function written in Rust. It gets its arguments unforced, and what it returns is forced for it.
#[repr(C)]
pub struct Builtin {
    /// Lets a value point straight at a static builtin.
    header: usize,
    pub(crate) name: &'static str,
    pub(crate) native: Native,
    pub(crate) forcing: &'static [(usize, Option<Type>)],
    pub(crate) is_global: bool,
}

impl Builtin {
    const fn new(name: &'static str, native: Native) -> Self {
        Self { header: header(Kind::Builtin, 0, 0), name, native, forcing: &[], is_global: false }
    }

    /// A builtin of one argument.
    pub const fn unary(name: &'static str, body: fn(&Evaluator, Value) -> Result<Value>) -> Self {
        Self::new(name, Native::One(body))
    }

    /// A builtin of two arguments.
    pub const fn binary(
        name: &'static str,
        body: fn(&Evaluator, Value, Value) -> Result<Value>,
    ) -> Self {
        Self::new(name, Native::Two(body))
    }

    /// A builtin of three arguments.
    pub const fn ternary(
        name: &'static str,
        body: fn(&Evaluator, Value, Value, Value) -> Result<Value>,
    ) -> Self {
        Self::new(name, Native::Three(body))
    }

    /// A builtin of four arguments.
    pub const fn quaternary(
        name: &'static str,
        body: fn(&Evaluator, Value, Value, Value, Value) -> Result<Value>,
    ) -> Self {
        Self::new(name, Native::Four(body))
    }

    /// Promises that the body begins by forcing these arguments, in this order, and fails at the
    /// first that lacks the type beside it (`None` is any type; a set with `__functor` passes for a
    /// function). A direct call then needs no thunks for them.
    pub const fn forcing(mut self, arguments: &'static [(usize, Option<Type>)]) -> Self {
        self.forcing = arguments;
        self
    }

    /// Short for a [`forcing`](Self::forcing) of the first argument alone.
    pub const fn strict(self) -> Self {
        self.forcing(&[(0, None)])
    }

    /// Puts it in scope under its own name, as `map` is, and not only in `builtins`.
    pub const fn global(mut self) -> Self {
        self.is_global = true;
        self
    }

    /// Its name.
    pub const fn name(&self) -> &'static str {
        self.name
    }

    #[inline(always)]
    pub(crate) fn arity(&self) -> usize {
        match self.native {
            Native::One(_) => 1,
            Native::Two(_) => 2,
            Native::Three(_) => 3,
            Native::Four(_) => 4,
        }
    }
}

impl From<&'static Builtin> for Value {
    #[inline(always)]
    fn from(builtin: &'static Builtin) -> Self {
        // SAFETY: a builtin begins with a header, and lives for good.
        unsafe { Self::tagged(Object::at(std::ptr::from_ref(builtin) as usize), Tag::Function) }
    }
}

/// A function. A set with `__functor` can be called too, but is not one. The rules of [`Value`]
/// hold for it.
#[derive(Clone, Copy)]
pub struct Function(pub(super) Object);

/// How a function was written.
#[non_exhaustive]
pub struct Lambda {
    /// Where it starts.
    pub pos: Pos,
    /// The name of its whole argument.
    pub parameter: Option<Symbol>,
    /// The attributes that it takes, if it has a pattern.
    pub formals: Option<Vec<Formal>>,
    /// Whether its pattern ends in `...`.
    pub ellipsis: bool,
}

/// A name in a function's pattern.
#[non_exhaustive]
pub struct Formal {
    /// The name.
    pub name: Symbol,
    /// Where it stands.
    pub pos: Pos,
    /// Whether it may be left out.
    pub has_default: bool,
}

impl Function {
    #[inline(always)]
    pub(crate) fn object(self) -> Object {
        self.0
    }

    /// The closure or builtin, and how many arguments it has been given.
    #[inline(always)]
    pub(crate) fn split(self) -> (Self, usize) {
        match self.0.kind() {
            // SAFETY: the first field of a `Partial` is a closure or a builtin.
            Kind::Partial => (Self(unsafe { self.0.field(1).object() }), self.0.payload() - 1),
            _ => (self, 0),
        }
    }

    /// The builtin that this is, with no arguments given.
    #[inline(always)]
    pub fn as_builtin(self) -> Option<&'static Builtin> {
        // SAFETY: only a static `Builtin` has this header.
        (self.0.kind() == Kind::Builtin).then(|| unsafe { &*self.0.place(0) })
    }

    /// The builtin that this is, with or without some of its arguments.
    #[doc(hidden)]
    pub fn underlying_builtin(self) -> Option<&'static Builtin> {
        self.split().0.as_builtin()
    }

    /// The first argument that it has been given, if it has one and waits for more.
    pub fn first_argument(self) -> Option<Value> {
        // SAFETY: a `Partial` has at least one argument after its function.
        (self.0.kind() == Kind::Partial).then(|| unsafe { self.0.field(2) })
    }

    /// How it was written, unless it is a builtin.
    pub fn lambda(self) -> Option<Lambda> {
        let (function, given) = self.split();
        // SAFETY: a closure has a body.
        let body = (function.0.kind() == Kind::Closure).then(|| unsafe { function.0.body() })?;
        let (file, id) = (body.file, body.node + given as u32);
        let node = file.program.node(id);
        let formal = |id| {
            let node = file.program.node(id);
            Formal { name: file.symbol(node.a), pos: file.pos(id), has_default: node.b != NONE }
        };
        let is_pattern = node.kind == program::Kind::Pattern;
        Some(Lambda {
            pos: file.pos(id),
            parameter: (node.a != NONE).then(|| file.symbol(node.a)),
            formals: is_pattern.then(|| file.program.bindings(id).map(formal).collect()),
            ellipsis: node.flags == ELLIPSIS,
        })
    }

    pub(super) fn describe(self) -> String {
        let (function, given) = self.split();
        match function.as_builtin() {
            Some(builtin) if given == 0 => format!("the built-in function '{}'", builtin.name),
            Some(builtin) => format!("the partially applied built-in function '{}'", builtin.name),
            None => "a function".into(),
        }
    }
}

impl From<Function> for Value {
    #[inline(always)]
    fn from(function: Function) -> Self {
        // SAFETY: it is a function.
        unsafe { Self::tagged(function.0, Tag::Function) }
    }
}

impl Evaluator {
    /// A thunk that calls `function` with `arguments`, of which there are one to four.
    #[inline(always)]
    pub fn delay<const N: usize>(&self, function: Value, arguments: [Value; N]) -> Value {
        const { assert!(N >= 1 && N <= 4) };
        // SAFETY: there are one to four arguments.
        unsafe { self.application(Kind::Apply, 0, function, &arguments) }
    }

    /// A builtin with its first argument given. It must take more than one.
    pub fn partial(&self, builtin: &'static Builtin, first: Value) -> Value {
        assert!(builtin.arity() > 1, "'{}' takes one argument", builtin.name);
        // SAFETY: it is a builtin that takes more than this one.
        unsafe { self.application(Kind::Partial, 0, builtin.into(), &[first]) }
    }

    /// A function together with some arguments.
    ///
    /// # Safety
    ///
    /// Either `kind` is `Apply` and there are one to four arguments; or it is `Partial`, `function`
    /// is a closure or a builtin, and there is at least one argument but fewer than it takes.
    #[inline(always)]
    pub(crate) unsafe fn application(
        &self,
        kind: Kind,
        flags: u8,
        function: Value,
        arguments: &[Value],
    ) -> Value {
        // SAFETY: both kinds hold the function and then the arguments, which the payload counts.
        unsafe {
            let object =
                self.heap.allocate(2 + arguments.len(), header(kind, flags, 1 + arguments.len()));
            object.set_field(1, function);
            for (index, &argument) in arguments.iter().enumerate() {
                object.set_field(2 + index, argument);
            }
            Value::tagged(object, if kind == Kind::Apply { Tag::Thunk } else { Tag::Function })
        }
    }
}
