//! Expressions whose values may never be needed. Making one cannot fail and forces nothing.

use super::hot::Captured;
use super::{Body, Frame, Op, Slot};
use crate::arithmetic::Operator;
use crate::heap::object::{FRESH, Object, header};
use crate::value::Shape;
use crate::{Evaluator, Result, Value};

#[derive(Clone, Copy)]
pub(crate) enum Lazy {
    Var(Slot),
    /// It is alive for as long as this code can run.
    Constant(Value),
    Captured(Captured),
    /// A constant in a cell of its own.
    Copy(Value),
    /// A thunk, or a closure if the body takes arguments.
    Closed(&'static Body),
    /// The same for the usual numbers of captures, which need no loop.
    Closed1(&'static Body),
    Closed2(&'static Body),
    Closed3(&'static Body),
    Closed4(&'static Body),
    List(&'static &'static [Lazy]),
    Set(&'static SetLiteral),
    Speculation(&'static Speculation),
}

pub(crate) struct SetLiteral {
    pub shape: Shape,
    pub values: &'static [Lazy],
}

/// Arithmetic that is cheaper to do than to put off, if its operands turn out to be integers.
pub(crate) struct Speculation {
    pub operator: Operator,
    /// Only a `Var` or a `Constant` is looked at.
    pub operands: [Lazy; 2],
    pub otherwise: &'static Body,
}

impl Lazy {
    /// A thunk or a closure, which captures its variables at once.
    pub fn closed(body: &'static Body) -> Self {
        let kinds = [Self::Closed, Self::Closed1, Self::Closed2, Self::Closed3, Self::Closed4];
        kinds.get(body.captures.len()).unwrap_or(&kinds[0])(body)
    }

    #[inline(always)]
    pub(super) fn make(&self, ev: &Evaluator, frame: Frame) -> Value {
        match *self {
            Self::Var(slot) => frame.get(slot),
            Self::Constant(value) => value,
            Self::Captured(variable) => variable.get(),
            Self::Copy(value) => copy(ev, value),
            Self::Closed(body) => close(ev, body, frame),
            Self::Closed1(body) => close_few::<1>(ev, body, frame),
            Self::Closed2(body) => close_few::<2>(ev, body, frame),
            Self::Closed3(body) => close_few::<3>(ev, body, frame),
            Self::Closed4(body) => close_few::<4>(ev, body, frame),
            Self::List(items) => list(ev, items, frame),
            Self::Set(set) => set.make(ev, frame, 0),
            Self::Speculation(speculation) => speculation.make(ev, frame),
        }
    }
}

#[inline(never)]
fn list(ev: &Evaluator, items: &[Lazy], frame: Frame) -> Value {
    let list = ev.list_with(items.len(), |index| items[index].make(ev, frame));
    list.claim();
    list
}

#[inline(never)]
fn copy(ev: &Evaluator, value: Value) -> Value {
    ev.cell(value)
}

impl Speculation {
    #[inline(never)]
    fn make(&self, ev: &Evaluator, frame: Frame) -> Value {
        let known = |operand: &Lazy| match *operand {
            Lazy::Var(slot) => frame.get(slot).peek().unwrap_or(Value::NULL),
            Lazy::Constant(value) => value,
            _ => Value::NULL,
        };
        let result = self.operator.quickly(known(&self.operands[0]), known(&self.operands[1]));
        result.unwrap_or_else(|| close(ev, self.otherwise, frame))
    }
}

impl SetLiteral {
    #[inline(never)]
    fn make(&self, ev: &Evaluator, frame: Frame, flags: u8) -> Value {
        // SAFETY: making a `Lazy` forces nothing.
        unsafe { self.shape.fill(ev, flags, |index| self.values[index].make(ev, frame)) }.into()
    }
}

impl Op for Lazy {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        ev.force(self.make(ev, frame))
    }
}

impl Op for SetLiteral {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        Ok(self.make(ev, frame, FRESH))
    }
}

/// A function, or a list with items, that is needed now and so is in no cell.
pub(crate) struct Fresh(pub Lazy);

impl Op for Fresh {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        let value = self.0.make(ev, frame);
        // SAFETY: the compiler wraps only functions and lists with items, which are new objects.
        unsafe { value.object().set_flag(FRESH, true) };
        Ok(value)
    }
}

/// Room for a thunk or a closure.
///
/// # Safety
///
/// The body has so many captures, and the caller has it [`capture`] its variables before anything is forced.
#[inline(always)]
unsafe fn allocate(ev: &Evaluator, body: &'static Body, captures: usize) -> (Object, Value) {
    // SAFETY: both kinds are a body and its captures, which the caller writes.
    unsafe {
        let object =
            ev.heap.allocate(1 + captures, header(body.kind, 0, std::ptr::from_ref(body) as usize));
        (object, Value::tagged(object, body.tag))
    }
}

/// Copies variables from a frame into a thunk or a closure.
///
/// # Safety
///
/// `body` is the object's, and the object is new or the heap will remember it.
#[inline(always)]
pub(super) unsafe fn capture(object: Object, body: &Body, frame: Frame) {
    for (index, capture) in body.captures.iter().enumerate() {
        // SAFETY: it has a field for each capture.
        unsafe { object.set_field(1 + index, frame.get(capture.from)) };
    }
}

#[inline(never)]
fn close(ev: &Evaluator, body: &'static Body, frame: Frame) -> Value {
    // SAFETY: it is new, and is filled at once.
    unsafe {
        let (object, value) = allocate(ev, body, body.captures.len());
        capture(object, body, frame);
        value
    }
}

#[inline(never)]
fn close_few<const N: usize>(ev: &Evaluator, body: &'static Body, frame: Frame) -> Value {
    // SAFETY: the captures were counted when the code was made. It is new, and is filled at once.
    unsafe {
        std::hint::assert_unchecked(body.captures.len() == N);
        let values: [_; N] = std::array::from_fn(|index| frame.get(body.captures[index].from));
        let (object, value) = allocate(ev, body, N);
        values
            .into_iter()
            .enumerate()
            .for_each(|(index, value)| object.set_field(1 + index, value));
        value
    }
}

/// Closures that may capture one another, so that all must exist before any is filled. Until then
/// each one's first field points at the one made before it.
#[derive(Default)]
pub(crate) struct Pending(usize);

impl Pending {
    /// As [`Lazy::make`], but leaves a [`Lazy::Closed`] unfilled.
    ///
    /// # Safety
    ///
    /// The caller calls [`fill`](Self::fill) before anything is forced.
    #[inline(always)]
    pub unsafe fn make(&mut self, lazy: &Lazy, ev: &Evaluator, frame: Frame) -> Value {
        let Lazy::Closed(body) = *lazy else { return lazy.make(ev, frame) };
        // SAFETY: every object has room for one field, and `fill` will write the captures.
        unsafe {
            let (object, value) = allocate(ev, body, body.captures.len());
            object.set_word(1, std::mem::replace(&mut self.0, object.address()));
            value
        }
    }

    #[inline(always)]
    pub fn fill(mut self, frame: Frame) {
        while self.0 != 0 {
            // SAFETY: `make` chained these, and nothing has been forced since.
            unsafe {
                let object = Object::at(self.0);
                self.0 = object.word(1);
                capture(object, object.body(), frame);
            }
        }
    }
}
