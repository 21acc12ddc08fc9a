//! Gives fibers their turns, wakes them, and cancels them.
//!
//! Fibers form a tree: `parallel`, `race` and `timeout` start children and wait for every one to end,
//! even after a failure. So nothing that an IO value started is still running when it is over.

mod stepping;

use std::collections::{BTreeSet, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use nix_exec_evaluator::{Error, Evaluator, Pos, Result, Value};
use rustc_hash::FxHashMap;

use crate::effect::{Finish, Job, Product};
use crate::error::{Failure, cancellation, is_cancellation, no_thread, prevailing};
use crate::fiber::{Fiber, Pause, Step};
use crate::runtime::{CancelScope, Runtime};
use stepping::Steps;

/// Never used twice.
type Id = u64;
const ROOT: Id = 0;

/// The least [`Scheduler::patience`].
const PATIENCE: Duration = Duration::from_millis(250);

struct Task {
    fiber: Fiber,
    state: State,
    /// The task that waits for it, and which of that one's children it is.
    parent: Option<(Id, usize)>,
    /// Only in lockstep.
    name: Option<Rc<str>>,
}

enum State {
    /// The step's value, if it has one, is also on top of the fiber's values.
    Ready(Step),
    Running,
    Sleeping(Instant, Option<Finish>),
    Working {
        ticket: Id,
        finish: Finish,
        cancel: Cancel,
    },
    Joining(Group),
    Parked(Finish),
}

/// What ends a wait. Each says which wait, by its time or its job's ticket.
enum Event {
    Time(Instant),
    Done(Id, Product),
    /// The sleeper was cancelled.
    Roused(Instant),
    /// The task was cancelled, and leaves its job behind.
    Abandoned(Id),
}

enum Cancel {
    Abandon,
    Ask(Box<dyn FnOnce()>),
    Asked,
}

/// The children of a `parallel`, a `race` or a `timeout`. On top of the parent's values lies one for
/// each: its IO value until it starts, and its result once it has ended.
struct Group {
    base: usize,
    pos: Pos,
    limit: usize,
    started: usize,
    running: BTreeSet<Id>,
    error: Option<Error>,
    goal: Goal,
}

/// What a group yields.
#[derive(Clone, Copy)]
enum Goal {
    /// Every child's result.
    All,
    /// The result of the first child to end, once it is known which that is.
    First(Option<usize>),
    /// Its one child's, unless this much time passes, which it will have by then.
    InTime(Duration, Instant),
}

impl Goal {
    fn deadline(self) -> Option<Instant> {
        if let Self::InTime(_, deadline) = self { Some(deadline) } else { None }
    }
}

/// A job's task and ticket, and what came of it.
type Delivery = (Id, Id, std::thread::Result<Product>);

pub(crate) struct Scheduler<'a> {
    ev: &'a Evaluator,
    runtime: &'a Runtime,
    /// What may cancel the whole run, from outside.
    scope: CancelScope,
    tasks: FxHashMap<Id, Task>,
    next_id: Id,
    ready: VecDeque<Id>,
    timers: BTreeSet<(Instant, Id)>,
    deliveries: Option<(Sender<Delivery>, Receiver<Delivery>)>,
    outcome: Option<Result<Value>>,
    /// How much longer to wait, in all, before collecting a large heap.
    patience: Duration,
    /// A fiber has had a turn since the last such collection.
    has_run: bool,
    /// Only in lockstep.
    steps: Option<Steps<'a>>,
}

impl<'a> Scheduler<'a> {
    pub fn run(
        ev: &'a Evaluator,
        runtime: &'a Runtime,
        scope: CancelScope,
        first: Pause,
    ) -> Result<Value> {
        let (tasks, ready, timers) = Default::default();
        let mut this = Self {
            ev,
            runtime,
            scope,
            tasks,
            next_id: 1,
            ready,
            timers,
            deliveries: None,
            outcome: None,
            patience: PATIENCE,
            has_run: false,
            steps: runtime.lockstep.get().map(Steps::new),
        };
        this.tasks.insert(
            ROOT,
            Task {
                fiber: Fiber::new(ev, scope),
                state: State::Running,
                parent: None,
                name: runtime.fiber(),
            },
        );
        this.paused(ROOT, first);
        let mut has_begun = false;
        loop {
            if let Some(outcome) = this.outcome.take() {
                return outcome;
            }
            if std::mem::replace(&mut has_begun, true) {
                ev.forget_dead_frames();
            }
            this.attend();
            if this.steps.is_some() {
                this.step();
                continue;
            }
            match this.ready.pop_front() {
                Some(id) => this.give_turn(id),
                None => this.wait(),
            }
        }
    }

