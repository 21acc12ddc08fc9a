//! Runs one thread of effects, on a stack of its own rather than the native one.
//!
//! With `⟨m | k⟩` for running `m` before the frames `k`, and `⟨k ← a⟩` for yielding `a` to them:
//!
//! ```text
//! ⟨unit a | k⟩        = ⟨k ← a⟩
//! ⟨map f m | k⟩       = ⟨m | Map f, k⟩         ⟨Map f, k ← a⟩       = ⟨k ← f a⟩
//! ⟨join m | k⟩        = ⟨m | Join, k⟩          ⟨Join, k ← m⟩        = ⟨m | k⟩
//! ⟨bind m f | k⟩      = ⟨m | Bind f, k⟩        ⟨Bind f, k ← a⟩      = ⟨f a | k⟩
//! ⟨bracket m r u | k⟩ = ⟨m | Acquire r u, k⟩   ⟨Acquire r u, k ← a⟩ = ⟨u a | Use r a, k⟩
//!                                              ⟨Use r a, k ← b⟩     = ⟨r a | Release b, k⟩
//! ```
//!
//! A frame is gone before what follows it runs, so a loop needs no more room than one turn of it.
//! An error pops frames until it meets a `Try` or a `Use`.

use std::ops::ControlFlow::{self, Break, Continue};
use std::time::{Duration, Instant};

use nix_exec_evaluator::{Attrs, Error, Evaluator, List, Pos, Result, ResultExt, RootVec, Value};

use crate::caught;
use crate::effect::{Action, Effect, Finish, Job, Product, duration, finish_with};
use crate::error::{Failure, Stop, cancellation, is_cancellation, prevailing};
use crate::runtime::{CancelScope, Runtime};
use crate::steps::do_step;
use crate::value::{Form, Io, no_io_value};

/// How many IO values a fiber runs before the others, and the clock, get a look.
const TURN: usize = 4096;

pub(crate) enum Step {
    /// The position is that of the IO value which asked for this one.
    Run(Value, Pos),
    Yield(Value),
    Raise(Error),
    /// Go on with the effect whose job has ended.
    Finish(Finish, Product),
}

/// Why a fiber stopped running.
pub(crate) enum Pause {
    Ended(Result<Value>),
    /// Its turn is over.
    Preempted(Step),
    /// Without a way to finish, it then yields `null`.
    Sleep(Duration, Option<Finish>),
    Wait(Job),
    Park(Finish),
    Parallel {
        limit: usize,
        ios: List,
        pos: Pos,
    },
    Race {
        ios: List,
        pos: Pos,
    },
    Timeout {
        after: Duration,
        io: Value,
        pos: Pos,
    },
}

/// What waits for a result. The comments list the values that it keeps.
enum Kind {
    /// The function.
    Map,
    Join,
    /// The function.
    Bind,
    /// The function or `null`, the list, and the results so far.
    Collect,
    /// The function and the list. `next` is the index of the item to come.
    Fold {
        next: usize,
    },
    /// The names bound so far; the steps to come, last first; and the name that this step binds,
    /// or `null`. A step that has begun is let go, for it may be a loop that holds all its turns.
    Do {
        next: usize,
    },
    Try,
    /// `release` and `use`.
    Acquire,
    /// `release` and the resource.
    Use,
    /// What `use` yielded, unless it failed.
    Release(Option<Error>),
}

struct Frame {
    kind: Kind,
    pos: Pos,
    /// Where its values start.
    base: usize,
}

struct InFlight {
    name: &'static str,
    pos: Pos,
    started: Option<Instant>,
}

pub(crate) struct Fiber {
    frames: Vec<Frame>,
    pub values: RootVec,
    effect: Option<InFlight>,
    /// What may cancel it while it is not shielded.
    scope: CancelScope,
    pub is_cancelled: bool,
    /// How many acquisitions are under way. They are cancelled only where they wait, so that
    /// nothing is acquired and then forgotten.
    acquiring: u32,
    /// How many releases are under way. They are never cancelled.
    releasing: u32,
}

type Flow = ControlFlow<Pause, Step>;

impl Fiber {
    pub fn new(ev: &Evaluator, scope: CancelScope) -> Self {
        let (frames, values) = (Vec::new(), ev.root_vec());
        Self {
            frames,
            values,
            effect: None,
            scope,
            is_cancelled: false,
            acquiring: 0,
            releasing: 0,
        }
    }

    /// Whether a cancellation would end a wait.
    pub fn is_interruptible(&self) -> bool {
        self.releasing == 0
    }

