//! Runnable code: a tree in which each node carries the Rust function that runs it.
//!
//! A [`Body`] is the code of one function or thunk. It sees its variables through a [`Frame`]:
//! arguments and `let`s lie on the native stack, and whatever it uses from outside was copied into
//! its closure when that was made. So a closure keeps alive only what it mentions.
#![expect(unsafe_code)]

mod apply;
pub(crate) mod bind;
pub(crate) mod calls;
pub(crate) mod control;
pub(crate) mod hot;
mod lazy;
pub(crate) mod operators;
pub(crate) mod sets;
mod thunk;

use std::cell::Cell;
use std::mem::MaybeUninit;
use std::ptr::NonNull;

use hot::Known;
pub(crate) use lazy::{Fresh, Lazy, Pending, SetLiteral, Speculation};

use crate::heap::Arena;
use crate::heap::object::{Kind, Object};
use crate::source::{File, Global};
use crate::syntax::program::NodeId;
use crate::value::Tag;
use crate::{Evaluator, Pos, Result, ResultExt, Value, compile};

/// The most arguments that one body takes at once.
pub(crate) const MAX_ARITY: usize = 6;

/// A kind of node. What it returns is forced.
pub(crate) trait Op: 'static {
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value>;
}

type Run = unsafe fn(Code, &Evaluator, Frame) -> Result<Value>;

#[repr(C)]
struct Node<T> {
    run: Run,
    op: T,
}

impl<T: Op> Node<T> {
    const fn new(op: T) -> Self {
        /// `code` must point at a `Node<T>`.
        unsafe fn run<T: Op>(code: Code, ev: &Evaluator, frame: Frame) -> Result<Value> {
            // SAFETY: this function is stored only in a `Node<T>`, which passes itself.
            unsafe { code.0.cast::<Node<T>>().as_ref() }.op.run(ev, frame)
        }
        Self { run: run::<T>, op }
    }
}

/// A `&dyn Op` in one word, with one load less to call it.
#[derive(Clone, Copy)]
pub(crate) struct Code(NonNull<Run>);

impl Code {
    fn of<T: Op>(node: &'static Node<T>) -> Self {
        Self(NonNull::from_ref(node).cast())
    }

    pub fn new(arena: &Arena, op: impl Op) -> Self {
        Self::of(arena.put(Node::new(op)))
    }

    #[inline(always)]
    fn run(self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        // SAFETY: it points at a node, which begins with the function for its own type.
        unsafe { self.0.read()(self, ev, frame) }
    }
}

/// Where a variable lies in a frame.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Slot(u32);

impl Slot {
    pub fn local(index: usize) -> Self {
        Self((index as u32) << 1)
    }

    /// How many locals a frame must have for this to be one.
    pub fn locals_needed(self) -> usize {
        (self.0 as usize >> 1) + 1
    }

    pub fn captured(index: usize) -> Self {
        Self((index as u32) << 1 | 1)
    }
}

/// The variables of a running body. Only this module can make or read one.
#[derive(Clone, Copy)]
pub(crate) struct Frame {
    locals: *mut Value,
    captures: *const Value,
}

impl Frame {
    /// A body with more locals than its arguments moves them to a frame of its own first, so
    /// `arguments` is never written to.
    ///
    /// # Safety
    ///
    /// `closure` is a `Thunk` or a `Closure` whose body takes this many arguments. The frame is
    /// given only to that body's code, and is not used after `arguments`.
    #[inline(always)]
    unsafe fn new(closure: Object, arguments: &[Value]) -> Self {
        Self { locals: arguments.as_ptr().cast_mut(), captures: closure.place(1) }
    }

    #[inline(always)]
    fn get(self, slot: Slot) -> Value {
        let base = std::hint::select_unpredictable(
            slot.0 & 1 == 0,
            self.locals.cast_const(),
            self.captures,
        );
        // SAFETY: the compiler gives out only slots of this frame, and reads none before it is set.
        unsafe { Value::load(base.add(slot.0 as usize >> 1)) }
    }

    #[inline(always)]
    fn set(self, local: Slot, value: Value) {
        // SAFETY: the compiler sets only the locals that it made room for with `WithLocals`.
        unsafe { *self.locals.add(local.0 as usize >> 1) = value }
    }

    /// The closure or the thunk that is running.
    #[inline(always)]
    fn closure(self) -> Object {
        // SAFETY: code runs only in a frame from `new`, whose captures follow a closure's header.
        unsafe { Object::at(self.captures as usize - size_of::<Value>()) }
    }

    fn body(self) -> &'static Body {
        // SAFETY: a thunk keeps its kind while it runs.
        unsafe { self.closure().body() }
    }
}

/// An expression whose value is needed now.
#[derive(Clone, Copy)]
pub(crate) enum Operand {
    Var(Slot),
    /// It is forced, and alive for as long as this code can run.
    Constant(Value),
    Code(Code),
}

