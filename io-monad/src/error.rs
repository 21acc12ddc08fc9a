//! The two kinds of error that running adds to evaluating. Each is the cause of an [`Error`].

use nix_exec_evaluator::{Error, ErrorKind};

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

/// What a cancelled fiber fails with.
pub(crate) fn cancellation() -> Error {
    Error::new(ErrorKind::Interrupted, "interrupted")
}

pub(crate) fn is_cancellation(error: &Error) -> bool {
    error.kind() == ErrorKind::Interrupted
}
