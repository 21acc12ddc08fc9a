//! Expressions whose values may never be needed. Making one cannot fail and forces nothing.

use super::hot::KnownCell;
use super::{Body, Frame, Op, Slot};
use crate::arithmetic::Operator;
use crate::heap::object::{FRESH, Object, body, header};
use crate::value::{Shape, Tag};
use crate::{Evaluator, Result, Value};

#[derive(Clone, Copy)]
pub(crate) enum Lazy {
    Var(Slot),
    /// It is alive for as long as this code can run.
    Constant(Value),
    Known(KnownCell),
    /// A constant in a cell of its own.
    Copy(Value),
    /// A thunk, or a closure if the body takes arguments.
    Closed(&'static Body),
    /// The same for the usual numbers of captures, which need no loop and no look at the body.
    Closed1(Tag, FewSlots, Header),
    Closed2(Tag, FewSlots, Header),
    Closed3(Tag, FewSlots, Header),
    Closed4(Tag, FewSlots, Header),
    Closed5(Tag, FewSlots, Header),
    Closed6(Tag, FewSlots, Header),
    List(&'static &'static [Lazy]),
    Set(&'static SetLiteral),
    Speculation(&'static Speculation),
}

/// Where the captures come from, each as a [`Slot`] in a byte.
type FewSlots = [u8; 6];

/// The first word of a body's thunks or closures.
#[derive(Clone, Copy)]
pub(crate) struct Header(usize);

impl Header {
    #[inline(always)]
    fn of(body: &'static Body) -> Self {
        Self(header(body.kind, 0, std::ptr::from_ref(body) as usize))
    }

    #[inline(always)]
    fn body(self) -> &'static Body {
        // SAFETY: it was made of a body.
        unsafe { body(self.0) }
    }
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
        let kinds = [
            Self::Closed1,
            Self::Closed2,
            Self::Closed3,
            Self::Closed4,
            Self::Closed5,
            Self::Closed6,
        ];
        let few = || {
            let (kind, mut slots) = (kinds.get(body.captures.len().checked_sub(1)?)?, [0; _]);
            for (slot, capture) in slots.iter_mut().zip(body.captures) {
                *slot = capture.from.0.try_into().ok()?;
            }
            Some(kind(body.tag, slots, Header::of(body)))
        };
        few().unwrap_or(Self::Closed(body))
    }

    #[inline(always)]
    pub(super) fn make(&self, ev: &Evaluator, frame: Frame) -> Value {
        match *self {
            Self::Var(slot) => frame.get(slot),
            _ => self.make_any(ev, frame),
        }
    }

    /// There is one copy of this, since the code that runs programs barely fits the processor's cache.
    #[inline(never)]
    fn make_any(&self, ev: &Evaluator, frame: Frame) -> Value {
        match *self {
            Self::Var(slot) => frame.get(slot),
            Self::Constant(value) => value,
            Self::Known(cell) => cell.get(),
            Self::Copy(value) => copy(ev, value),
            Self::Closed(body) => close(ev, body, frame),
            Self::Closed1(tag, ref slots, header) => close_few::<1>(ev, header, frame, slots, tag),
            Self::Closed2(tag, ref slots, header) => close_few::<2>(ev, header, frame, slots, tag),
            Self::Closed3(tag, ref slots, header) => close_few::<3>(ev, header, frame, slots, tag),
            Self::Closed4(tag, ref slots, header) => close_few::<4>(ev, header, frame, slots, tag),
            Self::Closed5(tag, ref slots, header) => close_few::<5>(ev, header, frame, slots, tag),
            Self::Closed6(tag, ref slots, header) => close_few::<6>(ev, header, frame, slots, tag),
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
/// The caller has it [`capture`] its variables before anything is forced.
#[inline(always)]
unsafe fn allocate(ev: &Evaluator, body: &'static Body) -> (Object, Value) {
    // SAFETY: both kinds are a body and its captures, which the caller writes.
    unsafe {
        let object = ev.heap.allocate(1 + body.captures.len(), Header::of(body).0);
        (object, Value::tagged(object, body.tag))
    }
}

/// Copies variables from a frame into a thunk or a closure.
///
/// # Safety
///
/// `body` is the object's, and the object is new or has passed the write barrier.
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
        let (object, value) = allocate(ev, body);
        capture(object, body, frame);
        value
    }
}

#[inline(always)]
fn close_few<const N: usize>(
    ev: &Evaluator,
    header: Header,
    frame: Frame,
    slots: &FewSlots,
    tag: Tag,
) -> Value {
    // SAFETY: the captures were counted when the code was made. It is new, and is filled at once.
    unsafe {
        let Some(object) = ev.heap.try_allocate(1 + N, header.0) else {
            std::hint::cold_path();
            return close(ev, header.body(), frame);
        };
        for (index, &slot) in slots[..N].iter().enumerate() {
            object.set_field(1 + index, frame.get(Slot(slot.into())));
        }
        Value::tagged(object, tag)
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
            let (object, value) = allocate(ev, body);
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
