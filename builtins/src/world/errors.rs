//! Turns the errors of the store and of the system into the evaluator's.

use std::path::Path;

use nix_exec_base::{ErrorKind, reason};
use nix_exec_evaluator::{Error, Result};
use nix_exec_io_monad::Failure;

/// A file or a stream could not be used.
pub(crate) const IO: Failure = Failure("io");
/// A command could not start, or did not end with status 0.
pub(crate) const PROCESS: Failure = Failure("process");
/// The store could not do what an effect asked.
pub(crate) const STORE: Failure = Failure("store");
/// A download or a repository could not be had.
pub(crate) const FETCH: Failure = Failure("fetch");
/// A build failed. It ends the program with status 100.
pub(crate) const BUILD: Failure = Failure("build");

/// The script has no permission for something.
const PERMISSION: Failure = Failure("permission");

/// Lets an error of evaluation pass through the code of the store or the fetchers.
pub(crate) struct Failed(pub Error);

impl From<nix_exec_base::Error> for Failed {
    fn from(error: nix_exec_base::Error) -> Self {
        Self(Error::wrapping(error))
    }
}

impl From<Error> for Failed {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl From<Failed> for Error {
    fn from(Failed(error): Failed) -> Self {
        error
    }
}

/// For the results of the store.
pub trait IntoEval<T> {
    /// As a result of evaluation. `lib.try` catches only a failed build. The store's error stays
    /// its source.
    fn into_eval(self) -> Result<T>;

    /// As the result of an effect, which `lib.try` catches: as a failed build, or else as `kind`.
    fn failing_as(self, kind: Failure) -> Result<T>;
}

impl<T> IntoEval<T> for nix_exec_base::Result<T> {
    fn into_eval(self) -> Result<T> {
        self.map_err(|error| match error.kind() {
            ErrorKind::BuildFailed | ErrorKind::TimedOut | ErrorKind::HashMismatch => {
                Error::wrapping(error).with_cause(BUILD)
            }
            ErrorKind::Refused => Error::wrapping(error).with_cause(PERMISSION),
            _ => Error::wrapping(error),
        })
    }

    fn failing_as(self, kind: Failure) -> Result<T> {
        self.into_eval().map_err(|error| {
            if Failure::of(&error).is_some() { error } else { error.with_cause(kind) }
        })
    }
}

/// For the results of the system.
pub(crate) trait SystemResult<T> {
    /// As a result of evaluation. `doing` is like "opening file".
    fn evaluating(self, doing: &str, path: impl AsRef<Path>) -> Result<T>;

    /// As the result of an effect. `verb` is like "read".
    fn cannot(self, verb: &str, path: impl AsRef<Path>) -> Result<T>;
}

impl<T, E: Into<std::io::Error>> SystemResult<T> for Result<T, E> {
    fn evaluating(self, doing: &str, path: impl AsRef<Path>) -> Result<T> {
        explained(self, |why| Error::other(format!("{doing} '{}': {why}", path.as_ref().display())))
    }

    fn cannot(self, verb: &str, path: impl AsRef<Path>) -> Result<T> {
        explained(self, |why| {
            IO.error(format!("cannot {verb} '{}': {why}", path.as_ref().display()))
        })
    }
}

pub(crate) fn is_refusal(error: &std::io::Error) -> bool {
    let inner = error.get_ref().and_then(|it| it.downcast_ref::<nix_exec_base::Error>());
    inner.is_some_and(|it| it.kind() == ErrorKind::Refused)
}

fn explained<T>(
    result: Result<T, impl Into<std::io::Error>>,
    explain: impl FnOnce(String) -> Error,
) -> Result<T> {
    result.map_err(|error| match error.into() {
        error if is_refusal(&error) => explain(reason(error)).with_cause(PERMISSION),
        error => explain(reason(error)),
    })
}
