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

/// A field of an object, seen as an object of one word.
type Field = Object;

#[inline(always)]
fn field(object: Object, index: usize) -> Field {
    Object::at(object.address() + index * 8)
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
            // A loop over a slice may keep only the address just past its end.
            for object in
                [self.space.containing(word), self.space.before(word)].into_iter().flatten()
            {
                self.mark_object(Object::at(stack::vouch_for(object.address())));
            }
        }
    }

    #[inline(always)]
    pub fn mark(&mut self, value: Value) {
        if !value.is_small_int() {
            self.mark_object(value.object());
        }
    }

    fn mark_object(&mut self, object: Object) {
        if let Some(mark) = self.space.unmarked(object.address()) {
            mark.set();
            self.scan(object);
        }
    }

    #[inline(always)]
    pub fn scan(&mut self, object: Object) {
        let mut fields = object.fields();
        match (object.kind(), &mut self.layered) {
            (Kind::Thunk | Kind::Apply, _) => object.set_flag(OLD, true),
            (Kind::Layered, Some(layered)) => {
                layered.push(object);
                fields.start += 1;
            }
            _ => {}
        }
        fields.for_each(|index| self.note(field(object, index)));
    }

    #[inline(always)]
    fn note(&mut self, field: Field) {
        let value = field.field(0);
        if !value.is_small_int() && self.space.unmarked(value.object().address()).is_some() {
            self.pending.push(field);
        }
    }

    /// Marking is mostly waiting for memory, so objects are asked for some turns before their own.
    fn drain(&mut self) {
        let mut coming = [None::<Field>; 16];
        let (mut turn, mut idle) = (0, 0);
        while idle < coming.len() || !self.pending.is_empty() {
            let next = self.pending.pop().inspect(|field| field.field(0).object().prefetch());
            idle = if next.is_some() { 0 } else { idle + 1 };
            turn = (turn + 1) % coming.len();
            let Some(field) = std::mem::replace(&mut coming[turn], next) else { continue };
            let value = field.field(0);
            let settled = value.settled();
            if !settled.is(value) {
                field.set_field(0, settled);
                self.note(field);
            } else if let Some(mark) = self.space.unmarked(value.object().address()) {
                mark.set();
                self.scan(value.object());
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
            let [lower, upper] = [1, 2].map(|index| Flat(set.field(index).object()));
            if self.space.unmarked(lower.0.address()).is_some() {
                let all = || (0..lower.len()).collect();
                hidden.entry(lower.0.address()).or_insert_with(all).retain(|&index| {
                    let is_hidden = upper.find(lower.names()[index]).is_some();
                    if !is_hidden {
                        self.note(field(lower.0, 2 + index));
                    }
                    is_hidden
                });
                self.drain();
            }
        }
        for (lower, indices) in hidden {
            if let Some(mark) = self.space.unmarked(lower) {
                mark.set();
                indices
                    .iter()
                    .for_each(|index| Object::at(lower).set_field(2 + index, Value::NULL));
            }
        }
    }
}
