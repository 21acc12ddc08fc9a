//! Effects: the leaves of IO values, and what they may ask of the runtime.

use std::any::Any;
use std::time::Duration;

use nix_exec_evaluator::{Builtin, Error, Evaluator, Foreign, Function, Pos, Result, Value};

use crate::value::Form;

#[derive(Clone, Copy)]
enum Perform {
    Zero(fn(&Evaluator) -> Result<Action>),
    One(fn(&Evaluator, Value) -> Result<Action>),
    Two(fn(&Evaluator, Value, Value) -> Result<Action>),
    Three(fn(&Evaluator, Value, Value, Value) -> Result<Action>),
}

/// Something that an IO value can do. Its body is called, with unforced arguments, each time that
/// the IO value runs. An error of its own should be a [`Failure`](crate::Failure).
pub struct Effect {
    name: &'static str,
    perform: Perform,
}

/// An effect inside a value.
struct Handle(&'static Effect);

impl Foreign for Handle {
    fn type_name(&self) -> String {
        self.0.name.into()
    }
}

impl Effect {
    /// An effect that is an IO value by itself.
    pub const fn nullary(name: &'static str, body: fn(&Evaluator) -> Result<Action>) -> Self {
        Self { name, perform: Perform::Zero(body) }
    }

    /// An effect of one argument.
    pub const fn unary(name: &'static str, body: fn(&Evaluator, Value) -> Result<Action>) -> Self {
        Self { name, perform: Perform::One(body) }
    }

    /// An effect of two arguments.
    pub const fn binary(
        name: &'static str,
        body: fn(&Evaluator, Value, Value) -> Result<Action>,
    ) -> Self {
        Self { name, perform: Perform::Two(body) }
    }

    /// An effect of three arguments.
    pub const fn ternary(
        name: &'static str,
        body: fn(&Evaluator, Value, Value, Value) -> Result<Action>,
    ) -> Self {
        Self { name, perform: Perform::Three(body) }
    }

    /// Its name.
    pub const fn name(&self) -> &'static str {
        self.name
    }

    /// The function that makes its IO values; or the IO value, if it takes no arguments.
    pub fn to_value(&'static self, ev: &Evaluator) -> Value {
        static MAKE: [Builtin; 3] = [
            Builtin::binary("effect", |ev, effect, a| Form::Effect.make(ev, [effect, a])),
            Builtin::ternary("effect", |ev, effect, a, b| Form::Effect.make(ev, [effect, a, b])),
            Builtin::quaternary("effect", |ev, effect, a, b, c| {
                Form::Effect.make(ev, [effect, a, b, c])
            }),
        ];
        let handle = ev.foreign(Handle(self));
        match self.perform {
            Perform::Zero(_) => Form::Effect.make_at(ev, Pos::NONE, [handle]),
            Perform::One(_) => ev.partial(&MAKE[0], handle),
            Perform::Two(_) => ev.partial(&MAKE[1], handle),
            Perform::Three(_) => ev.partial(&MAKE[2], handle),
        }
    }

    /// The name of the effect that a function is, if it is one that lacks arguments.
    pub(crate) fn unapplied(function: Function) -> Option<&'static str> {
        Some(function.first_argument()?.as_foreign::<Handle>()?.0.name)
    }

    /// Its IO value for these arguments, placed wherever the one that runs it is.
    #[doc(hidden)]
    pub fn of<const N: usize>(&'static self, ev: &Evaluator, arguments: [Value; N]) -> Value {
        let [a, b, c] = std::array::from_fn(|index| *arguments.get(index).unwrap_or(&Value::NULL));
        Form::Effect.make_at(ev, Pos::NONE, [ev.foreign(Handle(self)), a, b, c])
    }

    pub(crate) fn from_handle(handle: Value) -> &'static Self {
        handle.as_foreign::<Handle>().expect("only `to_value` makes the form of an effect").0
    }

    pub(crate) fn perform(&self, ev: &Evaluator, [a, b, c]: [Value; 3]) -> Result<Action> {
        match self.perform {
            Perform::Zero(body) => body(ev),
            Perform::One(body) => body(ev, a),
            Perform::Two(body) => body(ev, a, b),
            Perform::Three(body) => body(ev, a, b, c),
        }
    }
}

/// What an effect wants done next.
#[non_exhaustive]
pub enum Action {
    /// Yield this value.
    Yield(Value),
    /// Run this IO value in its place.
    Run(Value),
    /// Let other fibers run for this long, then yield `null`.
    Sleep(Duration),
    /// Let other fibers run for this long, then go on with this.
    Delay(Duration, Continuation),
    /// Let other fibers run until this is done.
    Wait(Job),
    /// Let other fibers run until the conductor gives this one its cue, then go on with this.
    #[doc(hidden)]
    Park(Continuation),
}

impl Action {
    /// Yield `null`.
    pub const DONE: Self = Self::Yield(Value::NULL);
}

pub(crate) fn finish_with(then: Continuation) -> Finish {
    Box::new(|ev, _| then(ev))
}

impl From<Value> for Action {
    fn from(value: Value) -> Self {
        Self::Yield(value)
    }
}

impl From<Job> for Action {
    fn from(job: Job) -> Self {
        Self::Wait(job)
    }
}

type Continuation = Box<dyn FnOnce(&Evaluator) -> Result<Action>>;
pub(crate) type Product = Box<dyn Any + Send>;
pub(crate) type Finish = Box<dyn FnOnce(&Evaluator, Product) -> Result<Action>>;

/// Work that blocks, and so runs on a thread of its own.
pub struct Job {
    pub(crate) work: Box<dyn FnOnce() -> Product + Send>,
    pub(crate) finish: Finish,
    pub(crate) cancel: Option<Box<dyn FnOnce()>>,
}

impl Job {
    /// `work` runs on another thread, and then `finish` on the evaluator's. A value that `finish`
    /// holds must be in a [`Root`](nix_exec_evaluator::Root).
    pub fn new<T: Send + 'static>(
        work: impl FnOnce() -> T + Send + 'static,
        finish: impl FnOnce(&Evaluator, T) -> Result<Action> + 'static,
    ) -> Self {
        Self {
            work: Box::new(|| Box::new(work())),
            finish: Box::new(|ev, product| {
                finish(ev, *product.downcast().expect("`work` made it"))
            }),
            cancel: None,
        }
    }

    /// Says how to make the work end early. A cancelled fiber then waits for it to end; without
    /// this, it leaves the work behind.
    pub fn on_cancel(self, cancel: impl FnOnce() + 'static) -> Self {
        Self { cancel: Some(Box::new(cancel)), ..self }
    }
}

/// Forces a number of seconds.
pub fn duration(ev: &Evaluator, seconds: Value) -> Result<Duration> {
    /// As good as for ever, and safe to add to the time.
    const CENTURY: f64 = 100.0 * 365.0 * 86_400.0;
    match ev.force_number(seconds)? {
        number if number >= 0.0 => Ok(Duration::from_secs_f64(number.min(CENTURY))),
        _ => Err(Error::other(format!("a number of seconds cannot be {}", ev.summarize(seconds)))),
    }
}
