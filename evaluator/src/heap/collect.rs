//! A collection, from its roots to its sweep.
//!
//! It *begins* at a safe point: the blocks that it is about are frozen, so that nothing more is
//! allocated in them, and the roots are marked. Another thread then marks the rest while evaluation
//! goes on. All that was alive at the beginning survives, for the only references that evaluation
//! can destroy are the captures of a thunk, and the write barrier keeps those. At a later safe point
//! the collection *ends*: whatever is left is marked, and the frozen blocks are swept.

use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::mark::Marker;
use super::object::{Kind, Object, REMEMBERED};
use super::schedule::{FIRST_FULL, Pace, Plan};
use super::space::Run;
use super::{Heap, Mapping};
use crate::{Value, stack};

/// So many fields are followed in about the time that it takes to start a thread.
const FEW_FIELDS: usize = 1000;

/// Whether marking may run beside evaluation. That depends on the order in which one processor sees
/// another's stores, and has been tested on real hardware only for x86-64.
const MARKS_CONCURRENTLY: bool = cfg!(target_arch = "x86_64");

/// The marker, for whichever thread gets to it.
pub(super) struct SharedMarker {
    marker: Mutex<Marker>,
    /// The evaluator wants it back.
    is_recalled: AtomicBool,
}

impl SharedMarker {
    pub fn new(marker: Marker) -> Self {
        Self { marker: Mutex::new(marker), is_recalled: AtomicBool::new(false) }
    }

    fn lock(&self) -> MutexGuard<'_, Marker> {
        self.marker.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes it from the other thread, however far that has got.
    pub fn recall(&self) -> MutexGuard<'_, Marker> {
        self.is_recalled.store(true, Relaxed);
        self.lock()
    }

    fn work(&self) {
        let mut marker = self.lock();
        let is_ours = || !self.is_recalled.load(Relaxed);
        while is_ours() && !marker.is_done() {
            marker.follow(FEW_FIELDS);
        }
        let Marker { frozen, marks, .. } = &mut *marker;
        frozen.iter_mut().take_while(|_| is_ours()).for_each(|block| _ = block.survey(marks));
    }

    fn is_done(&self) -> bool {
        self.marker.try_lock().is_ok_and(|marker| marker.is_done())
    }
}

/// One that has begun and not ended.
pub(super) struct Collection {
    plan: Plan,
    /// What thunks had captured before they were updated.
    overwritten: Vec<Value>,
}

impl Heap {
    /// Whether an object has survived a collection, or is among those that are being marked.
    ///
    /// # Safety
    ///
    /// The object is a thunk, a closure or a buffer. These kinds lie nowhere but in the heap.
    #[inline(always)]
    pub unsafe fn is_old(&self, object: Object) -> bool {
        // SAFETY: the caller's promise.
        unsafe { self.survivors.has(object.address()) }
    }

    /// Whether another thread may be reading old objects.
    pub fn is_marking(&self) -> bool {
        self.collection.borrow().is_some()
    }

    /// Tells the collector that `object` is about to refer to other values than it does now.
    ///
    /// # Safety
    ///
    /// The object is a thunk, a closure or a buffer.
    #[inline(always)]
    pub unsafe fn write_barrier(&self, object: Object) {
        // SAFETY: the caller's promise.
        unsafe {
            if self.is_old(object) {
                self.remember(object);
            }
        }
    }

    /// Has the next collection scan an old object, and the present one keep what it refers to now.
    ///
    /// # Safety
    ///
    /// As for [`write_barrier`](Self::write_barrier).
    #[inline(never)]
    unsafe fn remember(&self, object: Object) {
        if object.flags() & REMEMBERED != 0 {
            return;
        }
        // SAFETY: each of these kinds has the flag.
        unsafe { object.set_flag(REMEMBERED, true) };
        self.remembered.borrow_mut().push(object);
        if let Some(Collection { overwritten, .. }) = &mut *self.collection.borrow_mut() {
            // SAFETY: these are its fields, and a thunk has a body.
            unsafe {
                overwritten.extend(object.fields().map(|index| object.field(index)));
                if object.kind() == Kind::Thunk {
                    overwritten.extend(object.body().known_cells().map(|cell| cell.get()));
                }
            }
        }
    }

    /// Collects everything, due or not.
    pub fn collect(&self, stack: Range<usize>) {
        self.end_collection(&stack);
        self.schedule.borrow_mut().force();
        self.safe_point(stack);
    }

