//! Lets two threads share the work of marking.
//!
//! A thread that runs out of work says so, and the other then gives it half of its own. Neither
//! waits for one that has not taken any, so a helper that starts late or never costs nothing.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

pub(super) struct Share<T> {
    is_wanted: AtomicBool,
    state: Mutex<State<T>>,
}

struct State<T> {
    offered: Vec<T>,
    /// How many threads have work.
    busy: usize,
}

impl<T> Share<T> {
    /// The thread that makes it has all the work.
    pub fn new() -> Self {
        let state = Mutex::new(State { offered: Vec::new(), busy: 1 });
        Self { is_wanted: AtomicBool::new(false), state }
    }

    fn state(&self) -> MutexGuard<'_, State<T>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives away the older half of `work`, if the other thread has none.
    #[inline(always)]
    pub fn offer(&self, work: &mut Vec<T>) {
        if self.is_wanted.load(Relaxed) && work.len() >= 8 {
            self.give(work);
        }
    }

    #[cold]
    fn give(&self, work: &mut Vec<T>) {
        let mut state = self.state();
        state.offered.extend(work.drain(..work.len() / 2));
        self.is_wanted.store(false, Relaxed);
    }

    /// Says that this thread has done what it had.
    pub fn finish(&self) {
        self.state().busy -= 1;
    }

    /// Waits for work, which must then be [finished](Self::finish); or for the end of all work.
    pub fn take(&self) -> Option<Vec<T>> {
        loop {
            let mut state = self.state();
            if !state.offered.is_empty() {
                state.busy += 1;
                return Some(std::mem::take(&mut state.offered));
            }
            if state.busy == 0 {
                return None;
            }
            self.is_wanted.store(true, Relaxed);
            drop(state);
            std::thread::yield_now();
        }
    }
}
