//! Finds what is alive.

use super::Heap;
use super::object::{Kind, OLD, Object};
use super::space::{Run, Space};
use crate::{Value, stack};

/// How much may be allocated between two collections while the heap is small.
const NURSERY: usize = 4 << 20;

/// Decides when to collect, and how much.
pub(crate) struct Schedule {
    /// Collect when this many bytes are young.
    nursery: usize,
    /// Collect everything when this many are old.
    full_at: usize,
    /// For tests: collect at every so many safe points, and overwrite what died.
    stress: Option<u32>,
    safe_points: u32,
    /// Keep the thunks that short lists came from, by which printing tells them apart.
    keep_list_thunks: bool,
}

impl Schedule {
    pub fn new(stress: Option<u32>, keep_list_thunks: bool) -> Self {
        Self { nursery: NURSERY, full_at: 4 * NURSERY, stress, safe_points: 0, keep_list_thunks }
    }

    pub(super) fn is_due(&self, space: &Space) -> bool {
        space.young >= self.nursery || self.stress.is_some()
    }
}

impl Heap {
    /// Collects if it is time to. `stack_top` is where the evaluator's stack begins.
    #[inline(never)]
    pub fn safe_point(&self, stack_top: usize) {
        let mut schedule = self.schedule.borrow_mut();
        let mut space = self.space.borrow_mut();
        let mut full = space.old >= schedule.full_at;
        if let Some(period) = schedule.stress {
            self.poll.request();
            schedule.safe_points = schedule.safe_points.wrapping_add(1);
            if !schedule.safe_points.is_multiple_of(period) {
                return;
            }
            full |= (schedule.safe_points / period).is_multiple_of(61);
        }
        if self.paused.get() || !schedule.is_due(&space) {
            return;
        }

        self.runs.iter().for_each(|run| space.give_back(run.replace(Run::EMPTY)));
        let mut pending = self.remembered.take();
        if full {
            pending.clear();
            space.unmark_all();
        }
        let keep_list_thunks = schedule.keep_list_thunks;
        let mut marker = Marker { space: &mut space, pending, keep_list_thunks };
        let stack_size = marker.scan_stack(stack_top);
        self.roots.scan(full, |value| marker.mark(value));
        marker.drain();
        self.remembered.replace(marker.pending);

        let is_dead = |object: &mut Object| space.unmarked(object.address()).is_some();
        let dead: Vec<_> = self.foreigns.borrow_mut().extract_if(.., is_dead).collect();
        let dead: Vec<_> = dead.into_iter().map(crate::value::take_foreign).collect();
        if schedule.stress.is_some() {
            space.poison();
        }
        space.sweep();

        // Each collection reads the whole stack, so a deep one makes them rarer.
        schedule.nursery = NURSERY.max(space.old / 16).max(stack_size * 2);
        if full {
            let room = (space.capacity() - space.old) / 2;
            schedule.full_at = (4 * NURSERY).max(space.old * 2).min(space.old + room);
            space.release(schedule.full_at - space.old + schedule.nursery);
        }
        // Their destructors are not ours, and may allocate.
        drop((schedule, space));
        self.filling(|| drop(dead));
    }
}

struct Marker<'s> {
    space: &'s mut Space,
    /// Marked objects whose fields are yet to be read.
    pending: Vec<Object>,
    keep_list_thunks: bool,
}

impl Marker<'_> {
    /// Marks whatever a word of the stack may point into, and gives the stack's size.
    #[inline(never)]
    fn scan_stack(&mut self, top: usize) -> usize {
        let registers = stack::saved_registers();
        let bottom = stack::pointer().next_multiple_of(8);
        // SAFETY: this is the part of the current stack that is in use. Some of it is padding,
        // which a volatile read takes as whatever bits lie there.
        let stack =
            (bottom..top).step_by(8).map(|at| unsafe { (at as *const usize).read_volatile() });
        for word in registers.into_iter().chain(stack) {
            // A loop over a slice may keep only the address just past its end.
            for address in [word, word.wrapping_sub(1)] {
                if let Some(object) = self.space.containing(address) {
                    self.mark_object(object);
                }
            }
        }
        top - bottom
    }

    #[inline(always)]
    fn mark(&mut self, value: Value) {
        if !value.is_small_int() {
            self.mark_object(value.object());
        }
    }

    #[inline(always)]
    fn mark_object(&mut self, object: Object) {
        if let Some(mark) = self.space.unmarked(object.address()) {
            mark.set();
            self.pending.push(object);
        }
    }

    fn drain(&mut self) {
        while let Some(object) = self.pending.pop() {
            if matches!(object.kind(), Kind::Thunk | Kind::Apply) {
                object.set_flag(OLD, true);
            }
            for index in object.fields() {
                let mut value = object.field(index);
                if value.is_thunk() {
                    if self.space.unmarked(value.object().address()).is_none() {
                        continue;
                    }
                    if let Some(result) = value.peek().filter(|&result| self.may_stand_in(result)) {
                        object.set_field(index, result);
                        value = result;
                    }
                }
                self.mark(value);
            }
        }
    }

    /// Whether a result may replace its thunk. Nix tells functions apart by their thunks.
    #[inline(always)]
    fn may_stand_in(&self, result: Value) -> bool {
        let is_short_list = || result.as_list().is_some_and(|list| list.is_short());
        !(result.is_function() || self.keep_list_thunks && is_short_list())
    }
}
