//! What every function does around its body: clear the context, stop panics, and record an error.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use nix_exec_evaluator::{Error, ErrorKind};
use nix_exec_io_monad::Stop;

use super::context::{Code, Ctx, KEY, NIX_ERROR, OK, OVERFLOW, UNKNOWN};
use crate::FAILURE;
use crate::objects::{Body, Handle};
use crate::state::{Escape, State};

/// Why a function failed.
pub enum Fault {
    /// Evaluation or the store did.
    Nix(Error),
    /// The plugin asked for what cannot be.
    Request(Code, String),
}

impl Fault {
    pub fn misuse(message: impl Into<String>) -> Self {
        Self::Request(UNKNOWN, message.into())
    }

    pub fn missing(message: String) -> Self {
        Self::Request(KEY, message)
    }

    pub fn overflow(size: usize) -> Self {
        Self::Request(OVERFLOW, format!("the size {size} does not fit an unsigned int"))
    }

    /// `index` must be less than `len`.
    pub fn out_of_range(index: usize, len: usize) -> Self {
        Self::missing(format!("the index is {index}, but the size is {len}"))
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Nix(error)
    }
}

/// The body of a function.
pub trait Work<T>: FnOnce(&Rc<State>) -> Result<T, Fault> {}

impl<T, F: FnOnce(&Rc<State>) -> Result<T, Fault>> Work<T> for F {}

/// For a function that returns a `nix_err`.
pub fn status(context: Ctx, name: &str, work: impl Work<()>) -> Code {
    run(context, name, false, work).err().unwrap_or(OK)
}

/// For a function that returns a pointer, and NULL if it fails.
pub fn answer<T: Default>(context: Ctx, name: &str, work: impl Work<T>) -> T {
    run(context, name, false, work).unwrap_or_default()
}

/// For a function whose result does not show that it failed. A plugin that goes on with that 0
/// unawares must not succeed.
pub fn ambiguous<T: Default>(context: Ctx, name: &str, work: impl Work<T>) -> T {
    run(context, name, true, work).unwrap_or_default()
}

/// For the functions that free an object. Like C's own, they take NULL.
pub fn free<T: Body>(name: &str, handle: Handle<T>) {
    if !handle.is_null() {
        status(None, name, |state| state.get(handle).and_then(|_| state.release(handle)));
    }
}

fn run<T>(context: Ctx, name: &str, must_be_heeded: bool, work: impl Work<T>) -> Result<T, Code> {
    context.inspect(|context| context.clear());
    let state = State::current();
    let fault = match &state {
        None => Fault::misuse("no script is running on this thread"),
        Some(state) => match catch_unwind(AssertUnwindSafe(|| work(state))) {
            Ok(Ok(result)) => return Ok(result),
            Ok(Err(fault)) => fault,
            Err(panic) => {
                state.escape(Escape::Panic(panic));
                Fault::misuse("the evaluator cannot go on")
            }
        },
    };
    let (code, error) = match fault {
        Fault::Nix(error) => (NIX_ERROR, error),
        Fault::Request(code, message) => (code, FAILURE.error(format!("{name}: {message}"))),
    };
    // A plugin cannot overrule `exit`, a timeout or a signal.
    let is_final = error.kind() == ErrorKind::Interrupted || error.cause::<Stop>().is_some();
    match context {
        Some(context) if !is_final => context.set(code, error, must_be_heeded),
        _ => {
            context.inspect(|it| it.set(code, Error::new(error.kind(), error.message()), false));
            state.inspect(|state| state.escape(Escape::Error(error)));
        }
    }
    Err(code)
}
