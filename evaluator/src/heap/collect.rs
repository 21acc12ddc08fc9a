//! Finds what is alive.

use std::ops::Range;

use super::Heap;
use super::object::{Kind, OLD, Object};
use super::space::{Run, Space};
use crate::{Value, stack};

/// How much may be allocated between two collections while the heap is small.
const NURSERY: usize = 4 << 20;

/// How much may grow old before everything is collected for the first time.
const FIRST_FULL: usize = 24 << 20;

/// Decides when to collect, and how much.
pub(crate) struct Schedule {
    /// Collect when this many bytes are young.
    nursery: usize,
    /// Collect everything when this many are old.
    full_at: usize,
    /// For tests: collect at every so many safe points, and overwrite what died.
    stress: Option<u32>,
    /// Since the last such collection, and those since the last full one.
    safe_points: usize,
    stressed: usize,
    /// Keep the thunks that short lists came from, by which printing tells them apart.
    keep_list_thunks: bool,
}

impl Schedule {
    pub fn new(stress: Option<u32>, keep_list_thunks: bool) -> Self {
        Self {
            nursery: NURSERY,
            full_at: FIRST_FULL,
            stress,
            safe_points: 0,
            stressed: 0,
            keep_list_thunks,
        }
    }

    pub(super) fn is_due(&self, space: &Space) -> bool {
        space.young >= self.nursery || self.stress.is_some()
    }
}

impl Heap {
    /// Collects everything, due or not.
    pub fn collect(&self, stack_top: usize) {
        let mut schedule = self.schedule.borrow_mut();
        (schedule.nursery, schedule.full_at) = (0, 0);
        drop(schedule);
        self.safe_point(stack_top);
    }

    /// Collects if it is time to. `stack_top` is where the evaluator's stack begins.
    #[inline(never)]
    pub fn safe_point(&self, stack_top: usize) {
        // The collector's own frames are left out: their unused parts hold values of long ago.
        let registers = stack::saved_registers();
        self.collect_if_due(&registers, stack::pointer().next_multiple_of(8)..stack_top);
        std::hint::black_box(&registers);
    }

    #[inline(never)]
    fn collect_if_due(&self, registers: &[usize], stack: Range<usize>) {
        let mut schedule = self.schedule.borrow_mut();
        let mut space = self.space.borrow_mut();
        let (before, mut full) = (space.old, space.old >= schedule.full_at);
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
        let keep_list_thunks = schedule.keep_list_thunks;
        let mut marker = Marker { space: &mut space, pending: Vec::new(), keep_list_thunks };
        self.remembered
            .borrow_mut()
            .drain(..)
            .filter(|_| !full)
            .for_each(|thunk| marker.scan(thunk));
        marker.scan_stack(registers, stack.clone());
        self.roots.scan(full, |value| marker.mark(value));
        marker.drain();

        let is_dead = |object: &mut Object| space.unmarked(object.address()).is_some();
        let dead: Vec<_> = self.foreigns.borrow_mut().extract_if(.., is_dead).collect();
        let dead: Vec<_> = dead.into_iter().map(crate::value::take_foreign).collect();
        if schedule.stress.is_some() {
            space.poison();
        }
        space.sweep();

        // Each collection reads the whole stack, so a deep one makes them rarer.
        schedule.nursery = (space.old / 4).clamp(NURSERY, 8 * NURSERY).max(stack.len() * 2);
        if full {
            // A heap that was nearly all alive is still being built.
            let growth = if space.old > before / 4 * 3 { 3 } else { 2 };
            let room = (space.capacity() - space.old) / 2;
            schedule.full_at = FIRST_FULL.max(space.old * growth).min(space.old + room);
            space.release(schedule.full_at - space.old + schedule.nursery);
        }
        // Their destructors are not ours, and may allocate.
        drop((schedule, space));
        self.filling(|| drop(dead));
    }
}

struct Marker<'s> {
    space: &'s mut Space,
    /// Fields that led to an unmarked object when they were read.
    pending: Vec<Field>,
    keep_list_thunks: bool,
}

/// A field of an object, seen as an object of one word.
type Field = Object;

impl Marker<'_> {
    /// Marks whatever a register or a word of the stack may point into.
    #[inline(never)]
    fn scan_stack(&mut self, registers: &[usize], stack: Range<usize>) {
        // SAFETY: this is the part of the current stack that is in use. Some of it is padding,
        // which a volatile read takes as whatever bits lie there.
        let stack = stack.step_by(8).map(|at| unsafe { (at as *const usize).read_volatile() });
        for word in registers.iter().copied().chain(stack) {
            // A loop over a slice may keep only the address just past its end.
            for address in [word, word.wrapping_sub(1)] {
                if let Some(object) = self.space.containing(address) {
                    self.mark_object(Object::at(stack::vouch_for(object.address())));
                }
            }
        }
    }

    #[inline(always)]
    fn mark(&mut self, value: Value) {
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
    fn scan(&mut self, object: Object) {
        if matches!(object.kind(), Kind::Thunk | Kind::Apply) {
            object.set_flag(OLD, true);
        }
        object.fields().for_each(|index| self.note(Object::at(object.address() + index * 8)));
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
            if value.is_thunk()
                && let Some(result) = value.peek().filter(|&result| self.may_stand_in(result))
            {
                field.set_field(0, result);
                self.note(field);
            } else if let Some(mark) = self.space.unmarked(value.object().address()) {
                mark.set();
                self.scan(value.object());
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
