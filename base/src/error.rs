//! The error type of everything below the evaluator.

use std::fmt::{self, Display};
use std::io;
use std::path::Path;

/// The result of anything that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What a caller may want to treat specially about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A store path is not valid in the store that was asked.
    InvalidPath,
    /// A builder failed, or what it made was refused.
    BuildFailed,
    /// A builder ran out of time.
    TimedOut,
    /// A fixed output has another hash than the one declared.
    HashMismatch,
    /// The operation was cancelled.
    Cancelled,
    /// This kind of store cannot do that.
    Unsupported,
    /// A daemon does not trust us enough for that.
    Untrusted,
    /// The script has no permission for that.
    Refused,
    /// An HTTP request failed; with the server's status, if that is what went wrong.
    Http(Option<u16>),
    /// A system call failed.
    Io(io::ErrorKind),
    /// Anything else, bad input above all.
    Other,
}

/// A message for the user and a [kind](ErrorKind) for the program.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    exit_status: u8,
}

impl Error {
    /// An error of the kind [`ErrorKind::Other`].
    pub fn new(message: impl Into<String>) -> Self {
        Self::with_kind(ErrorKind::Other, message)
    }

    /// An error of the given kind.
    pub fn with_kind(kind: ErrorKind, message: impl Into<String>) -> Self {
        let exit_status = match kind {
            ErrorKind::BuildFailed => 100,
            ErrorKind::TimedOut => 101,
            ErrorKind::HashMismatch => 102,
            _ => 1,
        };
        Self { kind, message: message.into(), exit_status }
    }

    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The exit status that Nix's tools give for this failure.
    pub fn exit_status(&self) -> u8 {
        self.exit_status
    }

    /// For where Nix's status does not follow from the kind.
    pub fn with_exit_status(self, exit_status: u8) -> Self {
        Self { exit_status, ..self }
    }

    /// Puts what was being done in front of the message.
    pub fn context(self, doing: impl Display) -> Self {
        Self { message: format!("{doing}: {}", self.message), ..self }
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// What the system says of a failed call, as `strerror` words it: without Rust's `(os error N)`.
pub fn reason(error: impl Into<io::Error>) -> String {
    let mut text = error.into().to_string();
    text.truncate(text.rfind(" (os error ").unwrap_or(text.len()));
    text
}

impl From<io::Error> for Error {
    /// An [`Error`] that travelled through a `Read` or a `Write` comes out as it went in.
    fn from(error: io::Error) -> Self {
        error
            .downcast::<Self>()
            .unwrap_or_else(|error| Self::with_kind(ErrorKind::Io(error.kind()), reason(error)))
    }
}

impl From<rustix::io::Errno> for Error {
    fn from(errno: rustix::io::Errno) -> Self {
        io::Error::from(errno).into()
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}

/// Says what was being done when a result is an error.
pub trait Context<T>: Sized {
    /// `DOING: reason`.
    fn context<D: Display>(self, doing: impl FnOnce() -> D) -> Result<T>;

    /// `VERB 'PATH': reason`.
    fn at(self, verb: &str, path: &Path) -> Result<T> {
        self.context(|| format!("{verb} '{}'", path.display()))
    }
}

impl<T, E: Into<Error>> Context<T> for Result<T, E> {
    fn context<D: Display>(self, doing: impl FnOnce() -> D) -> Result<T> {
        self.map_err(|error| error.into().context(doing()))
    }
}

/// Returns a formatted [`Error`].
#[macro_export]
macro_rules! bail {
    ($($format:tt)*) => {
        return Err($crate::Error::new(format!($($format)*)).into())
    };
}
