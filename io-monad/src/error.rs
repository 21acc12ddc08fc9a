//! The two kinds of error that running adds to evaluating, each the cause of an [`Error`], and which
//! of two errors goes on.

use nix_exec_evaluator::{Error, ErrorKind, Evaluator};

use crate::Runtime;

/// A failure that `try` catches, with the `kind` that it reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Failure(pub &'static str);

impl Failure {
    /// An error of this kind.
    pub fn error(self, message: impl Into<Vec<u8>>) -> Error {
        Error::other(message.into()).with_cause(self)
    }

    /// What `try` makes of an error, if it catches it.
    pub fn of(error: &Error) -> Option<Self> {
        match error.kind() {
            ErrorKind::Thrown => Some(Self("throw")),
            ErrorKind::Assertion => Some(Self("assert")),
            _ => error.cause().copied(),
        }
    }
}

/// The program is to end, once every `bracket` has released what it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// With this status.
    Exit(u8),
    /// By this signal.
    Signal(i32),
}

impl From<Stop> for Error {
    fn from(stop: Stop) -> Self {
        let message = match stop {
            Stop::Exit(status) => format!("the script exited with status {status}"),
            Stop::Signal(signal) => format!("the script was stopped by signal {signal}"),
        };
        Self::other(message).with_cause(stop)
    }
}

pub(crate) fn no_thread(error: std::io::Error) -> Error {
    Failure("io").error(format!("cannot start a thread: {error}"))
}

/// What a cancelled fiber fails with.
pub(crate) fn cancellation() -> Error {
    Error::new(ErrorKind::Interrupted, "interrupted")
}

pub(crate) fn is_cancellation(error: &Error) -> bool {
    error.kind() == ErrorKind::Interrupted
}

/// Of two errors, the one that goes on. The other is reported, unless it says nothing new.
pub(crate) fn prevailing(ev: &Evaluator, runtime: &Runtime, first: Error, second: Error) -> Error {
    if is_cancellation(&second) {
        return first;
    }
    if second.cause::<Stop>().is_some() {
        if !is_cancellation(&first) && first.cause::<Stop>().is_none() {
            runtime.observer.lost(ev, &first);
        }
        return second;
    }
    runtime.observer.lost(ev, &second);
    if first.cause() == Some(&Stop::Exit(0)) { Stop::Exit(1).into() } else { first }
}
