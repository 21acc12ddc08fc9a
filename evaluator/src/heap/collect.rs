//! Decides when to collect, and does so.

use std::ops::Range;

use super::mark::Marker;
use super::object::Object;
use super::space::{Run, Space};
use super::{Heap, Mapping};
use crate::stack;

/// How much may be allocated between two collections while the heap is small.
const NURSERY: usize = 4 << 20;

/// How much may grow old before everything is collected for the first time.
const FIRST_FULL: usize = 24 << 20;

/// The least and the most [`Schedule::backoff`].
const BACKOFF: Range<usize> = 2..16;

/// Decides when to collect, and how much.
pub(crate) struct Schedule {
    /// Collect when this many bytes are young.
    nursery: usize,
    /// Collect everything when this many are old.
    full_at: usize,
    /// The bytes allocated since the heap last grew by much, or was collected whole.
    steady: usize,
    /// Collect everything when those are this many times the old ones: a peak may have passed.
    backoff: usize,
    /// For tests: collect at every so many safe points, and overwrite what died.
    stress: Option<u32>,
    /// Since the last such collection, and those since the last full one.
    safe_points: usize,
    stressed: usize,
}

impl Schedule {
    pub fn new(stress: Option<u32>) -> Self {
        Self {
            nursery: NURSERY,
            full_at: FIRST_FULL,
            steady: 0,
            backoff: BACKOFF.start,
            stress,
            safe_points: 0,
            stressed: 0,
        }
    }

    pub(super) fn is_due(&self, space: &Space) -> bool {
        space.young >= self.nursery || self.stress.is_some()
    }
}

impl Heap {
    /// Collects everything, due or not.
    pub fn collect(&self, stack: Range<usize>) {
        let mut schedule = self.schedule.borrow_mut();
        (schedule.nursery, schedule.full_at) = (0, 0);
        drop(schedule);
        self.safe_point(stack);
    }

    pub fn may_hold_much_garbage(&self) -> bool {
        let space = self.space.borrow();
        space.old + space.young > FIRST_FULL
    }

    /// Collects if it is time to. `stack` is all of the evaluator's, used or not.
    #[inline(never)]
    pub fn safe_point(&self, stack: Range<usize>) {
        // The collector's own frames are left out: their unused parts hold values of long ago.
        let registers = stack::saved_registers();
        self.collect_if_due(
            &registers,
            stack::pointer().next_multiple_of(8)..stack.end,
            stack.start,
        );
        std::hint::black_box(&registers);
    }

    #[inline(never)]
    fn collect_if_due(&self, registers: &[usize], stack: Range<usize>, stack_limit: usize) {
        let mut schedule = self.schedule.borrow_mut();
        let mut space = self.space.borrow_mut();
        let (before, young) = (space.old, space.young);
        let is_steady = schedule.steady >= schedule.backoff * before.max(NURSERY);
        let mut full = before >= schedule.full_at || is_steady;
        if let Some(period) = schedule.stress {
            self.poll.request();
            // Less often as each collection gets dearer, or deep and large runs would never end.
            schedule.safe_points += 1;
            let is_forced = schedule.nursery == 0;
            if !is_forced
                && schedule.safe_points < period as usize * (1 + (stack.len() >> 16).pow(2))
            {
                return;
            }
            schedule.safe_points = 0;
            schedule.stressed += 1;
            full |= schedule.stressed >= 61 * (1 + (space.old >> 16));
            if full {
                schedule.stressed = 0;
            }
        }
        if self.paused.get() || !schedule.is_due(&space) {
            return;
        }

        self.runs.iter().for_each(|run| space.give_back(run.replace(Run::EMPTY)));
        if full {
            space.unmark_all();
        }
        let mut marker = Marker::new(&space, full);
        self.remembered
            .borrow_mut()
            .drain(..)
            .filter(|_| !full)
            .for_each(|thunk| marker.scan(thunk));
        marker.scan_stack(registers, stack.clone());
        self.roots.scan(full, |value| marker.mark(value));
        marker.finish();

        let is_dead = |object: &mut Object| space.marks().unmarked(object.address()).is_some();
        let dead: Vec<_> = self.foreigns.borrow_mut().extract_if(.., is_dead).collect();
        // SAFETY: each has died, and has just been taken off the list.
        let take = |object| unsafe { crate::value::take_foreign(object) };
        let dead: Vec<_> = dead.into_iter().map(take).collect();
        if schedule.stress.is_some() {
            space.poison();
        }
        space.sweep();

        // Each collection reads the whole stack, so a deep one makes them rarer.
        schedule.nursery = (space.old / 4).clamp(NURSERY, 8 * NURSERY).max(stack.len() * 2);
        let has_grown = space.old > before + young / 16;
        schedule.steady = if full || has_grown { 0 } else { schedule.steady + young };
        if full {
            // A heap that was nearly all alive is still being built.
            let was_alive = space.old > before / 4 * 3;
            let room = (space.capacity() - space.old) / 2;
            schedule.full_at =
                FIRST_FULL.max(space.old * if was_alive { 3 } else { 2 }).min(space.old + room);
            schedule.backoff = match was_alive {
                true => (schedule.backoff * (1 + usize::from(is_steady))).min(BACKOFF.end),
                false => BACKOFF.start,
            };
            space.release(schedule.full_at - space.old + schedule.nursery);
            self.remembered.borrow_mut().shrink_to(1 << 16);
            let unused = stack_limit..stack.start.saturating_sub(1 << 20) >> 16 << 16;
            if !unused.is_empty() {
                // SAFETY: it ends well beyond the collector's own frames.
                unsafe { Mapping::release_stack(unused) };
            }
        }
        // Their destructors are not ours, and may allocate.
        drop((schedule, space));
        self.filling(|| drop(dead));
    }
}
