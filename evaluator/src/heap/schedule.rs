//! Decides when to collect, and how much.

use std::ops::Range;

use super::space::Space;

/// The least and the most that is allocated between two collections.
const NURSERY: Range<usize> = 3 << 20..32 << 20;

/// How much may grow old before everything is collected for the first time.
pub(super) const FIRST_FULL: usize = 24 << 20;

/// The least and the most [`Schedule::backoff`].
const BACKOFF: Range<usize> = 2..16;

/// Up to this depth of the stack, in bytes, stress collects as often as it was asked to. Evaluating
/// a NixOS server takes half as much in a debug build.
const FULLY_STRESSED_STACK: usize = 512 << 10;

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

/// A collection that is to be, with the sizes of the heap before it.
#[derive(Clone, Copy)]
pub(super) struct Plan {
    pub is_full: bool,
    pub pace: Pace,
    is_steady: bool,
    old: usize,
    pub young: usize,
}

/// What evaluation does while the heap is marked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pace {
    Wait,
    /// It goes on, if there is much to mark and another thread to do so.
    Overlap,
    /// For tests: it goes on, with a marker that does nothing until the next collection.
    Overtake,
}

impl Schedule {
    pub fn new(stress: Option<u32>) -> Self {
        Self {
            nursery: NURSERY.start,
            full_at: FIRST_FULL,
            steady: 0,
            backoff: BACKOFF.start,
            stress,
            safe_points: 0,
            stressed: 0,
        }
    }

    pub(super) fn is_stressed(&self) -> bool {
        self.stress.is_some()
    }

    /// Makes a full collection due, which evaluation waits for.
    pub(super) fn force(&mut self) {
        self.nursery = 0;
    }

    pub(super) fn is_forced(&self) -> bool {
        self.nursery == 0
    }

    pub(super) fn is_due(&self, space: &Space) -> bool {
        space.young >= self.nursery
    }

    /// Counts a safe point, and says whether stress wants a collection at it.
    pub(super) fn is_due_by_stress(&mut self, stack: usize) -> bool {
        let Some(period) = self.stress else { return false };
        // Each collection reads the whole stack, so a runaway recursion would never reach its limit.
        let excess = stack.saturating_sub(FULLY_STRESSED_STACK) >> 16;
        self.safe_points = (self.safe_points + 1) % (period as usize * (1 + excess.pow(2)));
        self.safe_points == 0
    }

    pub(super) fn plan(&mut self, &Space { old, young, .. }: &Space) -> Plan {
        let is_steady = self.steady >= self.backoff * old.max(NURSERY.start);
        let mut is_full = self.is_forced() || old >= self.full_at || is_steady;
        if self.is_stressed() {
            self.stressed += 1;
            is_full |= self.stressed >= 61 * (1 + (old >> 16));
        }
        let pace = match self.stress {
            _ if self.is_forced() => Pace::Wait,
            Some(_) if (self.stressed + young / 8).is_multiple_of(3) => Pace::Overtake,
            _ => Pace::Overlap,
        };
        if is_full {
            self.stressed = 0;
        }
        Plan { is_full, pace, is_steady, old, young }
    }

    /// Learns from a collection that has ended, and gives the bytes that will be needed until the
    /// next full one, if this was one.
    pub(super) fn adjust(&mut self, plan: Plan, space: &Space, stack: usize) -> Option<usize> {
        // Each collection reads the whole stack, so a deep one makes them rarer.
        self.nursery = (space.old / 8).clamp(NURSERY.start, NURSERY.end).max(stack * 2);
        let has_grown = space.old > plan.old + plan.young / 16;
        self.steady = if plan.is_full || has_grown { 0 } else { self.steady + plan.young };
        if !plan.is_full {
            return None;
        }
        // A heap that was nearly all alive is still being built.
        let was_alive = space.old > plan.old / 4 * 3;
        let room = (space.capacity() - space.old) / 2;
        self.full_at =
            FIRST_FULL.max(space.old * if was_alive { 3 } else { 2 }).min(space.old + room);
        self.backoff = match was_alive {
            true => (self.backoff * (1 + usize::from(plan.is_steady))).min(BACKOFF.end),
            false => BACKOFF.start,
        };
        Some(self.full_at - space.old + self.nursery)
    }
}
