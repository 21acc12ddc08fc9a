//! Runs fibers so that the run can be repeated.
//!
//! Turns are given in a fixed order, so all that chance decides is when each wait ends. In lockstep
//! one wait ends at a time, and its fiber runs at once. That happens when no fiber is ready, or when
//! those that are have had a number of turns. A list of [`Cue`]s then fixes the whole run.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

/// Busy fibers hold up the end of a wait for so many turns. A turn that is cut off counts as many.
pub(crate) const PATIENCE_IN_TURNS: u64 = 16;

/// A deadline interrupts evaluation only in a turn that has taken this long, for there is no telling
/// where that strikes.
pub(crate) const GRACE: Duration = Duration::from_millis(250);

/// The end of a wait.
#[derive(Clone)]
pub struct Cue {
    /// As [`Runtime::fiber`](crate::Runtime::fiber) names it.
    pub fiber: Rc<str>,
    /// It waited for the children of a `timeout`, whose time is up.
    pub is_timeout: bool,
    /// How many turns the fibers had had, if some were still ready.
    pub turn: Option<u64>,
}

/// Hears of the ends of waits, or decides them.
pub trait Conductor {
    /// Whether waits end by [`next`](Self::next), rather than by the clock.
    fn leads(&self) -> bool;

    /// The wait that is to end next.
    fn next(&self) -> Option<Cue> {
        None
    }

    /// A `timeout` has struck.
    fn timed_out(&self, cue: &Cue);

    /// No fiber can run, and none waits for the next cue. Each parked one is now woken in turn.
    fn is_stuck(&self) {}
}

pub(crate) struct Lockstep {
    pub conductor: Rc<dyn Conductor>,
    /// The one that is running.
    pub fiber: RefCell<Rc<str>>,
    /// The one that began this turn, until somebody takes it.
    pub cue: Cell<Option<Cue>>,
    pub turn_began: Cell<Instant>,
}

impl Lockstep {
    pub fn new(conductor: Rc<dyn Conductor>) -> Self {
        Self {
            conductor,
            fiber: RefCell::new("".into()),
            cue: Cell::new(None),
            turn_began: Instant::now().into(),
        }
    }
}