    /// What may cancel the things that it waits for.
    pub fn scope_while_waiting(&self) -> CancelScope {
        if self.is_interruptible() { self.scope } else { CancelScope::NONE }
    }

    fn is_shielded(&self) -> bool {
        self.acquiring + self.releasing > 0
    }

    fn publish_scope(&self, runtime: &Runtime) {
        runtime.enter_scope(if self.is_shielded() { CancelScope::NONE } else { self.scope });
    }

    pub fn resume(&mut self, ev: &Evaluator, runtime: &Runtime, mut step: Step) -> Pause {
        self.publish_scope(runtime);
        self.values.shrink();
        self.frames.shrink_to(1024 + 4 * self.frames.len());
        let mut turn = TURN;
        loop {
            let flow = match step {
                Step::Run(..) if self.is_cancelled && !self.is_shielded() => Err(cancellation()),
                Step::Run(..) if turn == 0 => return Pause::Preempted(step),
                Step::Run(io, asked_at) => self.start(ev, runtime, io, asked_at, &mut turn),
                Step::Yield(value) => {
                    self.end_effect(ev, runtime, true);
                    match self.frames.pop() {
                        Some(frame) => self.deliver(ev, runtime, frame, value).map(Continue),
                        None => return Pause::Ended(Ok(value)),
                    }
                }
                Step::Raise(error) => {
                    let pos = self.end_effect(ev, runtime, false);
                    Ok(self.unwind(ev, runtime, error.at(pos)))
                }
                Step::Finish(finish, product) => match finish(ev, product) {
                    // What a cancelled job complains of is that it was cancelled.
                    Err(_) if self.is_cancelled && self.is_interruptible() => Err(cancellation()),
                    action => action.map(|action| self.act(action)),
                },
            };
            step = match flow {
                Ok(Continue(step)) => step,
                Ok(Break(pause)) => return pause,
                Err(error) => Step::Raise(error),
            };
        }
    }

    /// Goes down the left side of an IO value, until there is something other than a frame to add.
    #[inline(never)]
    fn start(
        &mut self,
        ev: &Evaluator,
        runtime: &Runtime,
        mut next: Value,
        mut pos: Pos,
        turn: &mut usize,
    ) -> Result<Flow> {
        while let Some(left) = turn.checked_sub(1) {
            *turn = left;
            // A loop that names itself forces and calls nothing after its first turn.
            runtime.between_steps(ev).at(pos)?;
            let io = ev.force(next).at(pos)?;
            let io = Io::of(io).ok_or_else(|| no_io_value(ev, io)).at(pos)?;
            pos = if io.pos == Pos::NONE { pos } else { io.pos };
            let [a, b] = io.arguments();
            next = match io.form {
                Form::Unit => return Ok(Continue(Step::Yield(a))),
                Form::Bind => match Io::of(ev.force(a).at(pos)?) {
                    Some(inner @ Io { form: Form::Unit, .. }) => {
                        ev.call(b, &inner.arguments::<1>()).at(pos)?
                    }
                    _ => self.descend(a, Kind::Bind, pos, [b]),
                },
                Form::Map => self.descend(b, Kind::Map, pos, [a]),
                Form::Join => self.descend(a, Kind::Join, pos, []),
                Form::Try => self.descend(a, Kind::Try, pos, []),
                _ => return self.start_other(ev, runtime, io, pos).at(pos),
            };
        }
        Ok(Continue(Step::Run(next, pos)))
    }

    #[inline(always)]
    fn descend<const N: usize>(
        &mut self,
        inner: Value,
        kind: Kind,
        pos: Pos,
        values: [Value; N],
    ) -> Value {
        self.push(kind, pos, values);
        inner
    }

