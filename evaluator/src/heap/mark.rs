//! Finds what was alive when a collection began.
//!
//! [`Marker::follow`] may run on another thread while evaluation goes on. It looks only into objects
//! that were there at the beginning. Evaluation changes their headers and the fields of thunks, so
//! those words are read and written atomically, and each header is read once.

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use rustc_hash::FxHashMap;

use super::marks::{Marks, Survivors};
use super::object::{Kind, Object, REMEMBERED, body, flags};
use super::space::{Frozen, Space};
use super::{poison, prefetch};
use crate::value::{Flat, Tag};
use crate::{Value, stack};

/// How many fields are followed together, so that their waits for memory overlap.
const BATCH: usize = 32;
/// How many fields of one object are pending at a time.
const PIECE: usize = 1024;

pub(super) struct Marker {
    pub marks: Marks,
    pub frozen: Vec<Frozen>,
    /// Evaluation has gone on since the roots were marked.
    pub is_overtaken: bool,
    /// Fields that led to an unmarked object when they were read.
    pending: Vec<Field>,
    /// Long objects, with the fields that have not been read yet.
    unfinished: Vec<(Object, Range<usize>)>,
    is_full: bool,
    /// In a full collection, the sets of two layers whose lower one is yet to be looked at.
    layered: Vec<Object>,
    /// For each lower layer that is not marked, the indices that are hidden wherever it is used.
    hidden: FxHashMap<usize, Vec<usize>>,
    /// Whether each object is checked for [`poison`] before it is scanned.
    looks_for_poison: bool,
}

// SAFETY: see the top of this file. The heap outlives the threads that it starts.
unsafe impl Send for Marker {}

/// A word that holds a value: in a live object, or in a cell that the body of one knows.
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
        unsafe { Value::load(self.0) }
    }

    /// Does nothing if it is a thunk's, and has been given a result since `old` was read.
    #[inline(always)]
    fn replace(self, old: Value, new: Value) {
        // SAFETY: as for `get`; and no reference to a field is ever handed out.
        let word = unsafe { AtomicUsize::from_ptr(self.0.cast()) };
        _ = word.compare_exchange(old.word(), new.word(), Relaxed, Relaxed);
    }
}

/// An object's header, and with it the body that this may name.
#[inline(always)]
fn header_of(object: Object) -> usize {
    // SAFETY: it is an aligned word of a live object.
    unsafe { AtomicUsize::from_ptr(object.place(0)) }.load(Acquire)
}

impl Marker {
    pub fn new(marks: Marks, looks_for_poison: bool) -> Self {
        Self {
            marks,
            frozen: Vec::new(),
            is_overtaken: false,
            pending: Vec::new(),
            unfinished: Vec::new(),
            is_full: false,
            layered: Vec::new(),
            hidden: FxHashMap::default(),
            looks_for_poison,
        }
    }

    /// Takes over the marks of some blocks, or clears them for a full collection.
    pub fn begin(&mut self, frozen: Vec<Frozen>, survivors: &Survivors, is_full: bool) {
        for block in &frozen {
            self.marks.swap(survivors, block.offsets());
            if is_full {
                self.marks.clear(block.offsets());
            }
        }
        (self.frozen, self.is_full, self.is_overtaken) = (frozen, is_full, false);
    }

