//! What all runs on one evaluator share, nested ones included.

use std::cell::{Cell, OnceCell};
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use nix_exec_evaluator::{Error, Evaluator, Pos, Result, Value};
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};

use crate::effect::{Action, finish_with};
use crate::error::{Failure, Stop, cancellation, no_thread};
use crate::fiber::{Pause, Step};
use crate::lockstep::{Conductor, Cue, GRACE, Lockstep};
use crate::scheduler::Scheduler;
use crate::signals;
use crate::watchdog::Watchdog;

/// Hears of what a run does not return.
pub trait Observer {
    /// Whether to time effects and call [`effect`](Self::effect).
    fn wants_effects(&self) -> bool {
        false
    }

    /// An effect has ended.
    fn effect(&self, _: &Evaluator, _name: &str, _: Pos, _took: Duration, _succeeded: bool) {}

    /// An error arose while cleaning up after another, which is the one that goes on.
    fn lost(&self, _: &Evaluator, _: &Error) {}
}

/// An observer that does nothing.
pub struct Unobserved;

impl Observer for Unobserved {}

/// What may cancel a fiber from outside its run.
#[derive(Clone, Copy)]
pub(crate) struct CancelScope {
    pub deadline: Option<Instant>,
    /// Whether a request to stop the whole program reaches it.
    is_stoppable: bool,
}

impl CancelScope {
    pub const NONE: Self = Self { deadline: None, is_stoppable: false };

    pub fn until(self, deadline: Option<Instant>) -> Self {
        Self { deadline: self.deadline.into_iter().chain(deadline).min(), ..self }
    }

    pub fn is_triggered(self, stop: &StopRequest) -> bool {
        self.is_stoppable && stop.is_made()
            || self.deadline.is_some_and(|deadline| deadline <= Instant::now())
    }
}

/// Where a request to stop may come from.
#[derive(Clone)]
pub(crate) enum StopRequest {
    Never,
    Signal,
    /// Another thread.
    Flag(Arc<AtomicBool>),
}

impl StopRequest {
    fn is_made(&self) -> bool {
        match self {
            Self::Never => false,
            Self::Signal => signals::received().is_some(),
            Self::Flag(flag) => flag.load(SeqCst),
        }
    }
}

/// Wakes the evaluator's thread. Ringing is safe in a signal handler.
#[derive(Clone)]
pub(crate) struct Alarm(Arc<OwnedFd>);

impl Alarm {
    pub fn ring(&self) {
        // It fails only if it is ringing already.
        _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }
}

/// Runs IO values. It costs nothing to make, and sets up threads and handlers when first needed.
pub struct Runtime {
    pub(crate) observer: Box<dyn Observer>,
    pub(crate) stop: StopRequest,
    catches_signals: Cell<bool>,
    /// That of the fiber which is running.
    scope: Rc<Cell<CancelScope>>,
    /// The innermost run is the program's own, with no builtin under way around it.
    is_outermost: Cell<bool>,
    pub(crate) effect_position: Cell<Pos>,
    pub(crate) follows_failure: Cell<bool>,
    pub(crate) lockstep: OnceCell<Lockstep>,
    alarm: OnceCell<Alarm>,
    watchdog: OnceCell<Watchdog>,
}

impl Runtime {
    /// A runtime that leaves signals alone.
    pub fn new(observer: impl Observer + 'static) -> Self {
        let (observer, scope) = (Box::new(observer), Rc::new(Cell::new(CancelScope::NONE)));
        Self {
            observer,
            stop: StopRequest::Never,
            catches_signals: Cell::new(false),
            scope,
            is_outermost: Cell::new(false),
            effect_position: Cell::new(Pos::NONE),
            follows_failure: Cell::new(false),
            lockstep: OnceCell::new(),
            alarm: OnceCell::new(),
            watchdog: OnceCell::new(),
        }
    }