impl Operand {
    #[inline(always)]
    fn eval(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        match *self {
            Self::Var(slot) => ev.force(frame.get(slot)),
            Self::Constant(value) => Ok(value),
            Self::Code(code) => code.run(ev, frame),
        }
    }

    #[inline(always)]
    fn eval_bool(&self, ev: &Evaluator, frame: Frame, pos: Pos) -> Result<bool> {
        let value = self.eval(ev, frame)?;
        value.as_bool().ok_or_else(|| ev.type_error("a Boolean", value)).at(pos)
    }

    #[inline(always)]
    fn eval_attrs(&self, ev: &Evaluator, frame: Frame, pos: Pos) -> Result<crate::Attrs> {
        let value = self.eval(ev, frame)?;
        value.as_attrs().ok_or_else(|| ev.type_error("a set", value)).at(pos)
    }
}

impl Op for Operand {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        self.eval(ev, frame)
    }
}

/// A variable that a body takes from the frame in which its closure is made.
#[derive(Clone, Copy)]
pub(crate) struct Capture {
    pub binder: NodeId,
    pub from: Slot,
}

/// The code of a function, or of a thunk if it takes no arguments.
pub(crate) struct Body {
    code: Cell<Code>,
    pub captures: &'static [Capture],
    /// The variables that it need not capture.
    pub known: Option<&'static Known>,
    pub file: &'static File,
    pub node: NodeId,
    pub arity: u8,
    /// What the arity makes of its objects, and of their values.
    kind: Kind,
    tag: Tag,
}

impl Body {
    #[inline]
    pub fn new(
        file: &'static File,
        node: NodeId,
        arity: u8,
        captures: &'static [Capture],
        known: Option<&'static Known>,
    ) -> Self {
        static UNCOMPILED: Node<Uncompiled> = Node::new(Uncompiled);
        let (kind, tag) =
            if arity == 0 { (Kind::Thunk, Tag::Thunk) } else { (Kind::Closure, Tag::Function) };
        Self {
            code: Cell::new(Code::of(&UNCOMPILED)),
            captures,
            known,
            file,
            node,
            arity,
            kind,
            tag,
        }
    }

    #[inline(always)]
    fn code(&self) -> Code {
        self.code.get()
    }

    /// A thunk of a file's body, with a value for each of its captures.
    pub fn close(&'static self, ev: &Evaluator, values: &[Value]) -> Value {
        assert_eq!(values.len(), self.captures.len());
        assert!(self.captures.iter().enumerate().all(|(index, it)| it.from == Slot::local(index)));
        Lazy::Closed(self)
            .make(ev, Frame { locals: values.as_ptr().cast_mut(), captures: std::ptr::null() })
    }

    #[cold]
    pub fn pos(&self) -> Pos {
        self.file.pos(self.node)
    }
}

/// The code of every body until it first runs. Most never do.
struct Uncompiled;

impl Op for Uncompiled {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        let body = frame.body();
        body.code.set(compile::compile(ev, body).map_err(|error| error.at(body.pos()))?);
        body.code().run(ev, frame)
    }
}

/// The body of a whole file. It captures what the file takes from its scope, in order.
pub(crate) fn body_of_file(ev: &Evaluator, file: &'static File) -> &'static Body {
    let scoped = (0..).zip(&file.globals).filter(|(_, global)| matches!(global, Global::Scoped));
    let captures: Vec<_> = (scoped.enumerate())
        .map(|(index, (free, _))| Capture {
            binder: file.scoped_binder(free),
            from: Slot::local(index),
        })
        .collect();
    ev.arena.put(Body::new(file, 0, 0, ev.arena.slice(captures.into_iter()), None))
}

/// Runs `inner` with room for `N` locals on the native stack, or off it if `N` is zero.
struct WithLocals<const N: usize> {
    arguments: usize,
    locals: usize,
    inner: Code,
}

impl<const N: usize> Op for WithLocals<N> {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        let mut near = [MaybeUninit::<Value>::uninit(); N];
        let mut far = (N == 0).then(|| ev.root_vec());
        let locals = far.as_mut().map_or(near.as_mut_ptr().cast(), |far| far.expose(self.locals));
        let own = Frame { locals, ..frame };
        for index in 0..self.arguments.min(MAX_ARITY) {
            own.set(Slot::local(index), frame.get(Slot::local(index)));
        }
        self.inner.run(ev, own)
    }
}

/// The code of a body whose `locals` begin with its `arguments`.
pub(crate) fn with_locals(arena: &Arena, arguments: usize, locals: usize, inner: Code) -> Code {
    match locals {
        _ if locals == arguments => inner,
        ..=4 => Code::new(arena, WithLocals::<4> { arguments, locals, inner }),
        5..=12 => Code::new(arena, WithLocals::<12> { arguments, locals, inner }),
        13..=32 => Code::new(arena, WithLocals::<32> { arguments, locals, inner }),
        33..=128 => Code::new(arena, WithLocals::<128> { arguments, locals, inner }),
        _ => Code::new(arena, WithLocals::<0> { arguments, locals, inner }),
    }
}