    /// Sleeps until something may have happened. A program that mostly waits allocates too little
    /// for the collector to notice that a peak has passed, so some of that time is spent collecting.
    fn wait(&mut self) {
        let (ev, start) = (self.ev, Instant::now());
        let is_cancelled = self.task(ROOT).fiber.is_cancelled;
        let deadline = self.scope.deadline.filter(|_| !is_cancelled);
        let timer = self.timers.first().map(|timer| timer.0);
        let collection =
            (self.has_run && ev.may_hold_much_garbage()).then(|| start + self.patience);
        self.runtime.sleep_until(timer.into_iter().chain(deadline).chain(collection).min());
        if collection.is_some() {
            self.patience = self.patience.saturating_sub(start.elapsed());
            if self.patience.is_zero() {
                let start = Instant::now();
                ev.collect_garbage();
                (self.patience, self.has_run) = (PATIENCE.max(start.elapsed() * 20), false);
            }
        }
    }

    fn task(&mut self, id: Id) -> &mut Task {
        self.tasks.get_mut(&id).expect("a task is forgotten only when nothing names it")
    }

    /// Not inlined, so that its frame is among the dead ones between turns.
    #[inline(never)]
    fn give_turn(&mut self, id: Id) {
        self.has_run = true;
        let (ev, runtime, task) = (self.ev, self.runtime, self.task(id));
        if let State::Ready(step) = std::mem::replace(&mut task.state, State::Running) {
            if let Step::Run(..) | Step::Yield(_) = step {
                task.fiber.values.pop();
            }
            let pause = task.fiber.resume(ev, runtime, step);
            self.paused(id, pause);
        }
    }

    fn wake(&mut self, id: Id, step: Step) {
        let task = self.task(id);
        if let Step::Run(value, _) | Step::Yield(value) = step {
            task.fiber.values.push(value);
        }
        task.state = State::Ready(step);
        self.ready.push_back(id);
    }

    fn paused(&mut self, id: Id, pause: Pause) {
        let fiber = &self.task(id).fiber;
        let must_not_wait = fiber.is_cancelled && fiber.is_interruptible();
        let waiting = match pause {
            Pause::Ended(outcome) => return self.ended(id, outcome),
            Pause::Preempted(step) => {
                self.steps.iter_mut().for_each(Steps::note_preemption);
                return self.wake(id, step);
            }
            // The conductor knows how a cancelled wait ends.
            Pause::Park(finish) => return self.task(id).state = State::Parked(finish),
            _ if must_not_wait => Err(cancellation()),
            Pause::Sleep(duration, finish) => {
                let until = Instant::now() + duration;
                self.timers.insert((until, id));
                self.task(id).state = State::Sleeping(until, finish);
                Ok(())
            }
            Pause::Wait(job) => self.start_job(id, job),
            Pause::Parallel { limit, ios, pos } => {
                self.start_group(id, ios.iter(), limit, Goal::All, pos)
            }
            Pause::Race { ios, pos } => {
                self.start_group(id, ios.iter(), usize::MAX, Goal::First(None), pos)
            }
            Pause::Timeout { after, io, pos } => {
                self.start_group(id, [io], 1, Goal::InTime(after, Instant::now() + after), pos)
            }
        };
        if let Err(error) = waiting {
            self.wake(id, Step::Raise(error));
        }
    }

