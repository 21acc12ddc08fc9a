//! Finds what is alive.

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};

use rustc_hash::FxHashMap;

use super::object::{Kind, OLD, Object};
use super::prefetch;
use super::share::Share;
use super::space::{Marks, Space};
use crate::value::{Flat, Tag};
use crate::{Value, stack};

/// How many fields are followed before a second thread is asked to help.
const ALONE: usize = 2000;
/// How many fields of one object are pending at a time.
const PIECE: usize = 1024;

pub(super) struct Marker<'s> {
    space: &'s Space,
    marks: Marks<'s>,
    /// Fields that led to an unmarked object when they were read.
    pending: Vec<Field>,
    /// Long objects, with the fields that have not been read yet.
    unfinished: Vec<(Object, Range<usize>)>,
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
        unsafe { Value::from_word(AtomicUsize::from_ptr(self.0.cast()).load(Relaxed)) }
    }

    #[inline(always)]
    fn set(self, value: Value) {
        // SAFETY: as for `get`; and no reference to a field is ever handed out.
        unsafe { AtomicUsize::from_ptr(self.0.cast()).store(value.word(), Relaxed) }
    }

    #[inline(always)]
    fn is_unmarked(self, marks: Marks) -> bool {
        let value = self.get();
        !value.is_small_int() & marks.unmarked(value.address()).is_some()
    }
}

/// The header of an object that one thread may flag while the other asks whether it is `Done`.
#[inline(always)]
fn shared_header<'a>(object: Object) -> &'a AtomicUsize {
    // SAFETY: it is an aligned word of a live object, which only the one who marks it writes to.
    unsafe { AtomicUsize::from_ptr(object.place(0)) }
}

/// What two markers have in common.
struct Team {
    space: *const Space,
    share: Share<Field>,
    /// The helper's [`Marker::layered`].
    layered: Mutex<Vec<Object>>,
}

// SAFETY: the helper touches the heap only while it has work, for whose end the evaluator waits.
// Then it reads only the space's table of blocks, whose marks are atomic. So is each access to a
// word that marking may write: a field that holds a thunk, or the header of a pending thunk.
unsafe impl Send for Team {}
// SAFETY: see above.
unsafe impl Sync for Team {}

impl Team {
    fn help(&self, is_full: bool) {
        while let Some(pending) = self.share.take() {
            // SAFETY: the evaluator waits until this work is finished.
            let mut marker = Marker { pending, ..Marker::new(unsafe { &*self.space }, is_full) };
            marker.follow(usize::MAX, Some(&self.share));
            let mut layered = self.layered.lock().unwrap_or_else(PoisonError::into_inner);
            layered.extend(marker.layered.unwrap_or_default());
            drop(layered);
            self.share.finish();
        }
    }
}

impl<'s> Marker<'s> {
    pub fn new(space: &'s Space, is_full: bool) -> Self {
        let (pending, unfinished, layered) = (Vec::new(), Vec::new(), is_full.then(Vec::new));
        Self { space, marks: space.marks(), pending, unfinished, layered }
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
            // A loop over a slice may keep only the address just past its end. Anything else
            // merely lies before a live object, and may begin an endless list.
            let before = self.space.before(word).map(vouched);
            let before = before.filter(|it| it.kind().is_sequence());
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
        if let Some(mark) = self.marks.unmarked(address) {
            mark.set();
            // SAFETY: it lies in the heap, and is now safe from the sweep.
            self.scan(unsafe { Object::at(address) });
        }
    }