    /// Makes SIGINT, SIGTERM and SIGHUP cancel what runs, once there is anything to clean up, and
    /// end it with [`Stop::Signal`]. Only one runtime at a time can have them.
    pub fn owning_signals(self) -> Self {
        self.stopped_by(StopRequest::Signal)
    }

    /// Lets another thread cancel what runs, with a [`stopper`](Self::stopper).
    #[doc(hidden)]
    pub fn stoppable(self) -> Self {
        self.stopped_by(StopRequest::Flag(Arc::default()))
    }

    fn stopped_by(self, stop: StopRequest) -> Self {
        self.scope.set(CancelScope { deadline: None, is_stoppable: true });
        Self { stop, ..self }
    }

    /// Cancels evaluation and what runs, as a signal would, if this is [`stoppable`](Self::stoppable).
    #[doc(hidden)]
    pub fn stopper(&self, ev: &Evaluator) -> Result<impl FnOnce() + Send + use<>> {
        let (stop, interrupter, alarm) = (self.stop.clone(), ev.interrupter(), self.alarm()?);
        Ok(move || {
            if let StopRequest::Flag(flag) = stop {
                flag.store(true, SeqCst);
                interrupter.interrupt();
                alarm.ring();
            }
        })
    }

    /// Runs fibers in lockstep from now on.
    #[doc(hidden)]
    pub fn conduct(&self, conductor: Rc<dyn Conductor>) {
        self.lockstep.get_or_init(|| Lockstep::new(conductor));
    }

    /// In lockstep, the name of the fiber that is running. The first has the empty one, and `2.1`
    /// is the first child of its second.
    #[doc(hidden)]
    pub fn fiber(&self) -> Option<Rc<str>> {
        Some(self.lockstep.get()?.fiber.borrow().clone())
    }

    /// In lockstep, the cue that this turn began with, if it did and nobody has taken it.
    #[doc(hidden)]
    pub fn take_cue(&self) -> Option<Cue> {
        self.lockstep.get()?.cue.take()
    }

    /// Does `work`, of which SIGINT ends no more than that. Afterwards no signal is caught.
    #[doc(hidden)]
    pub fn until_interrupted<T>(
        &self,
        ev: &Evaluator,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        self.filter_interrupts(ev);
        self.catch_signals(ev)?;
        let outcome = work();
        match self.catches_signals.take().then(signals::release).flatten() {
            None => outcome,
            Some(libc::SIGINT) => Err(cancellation()),
            Some(signal) => Err(Stop::Signal(signal).into()),
        }
    }

    fn filter_interrupts(&self, ev: &Evaluator) {
        let (current, stop) = (self.scope.clone(), self.stop.clone());
        ev.filter_interrupts(move || current.get().is_triggered(&stop));
    }

    fn owns_signals(&self) -> bool {
        matches!(self.stop, StopRequest::Signal)
    }

    /// Runs an IO value and gives what it yields, unforced. It may be called during another run,
    /// whose fibers then wait.
    pub fn run(&self, ev: &Evaluator, io: Value) -> Result<Value> {
        self.schedule(ev, Pause::Preempted(Step::Run(io, ev.call_site())), false)
    }

    /// As [`run`](Self::run), for the IO value that is the program. The caller keeps to the rule of
    /// [`Evaluator::rest_point`], so that names and contexts can be freed between its steps.
    #[doc(hidden)]
    pub fn run_main(&self, ev: &Evaluator, io: Value) -> Result<Value> {
        ev.forget_the_past();
        self.schedule(ev, Pause::Preempted(Step::Run(io, ev.call_site())), true)
    }

    #[inline(always)]
    pub(crate) fn between_steps(&self, ev: &Evaluator) -> Result<()> {
        if self.is_outermost.get() { ev.rest_point() } else { ev.safe_point() }
    }