    fn start_job(&mut self, id: Id, Job { work, finish, cancel }: Job) -> Result<()> {
        self.runtime.catch_signals(self.ev)?;
        let (alarm, ticket) = (self.runtime.alarm()?, self.new_id());
        let deliveries = self.deliveries.get_or_insert_with(channel).0.clone();
        let thread = std::thread::Builder::new().name("effect".into()).spawn(move || {
            // Nobody listens any more if the job was abandoned.
            _ = deliveries.send((id, ticket, catch_unwind(AssertUnwindSafe(work))));
            alarm.ring();
        });
        thread.map_err(no_thread)?;
        self.task(id).state =
            State::Working { ticket, finish, cancel: cancel.map_or(Cancel::Abandon, Cancel::Ask) };
        Ok(())
    }

    fn start_group(
        &mut self,
        id: Id,
        ios: impl IntoIterator<Item = Value>,
        limit: usize,
        goal: Goal,
        pos: Pos,
    ) -> Result<()> {
        if let Some(deadline) = goal.deadline() {
            self.runtime.watch(self.ev, deadline)?;
            self.timers.insert((deadline, id));
        }
        let task = self.task(id);
        let base = task.fiber.values.len();
        task.fiber.values.extend(ios);
        let running = BTreeSet::new();
        task.state =
            State::Joining(Group { base, pos, limit, started: 0, running, error: None, goal });
        self.advance_group(id);
        Ok(())
    }

    /// Starts as many children as may run, or wakes the parent if all have ended.
    fn advance_group(&mut self, id: Id) {
        let ev = self.ev;
        loop {
            let child = self.new_id();
            let Task { fiber, state: State::Joining(group), name, .. } = self.task(id) else {
                return;
            };
            let next = fiber.values.get(group.base + group.started).copied();
            let Some(io) =
                next.filter(|_| group.error.is_none() && group.running.len() < group.limit)
            else {
                if group.running.is_empty() {
                    self.end_group(id);
                }
                return;
            };
            let scope = fiber.scope_while_waiting().until(group.goal.deadline());
            let (parent, pos) = (Some((id, group.started)), group.pos);
            // Else a loop under `timeout` would keep its first turn, and all that follow, alive.
            fiber.values.set(group.base + group.started, Value::NULL);
            group.started += 1;
            group.running.insert(child);
            let name = name.as_ref().map(|name| stepping::child_name(name, group.started));
            self.tasks.insert(
                child,
                Task { fiber: Fiber::new(ev, scope), state: State::Running, parent, name },
            );
            self.wake(child, Step::Run(io, pos));
        }
    }

    fn end_group(&mut self, id: Id) {
        let (ev, task) = (self.ev, self.task(id));
        let State::Joining(group) = std::mem::replace(&mut task.state, State::Running) else {
            return;
        };
        let results = &task.fiber.values[group.base..];
        let step = match (group.goal, group.error) {
            (Goal::First(Some(winner)), Some(error)) if is_cancellation(&error) => {
                Step::Yield(results[winner])
            }
            (_, Some(error)) => Step::Raise(error),
            (Goal::All, None) => Step::Yield(ev.list(results)),
            (_, None) => Step::Yield(results[0]),
        };
        task.fiber.values.truncate(group.base);
        if let Some(deadline) = group.goal.deadline() {
            self.timers.remove(&(deadline, id));
            self.runtime.unwatch(deadline);
        }
        self.wake(id, step);
    }

    fn ended(&mut self, id: Id, outcome: Result<Value>) {
        if outcome.as_ref().is_err_and(is_cancellation) {
            // It may have been interrupted for a deadline that has not been noticed here yet.
            self.attend();
            self.explain_interruption(id);
        }
        let Some((parent, index)) = self.tasks.remove(&id).and_then(|task| task.parent) else {
            self.outcome = Some(outcome);
            return;
        };
        let Task { fiber, state: State::Joining(group), .. } = self.task(parent) else { return };
        group.running.remove(&id);
        match outcome {
            Ok(value) => {
                fiber.values.set(group.base + index, value);
                if let (Goal::First(winner), None) = (&mut group.goal, &group.error) {
                    *winner = Some(index);
                    self.fail_group(parent, cancellation());
                }
            }
            Err(error) => self.fail_group(parent, error),
        }
        self.advance_group(parent);
    }