    #[inline(always)]
    pub fn scan(&mut self, object: Object) {
        let mut fields = object.fields();
        match (object.kind(), &mut self.layered) {
            (Kind::Thunk | Kind::Apply | Kind::Buffer, _) => {
                shared_header(object).store(object.header() | usize::from(OLD) << 8, Relaxed);
            }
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
        let (marks, pending, mut len) = (self.marks, self.pending.as_mut_ptr(), self.pending.len());
        // SAFETY: the caller vouches for each field, and there is room for it.
        unsafe {
            for field in fields.map(|index| Field::of(object, index)) {
                pending.add(len).write(field);
                len += usize::from(field.is_unmarked(marks));
            }
            self.pending.set_len(len);
        }
    }

    fn is_done(&self) -> bool {
        self.pending.is_empty() && self.unfinished.is_empty()
    }

    #[inline(always)]
    fn note(&mut self, field: Field) {
        if field.is_unmarked(self.marks) {
            self.pending.push(field);
        }
    }

    /// Follows all pending fields, with help if they lead far.
    fn drain(&mut self) {
        self.follow(ALONE, None);
        if self.is_done() {
            return;
        }
        let team =
            Arc::new(Team { space: self.space, share: Share::new(), layered: Mutex::default() });
        let (theirs, is_full) = (team.clone(), self.layered.is_some());
        if !self.space.helper.start(move || theirs.help(is_full)) {
            return self.follow(usize::MAX, None);
        }
        while !self.is_done() {
            self.follow(usize::MAX, Some(&team.share));
            team.share.finish();
            self.pending.extend(team.share.take().unwrap_or_default());
        }
        if let Some(layered) = &mut self.layered {
            layered.append(&mut team.layered.lock().unwrap_or_else(PoisonError::into_inner));
        }
    }

    /// Follows pending fields, up to about `most` of them.
    ///
    /// Marking is mostly waiting for memory, so objects are asked for some turns before their own.
    #[inline(never)]
    fn follow(&mut self, most: usize, share: Option<&Share<Field>>) {
        let mut coming = [None::<Field>; 16];
        let mut idle = 0;
        for turn in 0..most {
            if self.pending.is_empty() {
                match self.unfinished.pop() {
                    // SAFETY: these are the rest of its fields.
                    Some((object, rest)) => unsafe { self.note_fields(object, rest) },
                    None if idle >= coming.len() => return,
                    None => {}
                }
            }
            share.inspect(|share| share.offer(&mut self.pending));
            let next = self.pending.pop().inspect(|field| prefetch(field.get().address()));
            idle = if next.is_some() { 0 } else { idle + 1 };
            let Some(field) = std::mem::replace(&mut coming[turn % 16], next) else { continue };
            let value = field.get();
            let is_done = |thunk| Kind::of(shared_header(thunk).load(Relaxed)) == Kind::Done;
            if value.object_if(Tag::Thunk).is_some_and(is_done) && !value.settled().is(value) {
                field.set(value.settled());
                self.note(field);
            } else if let Some(mark) = self.marks.unmarked(value.address()) {
                if share.is_none() {
                    mark.set();
                } else if !mark.race() {
                    continue;
                }
                // SAFETY: it lies in the heap, and is now safe from the sweep.
                self.scan(unsafe { Object::at(value.address()) });
            }
        }
        self.pending.extend(coming.into_iter().flatten());
    }

    /// Marks all that the marked objects lead to.
    ///
    /// A set that is only ever a lower layer keeps just the values that show through some upper
    /// one. The others were replaced by `//`, and may be the start of an endless list.
    pub fn finish(mut self) {
        // For each lower layer that is not marked, the indices that are hidden wherever it is used.
        let mut hidden = FxHashMap::<usize, Vec<usize>>::default();
        self.drain();
        while let Some(sets) = self.layered.as_mut().map(std::mem::take).filter(|it| !it.is_empty())
        {
            for set in sets {
                // SAFETY: both fields of a `Layered` are sets.
                let layers = [1, 2].map(|index| Flat::of(unsafe { set.field(index).object() }));
                let [Some(lower), Some(upper)] = layers else { unreachable!("a layer is flat") };
                if self.marks.unmarked(lower.object().address()).is_none() {
                    continue;
                }
                let all = || (0..lower.len()).collect();
                hidden.entry(lower.object().address()).or_insert_with(all).retain(|&index| {
                    let is_hidden = upper.find(lower.names()[index]).is_some();
                    if !is_hidden {
                        // SAFETY: it has a value for each name.
                        self.note(unsafe { Field::of(lower.object(), 2 + index) });
                    }
                    is_hidden
                });
            }
            self.drain();
        }
        for (lower, indices) in hidden {
            if let Some(mark) = self.marks.unmarked(lower) {
                mark.set();
                for index in indices {
                    // SAFETY: it is a flat set with this index, and `null` needs no remembering.
                    unsafe { Object::at(lower).set_field(2 + index, Value::NULL) };
                }
            }
        }
    }
}
