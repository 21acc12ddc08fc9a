//! IO values, and the loop that runs them.
//!
//! **This crate is internal to nix-exec. To embed it, use `nix_exec::Engine`.** Its functions are
//! not marked `unsafe`, yet their callers must keep to the rules on
//! [`Value`](nix_exec_evaluator::Value). In particular:
//!
//! - A value that a [`Job`] or an [`Observer`] holds must be in a root.
//! - What [`Runtime::run`] takes and yields belongs to the evaluator that it is given.
//! - No job or runtime is used after that evaluator has ended.
//!
//! An IO value is a description: making one does nothing. [`COMBINATORS`] are the functions that
//! put such values together (`bind`, `try`, `bracket`, `parallel`, …), and an [`Effect`] is a leaf,
//! supplied from outside. A [`Runtime`] runs an IO value on fibers, all on the evaluator's thread;
//! an effect that would block answers with a [`Job`], which gets a thread while other fibers go on.
//! A run ends in a value or an error, which may be a [`Failure`] that `try` catches or a [`Stop`]
//! that only `bracket` sees.
//!
//! ```
//! use nix_exec_evaluator::{Evaluator, Isolated, Options, Origin};
//! use nix_exec_io_monad::{COMBINATORS, Effect, Runtime, Unobserved};
//!
//! static ANSWER: Effect = Effect::nullary("answer", |ev| Ok(ev.int(41).into()));
//!
//! let result = Evaluator::run(Isolated, Options::default(), |ev| {
//!     ev.define_builtins([], [("answer", ANSWER.to_value(ev))]);
//!     ev.define_builtins(COMBINATORS, []);
//!     let script = "builtins.bind builtins.answer (n: builtins.unit (n + 1))";
//!     let io = ev.parse(script, Origin::text("example", "/"))?;
//!     ev.force_int(Runtime::new(Unobserved).run(ev, io)?)
//! });
//! assert_eq!(result.flatten().unwrap(), 42);
//! ```
#![cfg_attr(not(test), deny(clippy::disallowed_methods))]

mod caught;
mod effect;
mod error;
mod fiber;
mod lockstep;
mod runtime;
mod scheduler;
mod signals;
mod steps;
mod value;
mod watchdog;

pub use effect::{Action, Effect, Job, duration};
pub use error::{Failure, Stop};
#[doc(hidden)]
pub use lockstep::{Conductor, Cue};
pub use runtime::{Observer, Runtime, Unobserved};
pub use signals::die_of;
#[doc(hidden)]
pub use signals::{EndingSignal, Foreground, ending_signal, interrupt_script, keep_exit_statuses};
#[doc(hidden)]
pub use value::compose;
pub use value::{COMBINATORS, bracket, calling, is_io, made_at};