    fn fail_group(&mut self, id: Id, error: Error) {
        let (ev, runtime) = (self.ev, self.runtime);
        let State::Joining(group) = &mut self.task(id).state else { return };
        if let Some(first) = group.error.take() {
            group.error = Some(prevailing(ev, runtime, first, error));
            return;
        }
        group.error = Some(error);
        let children = group.running.iter().copied().collect();
        self.cancel(children);
    }

    /// Cancels tasks and all that they wait for. It does not recurse, for the tree may be deep.
    fn cancel(&mut self, mut ids: VecDeque<Id>) {
        while let Some(id) = ids.pop_front() {
            let Task { fiber, state, .. } = self.task(id);
            if std::mem::replace(&mut fiber.is_cancelled, true) || !fiber.is_interruptible() {
                continue;
            }
            match state {
                State::Ready(_) | State::Running | State::Parked(_) => {}
                &mut State::Sleeping(until, _) => {
                    self.timers.remove(&(until, id));
                    self.notice(id, Event::Roused(until));
                }
                &mut State::Working { ref mut cancel, ticket, .. } => {
                    match std::mem::replace(cancel, Cancel::Asked) {
                        Cancel::Ask(ask) => ask(),
                        Cancel::Abandon => self.notice(id, Event::Abandoned(ticket)),
                        Cancel::Asked => {}
                    }
                }
                State::Joining(group) => {
                    group.error.get_or_insert_with(cancellation);
                    ids.extend(&group.running);
                }
            }
        }
    }

    /// Takes note of what has happened outside: signals, the clock, and jobs that have ended.
    fn attend(&mut self) {
        if self.scope.is_triggered(&self.runtime.stop) {
            self.cancel([ROOT].into());
        }
        while let Some(&(at, id)) = self.timers.first().filter(|timer| timer.0 <= Instant::now()) {
            self.timers.pop_first();
            self.notice(id, Event::Time(at));
        }
        while let Some((id, ticket, product)) =
            self.deliveries.as_ref().and_then(|(_, from)| from.try_recv().ok())
        {
            self.notice(
                id,
                Event::Done(ticket, product.unwrap_or_else(|panic| resume_unwind(panic))),
            );
        }
    }

    fn notice(&mut self, id: Id, event: Event) {
        if let Some(steps) = &mut self.steps {
            steps.events.push_back((id, event));
        } else if self.is_awaited(id, &event) {
            self.deliver(id, event);
        }
    }

    /// Whether the task is still in the wait that the event is about.
    fn is_awaited(&self, id: Id, event: &Event) -> bool {
        self.tasks.get(&id).is_some_and(|task| match (&task.state, event) {
            (State::Sleeping(until, _), Event::Time(at) | Event::Roused(at)) => until == at,
            (State::Working { ticket, .. }, Event::Done(its, _) | Event::Abandoned(its)) => {
                ticket == its
            }
            (State::Joining(group), Event::Time(at)) => {
                group.error.is_none() && group.goal.deadline() == Some(*at)
            }
            _ => false,
        })
    }

    fn deliver(&mut self, id: Id, event: Event) {
        if let State::Joining(_) = self.task(id).state {
            return self.time_out(id);
        }
        let step = match (std::mem::replace(&mut self.task(id).state, State::Running), event) {
            (State::Sleeping(_, None), Event::Time(_)) => Step::Yield(Value::NULL),
            (State::Sleeping(_, Some(finish)), Event::Time(_)) => {
                Step::Finish(finish, Box::new(()))
            }
            (State::Working { finish, .. }, Event::Done(_, product)) => {
                Step::Finish(finish, product)
            }
            _ => Step::Raise(cancellation()),
        };
        self.wake(id, step);
    }

    fn time_out(&mut self, id: Id) {
        if let State::Joining(Group { goal: Goal::InTime(after, _), error: None, pos, .. }) =
            self.task(id).state
        {
            let message = format!("timed out after {} s", after.as_secs_f64());
            self.fail_group(id, Failure("timeout").error(message).at(pos));
        }
    }

    fn new_id(&mut self) -> Id {
        self.next_id += 1;
        self.next_id
    }
}