    /// Marks whatever a register or a word of the stack may point into.
    #[inline(never)]
    pub fn scan_stack(&mut self, space: &Space, registers: &[usize], stack: Range<usize>) {
        // SAFETY: this is the part of the current stack that is in use. Some of it is padding,
        // which a volatile read takes as whatever bits lie there.
        let stack = stack.step_by(8).map(|at| unsafe { (at as *const usize).read_volatile() });
        for word in registers.iter().copied().chain(stack) {
            // SAFETY: it is the address of an object, and stays the same.
            let vouched =
                |object: Object| unsafe { Object::at(stack::vouch_for(object.address())) };
            // A loop over text may keep only the address just past its end. Loops over lists and sets
            // keep the object's own, since a dead neighbour of that kind may begin an endless list.
            let before = space.before(word).map(vouched).filter(|it| it.kind().is_text());
            for object in [space.containing(word).map(vouched), before].into_iter().flatten() {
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
        if !self.marks.has(address) {
            self.marks.insert(address);
            // SAFETY: it lies in the heap, and is now safe from the sweep.
            self.scan(unsafe { Object::at(address) });
        }
    }

    #[inline(always)]
    pub fn scan(&mut self, object: Object) {
        let header = header_of(object);
        if self.looks_for_poison {
            // SAFETY: it is its header.
            unsafe { poison::check_object(object, header) };
        }
        // SAFETY: it is its header.
        let mut fields = unsafe { object.fields_by(header) };
        match Kind::of(header) {
            Kind::Thunk | Kind::Closure => {
                // SAFETY: these kinds have a body.
                for cell in unsafe { body(header) }.known_cells() {
                    self.note(Field(cell.place()));
                }
            }
            Kind::Layered if self.is_full => {
                self.layered.push(object);
                fields.start += 1;
            }
            _ => {}
        }
        // SAFETY: these are its fields.
        unsafe { self.note_fields(object, fields) };
    }

    /// Notes some fields of an object, or the first of them if they are many.
    ///
    /// # Safety
    ///
    /// They are among its [`fields`](Object::fields).
    #[inline(always)]
    unsafe fn note_fields(&mut self, object: Object, mut fields: Range<usize>) {
        if fields.len() > PIECE {
            self.unfinished.push((object, fields.start + PIECE..fields.end));
            fields.end = fields.start + PIECE;
        }
        self.pending.reserve(fields.len());
        let (pending, mut len) = (self.pending.as_mut_ptr(), self.pending.len());
        // SAFETY: the caller vouches for each field, and there is room for it.
        unsafe {
            for field in fields.map(|index| Field::of(object, index)) {
                pending.add(len).write(field);
                len += usize::from(!self.marks.has(field.get().word()));
            }
            self.pending.set_len(len);
        }
    }

    pub fn is_done(&self) -> bool {
        self.pending.is_empty() && self.unfinished.is_empty() && self.layered.is_empty()
    }

    #[inline(always)]
    fn note(&mut self, field: Field) {
        if !self.marks.has(field.get().word()) {
            self.pending.push(field);
        }
    }

    /// Follows pending fields, up to about `most` of them.
    #[inline(never)]
    pub fn follow(&mut self, mut most: usize) {
        let mut batch = [Field(std::ptr::null_mut()); BATCH];
        while most > 0 {
            if self.pending.is_empty() {
                match self.unfinished.pop() {
                    // SAFETY: these are the rest of its fields.
                    Some((object, rest)) => unsafe { self.note_fields(object, rest) },
                    None if self.layered.is_empty() => return,
                    None => std::mem::take(&mut self.layered)
                        .into_iter()
                        .for_each(|set| self.note_lower_layer(set)),
                }
            }
            let len = self.pending.len().min(BATCH);
            let left = self.pending.len() - len;
            for (place, &field) in batch.iter_mut().zip(&self.pending[left..]) {
                prefetch(field.get().word());
                *place = field;
            }
            self.pending.truncate(left);
            batch[..len].iter().for_each(|&field| self.follow_one(field));
            most = most.saturating_sub(len);
        }
    }

    /// Marks what a field leads to, or else puts a thunk's result in its place.
    #[inline(always)]
    fn follow_one(&mut self, field: Field) {
        let value = field.get();
        if self.marks.has(value.word()) || value.is_small_int() {
            return;
        }
        // A remembered one has run since the collection began, so its result may be new.
        let had_run = |header| Kind::of(header) == Kind::Done && flags(header) & REMEMBERED == 0;
        if value.object_if(Tag::Thunk).map(header_of).is_some_and(had_run)
            && !value.settled().is(value)
        {
            field.replace(value, value.settled());
            self.note(field);
            // Evaluation may have copied the field into a new object, which the next collection sees.
            if self.is_overtaken {
                self.marks.spare(value.address());
            }
        } else {
            self.marks.insert(value.address());
            // SAFETY: it lies in the heap, and is now safe from the sweep.
            self.scan(unsafe { value.object() });
        }
    }

    /// A set that is only ever a lower layer keeps just the values that show through some upper
    /// one. The others were replaced by `//`, and may be the start of an endless list.
    fn note_lower_layer(&mut self, set: Object) {
        // SAFETY: both fields of a `Layered` are flat sets, which have a value for each name.
        unsafe {
            let [lower, upper] = [1, 2].map(|index| set.field(index).object());
            if self.marks.has(lower.address()) {
                return;
            }
            let [below, above] = [lower, upper].map(|it| Flat::names_by(it, header_of(it)));
            let mut hidden =
                self.hidden.remove(&lower.address()).unwrap_or_else(|| (0..below.len()).collect());
            hidden.retain(|&index| {
                let is_hidden = above.binary_search(&below[index]).is_ok();
                if !is_hidden {
                    self.note(Field::of(lower, 2 + index));
                }
                is_hidden
            });
            hidden.shrink_to_fit();
            self.hidden.insert(lower.address(), hidden);
        }
    }

    /// Marks all that is left, while evaluation waits.
    pub fn finish(&mut self) {
        self.follow(usize::MAX);
        for (lower, indices) in std::mem::take(&mut self.hidden) {
            if !self.marks.has(lower) {
                self.marks.insert(lower);
                for index in indices {
                    // SAFETY: it is a flat set with this index, and `null` needs no remembering.
                    unsafe { Object::at(lower).set_field(2 + index, Value::NULL) };
                }
            }
        }
        self.pending.shrink_to(1 << 14);
    }
}
