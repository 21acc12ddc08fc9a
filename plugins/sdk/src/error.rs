//! Why a call failed.

/// The result of anything that asks nix-exec.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure. `?` makes one of any standard error. Returned at once, one that came from Nix code
/// keeps its kind and its place in the source.
#[derive(Debug)]
pub struct Error {
    message: String,
    /// It was read from the call's context.
    pub(crate) is_from_nix: bool,
}

impl Error {
    /// An error that `lib.try` reports with the kind `"plugin"`.
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), is_from_nix: false }
    }

    /// What went wrong.
    pub fn message(&self) -> &str {
        &self.message
    }
}

impl std::fmt::Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl<E: std::error::Error> From<E> for Error {
    fn from(error: E) -> Self {
        Self::new(error.to_string())
    }
}