    /// Carries out an action in the middle of evaluation, where timeouts and signals still reach it.
    pub fn complete(&self, ev: &Evaluator, action: Action) -> Result<Value> {
        match action {
            Action::Yield(value) => Ok(value),
            Action::Run(io) => self.run(ev, io),
            Action::Sleep(duration) => self.schedule(ev, Pause::Sleep(duration, None), false),
            Action::Delay(duration, then) => {
                self.schedule(ev, Pause::Sleep(duration, Some(finish_with(then))), false)
            }
            Action::Park(then) => self.schedule(ev, Pause::Park(finish_with(then)), false),
            Action::Wait(job) => self.schedule(ev, Pause::Wait(job), false),
        }
    }

    /// Where the script made the effect that was begun last.
    #[doc(hidden)]
    pub fn effect_position(&self) -> Pos {
        self.effect_position.get()
    }

    /// Whether the effect that was begun last is the whole `release` of a `use` that has failed.
    #[doc(hidden)]
    pub fn follows_failure(&self) -> bool {
        self.follows_failure.get()
    }

    /// The signal that has asked the program to end, if one has.
    pub fn signal(&self) -> Option<Stop> {
        signals::received().filter(|_| self.owns_signals()).map(Stop::Signal)
    }

    #[inline(never)]
    fn schedule(&self, ev: &Evaluator, first: Pause, is_outermost: bool) -> Result<Value> {
        let outer = self.scope.get();
        self.filter_interrupts(ev);
        let was_outermost = self.is_outermost.replace(is_outermost);
        let outcome = Scheduler::run(ev, self, outer, first);
        self.is_outermost.set(was_outermost);
        self.scope.set(outer);
        if outer.is_triggered(&self.stop) {
            // The interrupt may have been spent on a fiber in here, which it was not meant for.
            ev.interrupter().interrupt();
        }
        outcome
    }

    pub(crate) fn enter_scope(&self, mut scope: CancelScope) {
        if let Some((deadline, lockstep)) = scope.deadline.as_mut().zip(self.lockstep.get()) {
            *deadline = (lockstep.turn_began.get() + GRACE).max(*deadline);
        }
        self.scope.set(scope);
    }

    pub(crate) fn alarm(&self) -> Result<Alarm> {
        if let Some(alarm) = self.alarm.get() {
            return Ok(alarm.clone());
        }
        let fd = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).map_err(|error| {
            Failure("io").error(format!("cannot make an event descriptor: {error}"))
        })?;
        Ok(self.alarm.get_or_init(|| Alarm(Arc::new(fd))).clone())
    }

    /// From now on a signal cancels what runs, instead of ending the program on the spot.
    #[doc(hidden)]
    pub fn catch_signals(&self, ev: &Evaluator) -> Result<()> {
        if self.owns_signals() && !self.catches_signals.get() {
            signals::catch(ev.interrupter(), self.alarm()?);
            self.catches_signals.set(true);
        }
        Ok(())
    }

    /// Has evaluation interrupted at `deadline`, until [`unwatch`](Self::unwatch).
    pub(crate) fn watch(&self, ev: &Evaluator, deadline: Instant) -> Result<()> {
        let watchdog = match self.watchdog.get() {
            Some(watchdog) => watchdog,
            None => {
                let started = Watchdog::start(ev.interrupter()).map_err(no_thread)?;
                self.watchdog.get_or_init(|| started)
            }
        };
        watchdog.add(deadline);
        Ok(())
    }

    pub(crate) fn unwatch(&self, deadline: Instant) {
        self.watchdog.get().inspect(|watchdog| watchdog.remove(deadline));
    }

    /// Returns at `deadline`, when the alarm rings, or sooner.
    pub(crate) fn sleep_until(&self, deadline: Option<Instant>) {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        match self.alarm.get() {
            Some(Alarm(fd)) => {
                let timeout = left.and_then(|left| left.try_into().ok());
                // Either may fail for a signal or for nothing to read, and the caller looks again.
                _ = poll(&mut [PollFd::new(fd, PollFlags::IN)], timeout.as_ref());
                _ = rustix::io::read(fd, &mut [0; 8]);
            }
            None => std::thread::sleep(left.unwrap_or_default()),
        }
    }
}
