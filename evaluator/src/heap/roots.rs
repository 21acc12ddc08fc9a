//! Places outside the native stack where values may be kept.

use std::cell::{RefCell, UnsafeCell};
use std::ptr::NonNull;
use std::rc::Rc;

use crate::Value;

#[derive(Default)]
struct Slots {
    values: Vec<Value>,
    /// How many values at the front the collector has seen already.
    seen: usize,
    /// Where among those a value has been replaced since.
    changed: Vec<usize>,
    /// It is about to be freed.
    is_surplus: bool,
    /// The values are written through a pointer, so `seen` means nothing.
    exposed: bool,
}

/// Every vector that was ever handed out, so that the collector finds them and the next
/// [`RootVec`] need not allocate.
#[derive(Default)]
pub(super) struct Pool {
    all: RefCell<Vec<Rc<UnsafeCell<Slots>>>>,
    idle: RefCell<Vec<NonNull<Slots>>>,
}

impl Pool {
    pub fn scan(&self, full: bool, mut mark: impl FnMut(Value)) {
        if full {
            self.drop_idle();
        }
        for slots in self.all.borrow().iter() {
            let slots = slots.get();
            // SAFETY: a `RootVec` borrows its slots mutably only within methods that cannot collect.
            // A slice that it lent out borrows the vector's buffer, which is only read here.
            unsafe {
                let values = &(*slots).values;
                let seen = if full || (*slots).exposed { 0 } else { (*slots).seen };
                values[seen..].iter().copied().for_each(&mut mark);
                let changed = std::mem::take(&mut (*slots).changed);
                changed.iter().filter_map(|&index| values.get(index).copied()).for_each(&mut mark);
                (*slots).seen = values.len();
            }
        }
    }

    /// Frees the idle vectors, but for a few.
    fn drop_idle(&self) {
        let mut idle = self.idle.borrow_mut();
        let kept = idle.len().min(64);
        // SAFETY: nothing else refers to idle slots, and the others are only read.
        unsafe {
            idle.drain(kept..).for_each(|mut slots| slots.as_mut().is_surplus = true);
            self.all.borrow_mut().retain(|slots| !(*slots.get()).is_surplus);
        }
    }

    #[cold]
    fn grow(&self) -> NonNull<Slots> {
        let slots = Rc::<UnsafeCell<Slots>>::default();
        let address = NonNull::from_ref(&*slots).cast();
        self.all.borrow_mut().push(slots);
        address
    }
}

/// A vector whose values stay alive. Use it wherever a `Vec<Value>` would last across a force or
/// a call. [`Evaluator::root_vec`](crate::Evaluator::root_vec) makes one, cheaply.
///
/// # What the caller must uphold
///
/// Put in only live values of the evaluator that made it, and read none after that evaluator has
/// ended: it keeps them from the collector, but not beyond the heap. A copy that is taken out is
/// an ordinary [`Value`] again.
pub struct RootVec {
    slots: NonNull<Slots>,
    pool: Rc<Pool>,
}

impl RootVec {
    #[inline]
    pub(super) fn new(pool: &Rc<Pool>) -> Self {
        let idle = pool.idle.borrow_mut().pop();
        Self { slots: idle.unwrap_or_else(|| pool.grow()), pool: pool.clone() }
    }

    #[inline(always)]
    fn slots(&mut self) -> &mut Slots {
        // SAFETY: the pool keeps the slots alive, and lends them to one vector at a time.
        unsafe { self.slots.as_mut() }
    }

    /// Adds a value at the end.
    #[inline]
    pub fn push(&mut self, value: Value) {
        self.slots().values.push(value);
    }

    /// Takes the last value.
    #[inline]
    pub fn pop(&mut self) -> Option<Value> {
        let slots = self.slots();
        let value = slots.values.pop();
        slots.seen = slots.seen.min(slots.values.len());
        value
    }

    /// Keeps only the first `len` values.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        let slots = self.slots();
        slots.values.truncate(len);
        slots.seen = slots.seen.min(len);
    }

    /// Replaces the value at `index`.
    pub fn set(&mut self, index: usize, value: Value) {
        let slots = self.slots();
        slots.values[index] = value;
        if index < slots.seen && slots.changed.last() != Some(&index) {
            slots.changed.push(index);
            if slots.changed.len() > slots.seen {
                slots.changed.clear();
                slots.seen = 0;
            }
        }
    }

    /// Gives back the room that a much longer vector has left behind.
    #[doc(hidden)]
    pub fn shrink(&mut self) {
        let values = &mut self.slots().values;
        values.shrink_to(4096 + 4 * values.len());
    }

    /// The values, to be rearranged without forcing anything.
    pub(crate) fn as_mut_slice(&mut self) -> &mut [Value] {
        let slots = self.slots();
        slots.seen = 0;
        &mut slots.values
    }

    /// Turns the vector into `len` slots that may be written at any time until it is dropped.
    pub(crate) fn expose(&mut self, len: usize) -> *mut Value {
        let slots = self.slots();
        slots.values.resize(len, Value::NULL);
        slots.exposed = true;
        slots.values.as_mut_ptr()
    }
}

impl std::ops::Deref for RootVec {
    type Target = [Value];

    #[inline(always)]
    fn deref(&self) -> &[Value] {
        // SAFETY: as for `slots`.
        unsafe { &(*self.slots.as_ptr()).values }
    }
}

impl Extend<Value> for RootVec {
    #[inline]
    fn extend<I: IntoIterator<Item = Value>>(&mut self, values: I) {
        // One at a time, since the iterator may force.
        values.into_iter().for_each(|value| self.push(value));
    }
}

impl Drop for RootVec {
    #[inline]
    fn drop(&mut self) {
        let slots = self.slots();
        slots.values.clear();
        slots.values.shrink_to(4096);
        (slots.seen, slots.exposed) = (0, false);
        self.pool.idle.borrow_mut().push(self.slots);
    }
}

/// One value that stays alive wherever this is kept. The rules of [`RootVec`] hold for it too.
pub struct Root(RootVec);

impl Root {
    pub(crate) fn new(mut slots: RootVec, value: Value) -> Self {
        slots.push(value);
        Self(slots)
    }

    /// The value.
    pub fn get(&self) -> Value {
        self.0[0]
    }

    /// Replaces the value.
    pub fn set(&mut self, value: Value) {
        self.0.set(0, value);
    }
}
