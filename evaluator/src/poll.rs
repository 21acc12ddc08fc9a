//! One comparison, made at every force and call, that stands for three: the stack is nearly full,
//! a collection is due, or someone wants evaluation to stop.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use crate::{Error, ErrorKind, Evaluator, Result, stack};

#[derive(Default)]
pub(crate) struct Poll {
    /// A stack pointer below this takes the slow path.
    limit: AtomicUsize,
    interrupted: AtomicBool,
}

impl Poll {
    pub fn request(&self) {
        self.limit.store(usize::MAX, SeqCst);
    }
}

/// Stops evaluation from another thread or from a signal handler.
#[derive(Clone)]
pub struct Interrupter(Arc<Poll>);

impl Interrupter {
    /// Makes the next force or call fail with [`ErrorKind::Interrupted`]. What was being evaluated
    /// can be forced again later.
    pub fn interrupt(&self) {
        self.0.interrupted.store(true, SeqCst);
        self.0.request();
    }
}

impl Evaluator {
    /// A handle that stops this evaluator.
    pub fn interrupter(&self) -> Interrupter {
        Interrupter(self.poll.clone())
    }

    /// Lets `applies`, which runs on the evaluator's thread, decide whether an interrupt is
    /// delivered or dropped.
    pub fn filter_interrupts(&self, applies: impl Fn() -> bool + 'static) {
        *self.interrupt_filter.borrow_mut() = Box::new(applies);
    }

    /// A point at which the collector may run and an interrupt may be delivered. Forcing a thunk
    /// and calling a function or, by [`call`](Self::call), a builtin are such points already;
    /// recursion and loops that may do neither call this.
    #[inline(always)]
    pub fn safe_point(&self) -> Result<()> {
        if stack::pointer() < self.poll.limit.load(Relaxed) {
            self.poll_slow_path()
        } else {
            Ok(())
        }
    }

    #[cold]
    #[inline(never)]
    fn poll_slow_path(&self) -> Result<()> {
        self.poll.limit.store(self.stack.start, SeqCst);
        self.heap.safe_point(self.stack.clone());
        self.plan_census();
        if self.poll.interrupted.swap(false, SeqCst) && self.interrupt_filter.borrow()() {
            return Err(Error::new(ErrorKind::Interrupted, "interrupted"));
        }
        self.check_stack()
    }

    /// Clears the stack just beyond the caller's frame. A loop that runs for long calls this now and
    /// then, so that the collector does not take what earlier calls left there for live values.
    #[inline(never)]
    pub fn forget_dead_frames(&self) {
        std::hint::black_box(&mut [0usize; if cfg!(debug_assertions) { 16_384 } else { 1024 }]);
    }

    /// Sees to it that no stale word in the frames so far, or in those that the caller makes next,
    /// keeps alive what is made from now on. A loop that runs for long calls this first.
    #[doc(hidden)]
    #[inline(always)]
    pub fn forget_the_past(&self) {
        self.heap.fence();
        self.forget_dead_frames();
    }

    /// Fails if the stack is nearly full. It never collects.
    #[inline]
    pub fn check_stack(&self) -> Result<()> {
        if stack::pointer() < self.stack.start {
            return Err(Error::other("stack overflow (possible infinite recursion)"));
        }
        Ok(())
    }
}