    pub fn may_hold_much_garbage(&self) -> bool {
        let space = self.space.borrow();
        let frozen = self.collection.borrow().as_ref().map_or(0, |it| it.plan.young);
        space.old + frozen + space.young > FIRST_FULL
    }

    /// Collects if it is time to. `stack` is all of the evaluator's, used or not.
    #[inline(never)]
    pub fn safe_point(&self, stack: Range<usize>) {
        // The collector's own frames are left out: their unused parts hold values of long ago.
        let registers = stack::saved_registers();
        self.collect_if_due(&registers, stack::pointer().next_multiple_of(8), &stack);
        std::hint::black_box(&registers);
    }

    #[inline(never)]
    fn collect_if_due(&self, registers: &[usize], top: usize, stack: &Range<usize>) {
        let mut schedule = self.schedule.borrow_mut();
        if schedule.is_stressed() {
            self.poll.request();
        }
        let is_due =
            schedule.is_due_by_stress(stack.end - top) | schedule.is_due(&self.space.borrow());
        drop(schedule);
        if self.paused.get() {
            return;
        }
        if is_due || self.marker.is_done() {
            self.end_collection(stack);
        }
        if is_due && !self.begin_collection(registers, top..stack.end) {
            self.end_collection(stack);
        }
    }

    /// Says whether evaluation may go on before it ends.
    fn begin_collection(&self, registers: &[usize], stack: Range<usize>) -> bool {
        let (space, mut marker) = (&mut *self.space.borrow_mut(), self.marker.recall());
        let plan = self.schedule.borrow_mut().plan(space);
        self.runs.iter().for_each(|run| space.give_back(run.replace(Run::EMPTY)));
        marker.begin(space.freeze(plan.is_full), &self.survivors, plan.is_full);
        for object in self.remembered.borrow_mut().drain(..) {
            // SAFETY: only thunks, closures and buffers are remembered.
            unsafe { object.set_flag(REMEMBERED, false) };
            if !plan.is_full {
                marker.scan(object);
            }
        }
        marker.scan_stack(space, registers, stack);
        self.roots.scan(plan.is_full, |value| marker.mark(value));
        self.collection.replace(Some(Collection { plan, overwritten: Vec::new() }));
        match plan.pace {
            Pace::Wait => return false,
            Pace::Overtake => {
                marker.is_overtaken = true;
                return true;
            }
            Pace::Overlap => marker.follow(FEW_FIELDS),
        }
        if !MARKS_CONCURRENTLY || marker.is_done() || !space.helper.is_available() {
            return false;
        }
        marker.is_overtaken = true;
        self.marker.is_recalled.store(false, Relaxed);
        drop(marker);
        let (marker, poll) = (self.marker.clone(), self.poll.clone());
        space.helper.start(move || {
            marker.work();
            poll.request();
        })
    }

    /// Ends the collection that is under way, if one is.
    fn end_collection(&self, stack: &Range<usize>) {
        let Some(Collection { plan, overwritten }) = self.collection.take() else { return };
        let (mut schedule, mut space) = (self.schedule.borrow_mut(), self.space.borrow_mut());
        let mut marker = self.marker.recall();
        overwritten.into_iter().for_each(|value| marker.mark(value));
        marker.finish();

        let is_dead = |object: &mut Object| !marker.marks.has(object.address());
        let dead: Vec<_> = self.foreigns.borrow_mut().extract_if(.., is_dead).collect();
        // SAFETY: each has died, and has just been taken off the list.
        let take = |object| unsafe { crate::value::take_foreign(object) };
        let dead: Vec<_> = dead.into_iter().map(take).collect();
        for mut block in std::mem::take(&mut marker.frozen).into_iter().rev() {
            space.sweep(&mut block, &marker.marks);
            marker.marks.swap(&self.survivors, block.offsets());
        }

        if let Some(needed) = schedule.adjust(plan, &space, stack.end - stack::pointer()) {
            space.release(needed);
            self.remembered.borrow_mut().shrink_to(1 << 16);
            let unused = stack.start..stack::pointer().saturating_sub(1 << 20) >> 16 << 16;
            if !unused.is_empty() {
                // SAFETY: it ends well beyond the collector's own frames.
                unsafe { Mapping::release_stack(unused) };
            }
        }
        // Their destructors are not ours, and may allocate.
        drop((schedule, space, marker));
        self.filling(|| drop(dead));
    }
}
