//! Finds what is alive.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::object::{Kind, OLD, Object};
use super::space::Space;
use crate::value::Flat;
use crate::{Value, stack};

pub(super) struct Marker<'s> {
    space: &'s mut Space,
    /// Fields that led to an unmarked object when they were read.
    pending: Vec<Field>,
    /// In a full collection, the sets of two layers whose lower one was not marked when they were.
    layered: Option<Vec<Object>>,
}

/// A word of a live object that holds a value.
#[derive(Clone, Copy)]
struct Field(*mut Value);

impl Field {
    /// The field at `index`.
    ///
    /// # Safety
    ///
    /// The index is among the object's [`fields`](Object::fields), and the result is used only
    /// until the sweep.
    #[inline(always)]
    unsafe fn of(object: Object, index: usize) -> Self {
        Self(object.place(index))
    }

    #[inline(always)]
    fn get(self) -> Value {
        // SAFETY: the caller of `of` vouches for it.
        unsafe { *self.0 }
    }

    #[inline(always)]
    fn set(self, value: Value) {
        // SAFETY: as for `get`; and no reference to a field is ever handed out.
        unsafe { *self.0 = value }
    }

    /// Asks the processor to fetch what it points at, since that will soon be read.
    #[inline(always)]
    fn prefetch(self) {
        // SAFETY: a prefetch has no effect but on speed, whatever the address.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T0>(self.get().address() as *const i8);
        }
    }
}

impl<'s> Marker<'s> {
    pub fn new(space: &'s mut Space, is_full: bool) -> Self {
        Self { space, pending: Vec::new(), layered: is_full.then(Vec::new) }
    }

    /// Marks whatever a register or a word of the stack may point into.
    #[inline(never)]
    pub fn scan_stack(&mut self, registers: &[usize], stack: Range<usize>) {
        // SAFETY: this is the part of the current stack that is in use. Some of it is padding,
        // which a volatile read takes as whatever bits lie there.
        let stack = stack.step_by(8).map(|at| unsafe { (at as *const usize).read_volatile() });
        for word in registers.iter().copied().chain(stack) {
            // SAFETY: it is the address of an object, and stays the same.
            let vouched =
                |object: Object| unsafe { Object::at(stack::vouch_for(object.address())) };
            // A loop over a slice may keep only the address just past its end. No loop goes over
            // a thunk, and one that merely lies before a live object may begin an endless list.
            let before = self.space.before(word).map(vouched);
            let before =
                before.filter(|it| !matches!(it.kind(), Kind::Thunk | Kind::Apply | Kind::Done));
            for object in [self.space.containing(word).map(vouched), before].into_iter().flatten() {
                // SAFETY: it is the address of an object.
                unsafe { self.mark_at(object.address()) };
            }
        }
    }

    #[inline(always)]
    pub fn mark(&mut self, value: Value) {
        if !value.is_small_int() {
            // SAFETY: any other value is an object, or a constant with a tiny address.
            unsafe { self.mark_at(value.address()) };
        }
    }

    /// Marks an object, and notes its fields.
    ///
    /// # Safety
    ///
    /// `address` is that of an object, or lies outside the heap.
    #[inline(always)]
    unsafe fn mark_at(&mut self, address: usize) {
        if let Some(mark) = self.space.unmarked(address) {
            mark.set();
            // SAFETY: it lies in the heap, and is now safe from the sweep.
            self.scan(unsafe { Object::at(address) });
        }
    }

    #[inline(always)]
    pub fn scan(&mut self, object: Object) {
        let mut fields = object.fields();
        match (object.kind(), &mut self.layered) {
            // SAFETY: these kinds have the flag.
            (Kind::Thunk | Kind::Apply | Kind::Buffer, _) => unsafe { object.set_flag(OLD, true) },
            (Kind::Layered, Some(layered)) => {
                layered.push(object);
                fields.start += 1;
            }
            _ => {}
        }
        if matches!(object.kind(), Kind::Thunk | Kind::Closure)
            // SAFETY: these kinds have a body.
            && let Some(known) = unsafe { object.body() }.known
        {
            known.closures().for_each(|closure| self.note(Field(closure.cast_mut())));
        }
        // SAFETY: these are its fields.
        fields.for_each(|index| self.note(unsafe { Field::of(object, index) }));
    }

    #[inline(always)]
    fn note(&mut self, field: Field) {
        let value = field.get();
        if !value.is_small_int() && self.space.unmarked(value.address()).is_some() {
            self.pending.push(field);
        }
    }

    /// Marking is mostly waiting for memory, so objects are asked for some turns before their own.
    fn drain(&mut self) {
        let mut coming = [None::<Field>; 16];
        let (mut turn, mut idle) = (0, 0);
        while idle < coming.len() || !self.pending.is_empty() {
            let next = self.pending.pop().inspect(|field| field.prefetch());
            idle = if next.is_some() { 0 } else { idle + 1 };
            turn = (turn + 1) % coming.len();
            let Some(field) = std::mem::replace(&mut coming[turn], next) else { continue };
            let value = field.get();
            let settled = value.settled();
            if !settled.is(value) {
                field.set(settled);
                self.note(field);
            } else {
                // SAFETY: `note` saw that it points into the heap.
                unsafe { self.mark_at(value.address()) };
            }
        }
    }

    /// Marks all that the marked objects lead to.
    ///
    /// A set that is only ever a lower layer keeps just the values that show through some upper
    /// one. The others were replaced by `//`, and may be the start of an endless list.
    pub fn finish(mut self) {
        // For each lower layer that is not marked, the indices that are hidden wherever it is used.
        let mut hidden = FxHashMap::<usize, Vec<usize>>::default();
        self.drain();
        while let Some(set) = self.layered.as_mut().and_then(Vec::pop) {
            // SAFETY: both fields of a `Layered` are sets.
            let layers = [1, 2].map(|index| Flat::of(unsafe { set.field(index).object() }));
            let [Some(lower), Some(upper)] = layers else { unreachable!("a layer is flat") };
            if self.space.unmarked(lower.object().address()).is_some() {
                let all = || (0..lower.len()).collect();
                hidden.entry(lower.object().address()).or_insert_with(all).retain(|&index| {
                    let is_hidden = upper.find(lower.names()[index]).is_some();
                    if !is_hidden {
                        // SAFETY: it has a value for each name.
                        self.note(unsafe { Field::of(lower.object(), 2 + index) });
                    }
                    is_hidden
                });
                self.drain();
            }
        }
        for (lower, indices) in hidden {
            if let Some(mark) = self.space.unmarked(lower) {
                mark.set();
                for index in indices {
                    // SAFETY: it is a flat set with this index, and `null` needs no remembering.
                    unsafe { Object::at(lower).set_field(2 + index, Value::NULL) };
                }
            }
        }
    }
}