    #[inline(never)]
    fn start_other(&mut self, ev: &Evaluator, runtime: &Runtime, io: Io, pos: Pos) -> Result<Flow> {
        let [a, b, c, d] = io.arguments();
        let list = |list| ev.force_list(list).map(Value::from);
        Ok(Continue(match io.form {
            Form::Bracket => {
                let why = "while checking the 'release' of 'bracket', which is given the resource";
                ev.force_function(b).map_err(|error| error.with_context(why))?;
                runtime.catch_signals(ev)?;
                self.acquiring += 1;
                self.publish_scope(runtime);
                Step::Run(self.descend(a, Kind::Acquire, pos, [b, c]), pos)
            }
            Form::When if ev.force_bool(a)? => Step::Run(b, pos),
            Form::When => Step::Yield(Value::NULL),
            Form::Fail => return Err(caught::to_error(ev, a)?),
            Form::Sequence | Form::MapM => {
                let (function, items) = match io.form {
                    Form::MapM => (ev.force_function(a)?, list(b)?),
                    _ => (Value::NULL, list(a)?),
                };
                let base = self.keep([function, items]);
                self.collect(ev, pos, base)?
            }
            Form::FoldM => {
                let base = self.keep([a, list(c)?]);
                self.fold(ev, pos, base, 0, b)?
            }
            Form::Do => {
                let (steps, base) = (ev.force_list(a)?, self.keep([Attrs::empty().into()]));
                self.values.extend(steps.iter().rev());
                self.next_step(ev, pos, base, 0)?
            }
            Form::Parallel => {
                let limit = ev.force_int(a)?;
                let too_low = || {
                    Error::other(format!("the limit of 'parallel' must be 1 or more, not {limit}"))
                };
                let limit =
                    usize::try_from(limit).ok().filter(|&limit| limit > 0).ok_or_else(too_low)?;
                return Ok(Break(Pause::Parallel { limit, ios: ev.force_list(b)?, pos }));
            }
            Form::Race => match ev.force_list(a)? {
                ios if ios.is_empty() => {
                    return Err(Error::other("a 'race' of nothing would never end"));
                }
                ios => return Ok(Break(Pause::Race { ios, pos })),
            },
            Form::Timeout => {
                return Ok(Break(Pause::Timeout { after: duration(ev, a)?, io: b, pos }));
            }
            Form::Effect => {
                let effect = Effect::from_handle(a);
                let started = runtime.observer.wants_effects().then(Instant::now);
                self.effect = Some(InFlight { name: effect.name(), pos, started });
                runtime.effect_position.set(pos);
                runtime.follows_failure.set(matches!(
                    self.frames.last(),
                    Some(Frame { kind: Kind::Release(Some(error)), .. })
                        if !is_cancellation(error) && error.cause::<Stop>().is_none()
                ));
                let action = effect.perform(ev, [b, c, d])?;
                return Ok(self.act(action));
            }
            Form::Unit | Form::Bind | Form::Map | Form::Join | Form::Try => {
                unreachable!("`start` runs these itself")
            }
        }))
    }

    fn act(&mut self, action: Action) -> Flow {
        match action {
            Action::Yield(value) => Continue(Step::Yield(value)),
            Action::Run(io) => {
                Continue(Step::Run(io, self.effect.take().map_or(Pos::NONE, |effect| effect.pos)))
            }
            Action::Sleep(duration) => Break(Pause::Sleep(duration, None)),
            Action::Delay(duration, then) => Break(Pause::Sleep(duration, Some(finish_with(then)))),
            Action::Park(then) => Break(Pause::Park(finish_with(then))),
            Action::Wait(job) => Break(Pause::Wait(job)),
        }
    }

    /// Tells the observer of the effect that was under way, if one was, and gives its position.
    #[inline(always)]
    fn end_effect(&mut self, ev: &Evaluator, runtime: &Runtime, succeeded: bool) -> Pos {
        let Some(InFlight { name, pos, started }) = self.effect.take() else { return Pos::NONE };
        if let Some(started) = started {
            runtime.observer.effect(ev, name, pos, started.elapsed(), succeeded);
        }
        pos
    }

    #[inline(always)]
    fn deliver(
        &mut self,
        ev: &Evaluator,
        runtime: &Runtime,
        frame: Frame,
        value: Value,
    ) -> Result<Step> {
        let Frame { kind, pos, base } = frame;
        match kind {
            Kind::Bind => {
                let [function] = self.take(base);
                Ok(Step::Run(ev.call(function, &[value])?, pos))
            }
            Kind::Map => {
                let [function] = self.take(base);
                ev.call(function, &[value]).map(Step::Yield)
            }
            Kind::Join => Ok(Step::Run(value, pos)),
            Kind::Collect => {
                self.values.push(value);
                self.collect(ev, pos, base)
            }
            Kind::Fold { next } => self.fold(ev, pos, base, next, value),
            Kind::Do { next } => {
                let name = self.values.pop().and_then(Value::as_string);
                if let Some((name, bound)) = name.zip(self.values[base].as_attrs()) {
                    let mut added = ev.attrs_builder();
                    added.insert(ev.dynamic_symbol(name), value);
                    let added = added.finish(ev).as_attrs().unwrap_or(bound);
                    self.values.set(base, ev.update(bound, added).into());
                }
                self.next_step(ev, pos, base, next)
            }
            Kind::Try => Ok(Step::Yield(ev.attrs([("success", Value::TRUE), ("value", value)]))),
            Kind::Acquire => {
                let [release, body] = self.take(base);
                self.push(Kind::Use, pos, [release, value]);
                self.acquiring -= 1;
                self.publish_scope(runtime);
                Ok(Step::Run(ev.delay(body, [value]), pos))
            }
            Kind::Use => Ok(self.release(ev, runtime, pos, base, Ok(value))),
            Kind::Release(error) => {
                let [result] = self.take(base);
                self.releasing -= 1;
                self.publish_scope(runtime);
                error.map_or(Ok(Step::Yield(result)), Err)
            }
        }
        .at(pos)
    }

    fn unwind(&mut self, ev: &Evaluator, runtime: &Runtime, mut error: Error) -> Flow {
        while let Some(Frame { kind, pos, base }) = self.frames.pop() {
            match kind {
                Kind::Try if let Some(failure) = Failure::of(&error) => {
                    self.values.truncate(base);
                    let error = caught::to_set(ev, failure, &error);
                    return Continue(Step::Yield(
                        ev.attrs([("success", Value::FALSE), ("error", error)]),
                    ));
                }
                Kind::Use => return Continue(self.release(ev, runtime, pos, base, Err(error))),
                Kind::Acquire => self.acquiring -= 1,
                Kind::Release(first) => {
                    self.releasing -= 1;
                    error = first
                        .into_iter()
                        .fold(error, |second, first| prevailing(ev, runtime, first, second));
                }
                _ => {}
            }
            self.publish_scope(runtime);
        }
        Break(Pause::Ended(Err(error)))
    }

    fn release(
        &mut self,
        ev: &Evaluator,
        runtime: &Runtime,
        pos: Pos,
        base: usize,
        outcome: Result<Value>,
    ) -> Step {
        let [release, resource] = self.take(base);
        let result = *outcome.as_ref().unwrap_or(&Value::NULL);
        self.push(Kind::Release(outcome.err()), pos, [result]);
        self.releasing += 1;
        self.publish_scope(runtime);
        Step::Run(ev.delay(release, [resource]), pos)
    }

    fn collect(&mut self, ev: &Evaluator, pos: Pos, base: usize) -> Result<Step> {
        let (function, results) = (self.values[base], &self.values[base + 2..]);
        let Some(item) = self.item(base + 1, results.len()) else {
            let results = ev.list(results);
            self.values.truncate(base);
            return Ok(Step::Yield(results));
        };
        self.frames.push(Frame { kind: Kind::Collect, pos, base });
        Ok(Step::Run(if function.is_null() { item } else { ev.call(function, &[item])? }, pos))
    }

    fn fold(
        &mut self,
        ev: &Evaluator,
        pos: Pos,
        base: usize,
        index: usize,
        so_far: Value,
    ) -> Result<Step> {
        let Some(item) = self.item(base + 1, index) else {
            self.values.truncate(base);
            return Ok(Step::Yield(so_far));
        };
        self.frames.push(Frame { kind: Kind::Fold { next: index + 1 }, pos, base });
        Ok(Step::Run(ev.call(self.values[base], &[so_far, item])?, pos))
    }

    fn next_step(&mut self, ev: &Evaluator, pos: Pos, base: usize, index: usize) -> Result<Step> {
        let bound = self.values[base];
        let step = self.values.pop().filter(|_| self.values.len() > base);
        let is_last = self.values.len() <= base + 1;
        if is_last {
            self.values.truncate(base);
        }
        let Some(step) = step else { return Ok(Step::Yield(Value::NULL)) };
        let (binds, io) = do_step(ev, step, bound, pos, index)?;
        if !is_last {
            self.values.push(binds.map_or(Value::NULL, |name| ev.name(name).into()));
            self.frames.push(Frame { kind: Kind::Do { next: index + 1 }, pos, base });
        }
        Ok(Step::Run(io, pos))
    }

    /// An item of the list that is kept at `list`.
    fn item(&self, list: usize, index: usize) -> Option<Value> {
        self.values[list].as_list()?.get(index)
    }

    #[inline(always)]
    fn keep<const N: usize>(&mut self, values: [Value; N]) -> usize {
        self.values.extend(values);
        self.values.len() - N
    }

    #[inline(always)]
    fn push<const N: usize>(&mut self, kind: Kind, pos: Pos, values: [Value; N]) {
        let base = self.keep(values);
        self.frames.push(Frame { kind, pos, base });
    }

    #[inline(always)]
    fn take<const N: usize>(&mut self, base: usize) -> [Value; N] {
        let values = std::array::from_fn(|index| self.values[base + index]);
        self.values.truncate(base);
        values
    }
}
