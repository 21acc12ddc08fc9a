//! Why evaluation failed, and where.

use std::any::Any;

use bstr::{BStr, BString, ByteSlice};

use crate::Pos;

/// The result of anything that evaluates.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What sort of failure an [`Error`] is, which decides who may catch it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// `throw`, and what Nix treats like it.
    Thrown,
    /// `assert`.
    Assertion,
    /// A source text does not parse.
    Syntax,
    /// An [`Interrupter`](crate::Interrupter) struck.
    Interrupted,
    /// Anything else: `abort`, a wrong type, a missing file.
    Other,
}

/// A step that evaluation was taking when it failed.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Step {
    /// A call of the function written at this position.
    Call(Pos),
    Builtin(&'static str),
    /// Shown only in a full trace.
    Detail(BString),
    /// Always shown.
    Context(BString),
}

struct Details {
    kind: ErrorKind,
    message: BString,
    pos: Pos,
    hint: Option<String>,
    /// What is wrong with the value itself, which says more than any hint about its use.
    diagnosis: Option<String>,
    /// Innermost first, each with where it was taken.
    trace: Vec<(Step, Pos)>,
    cause: Option<Box<dyn Any + Send>>,
    source: Option<Box<dyn std::error::Error + Send>>,
}

/// A failure. It holds no values, so it may cross threads and outlive its evaluator; but only
/// [`Evaluator::report`](crate::Evaluator::report) can show its positions.
pub struct Error(Box<Details>);

impl Error {
    /// An error of this kind.
    #[cold]
    pub fn new(kind: ErrorKind, message: impl Into<BString>) -> Self {
        let message = message.into();
        Self(Box::new(Details {
            kind,
            message,
            pos: Pos::NONE,
            hint: None,
            diagnosis: None,
            trace: Vec::new(),
            cause: None,
            source: None,
        }))
    }

    /// An error that `tryEval` does not catch.
    #[cold]
    pub fn other(message: impl Into<BString>) -> Self {
        Self::new(ErrorKind::Other, message)
    }

    /// Another crate's error, which stays its [`source`](std::error::Error::source).
    #[cold]
    #[doc(hidden)]
    pub fn wrapping(source: impl std::error::Error + Send + 'static) -> Self {
        let mut error = Self::other(source.to_string());
        error.0.source = Some(Box::new(source));
        error
    }

    /// Says where it happened, unless that is known already.
    #[cold]
    #[inline(never)]
    pub fn at(mut self, pos: Pos) -> Self {
        if self.0.pos == Pos::NONE {
            self.0.pos = pos;
        }
        self
    }

    /// Says what to try.
    pub fn with_hint(mut self, hint: impl Into<Option<String>>) -> Self {
        self.0.hint = hint.into();
        self
    }

    pub(crate) fn with_diagnosis(mut self, diagnosis: Option<String>) -> Self {
        self.0.diagnosis = diagnosis;
        self
    }

    /// Says what was being done, as `builtins.addErrorContext` does.
    pub fn with_context(self, context: impl Into<BString>) -> Self {
        self.with_context_at(context, Pos::NONE)
    }

    /// The same, with where it was being done.
    #[doc(hidden)]
    pub fn with_context_at(self, context: impl Into<BString>, pos: Pos) -> Self {
        self.during(Step::Context(context.into()), pos)
    }

    /// Says what was being done, for a full trace only.
    pub fn with_detail(self, detail: impl Into<BString>, pos: Pos) -> Self {
        self.during(Step::Detail(detail.into()), pos)
    }

    /// Attaches data for whoever catches it.
    pub fn with_cause(mut self, cause: impl Any + Send) -> Self {
        self.0.cause = Some(Box::new(cause));
        self
    }

    #[cold]
    #[inline(never)]
    pub(crate) fn during(mut self, step: Step, pos: Pos) -> Self {
        self.0.trace.push((step, pos));
        self.at(pos)
    }

    /// What sort of failure it is.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// Whether `tryEval` catches it.
    pub fn is_catchable(&self) -> bool {
        matches!(self.0.kind, ErrorKind::Thrown | ErrorKind::Assertion)
    }

    /// What went wrong.
    pub fn message(&self) -> &BStr {
        self.0.message.as_bstr()
    }

    /// Where it happened.
    pub fn pos(&self) -> Pos {
        self.0.pos
    }

    /// The attached data, if it is a `T`.
    pub fn cause<T: Any>(&self) -> Option<&T> {
        self.0.cause.as_ref()?.downcast_ref()
    }

    pub(crate) fn hint(&self) -> Option<&str> {
        self.0.diagnosis.as_deref().or(self.0.hint.as_deref())
    }

    pub(crate) fn trace(&self) -> &[(Step, Pos)] {
        &self.0.trace
    }
}

impl std::fmt::Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.message.fmt(f)
    }
}

impl std::fmt::Debug for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?}: {}", self.0.kind, self.0.message)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&**self.0.source.as_ref()?)
    }
}

/// Adds to the error of a [`Result`].
pub trait ResultExt {
    /// See [`Error::at`].
    fn at(self, pos: Pos) -> Self;
}

impl<T> ResultExt for Result<T> {
    #[inline(always)]
    fn at(self, pos: Pos) -> Self {
        self.map_err(|error| error.at(pos))
    }
}

/// A hint that names the candidates which `wanted` may be a misspelling of.
pub fn nearest<N: AsRef<[u8]>>(
    wanted: &[u8],
    candidates: impl IntoIterator<Item = N>,
) -> Option<String> {
    let (wanted, most) = (wanted.to_str_lossy(), (wanted.len() / 3).clamp(1, 2));
    let mut near: Vec<_> = (candidates.into_iter())
        .filter(|name| wanted.len() < 200 && name.as_ref().len().abs_diff(wanted.len()) <= most)
        .map(|name| name.as_ref().to_str_lossy().into_owned())
        .map(|name| (strsim::osa_distance(&wanted, &name), format!("'{name}'")))
        .filter(|(distance, _)| (1..=most).contains(distance))
        .collect();
    near.sort();
    near.dedup();
    let best = near.first()?.0;
    let names: Vec<_> =
        near.into_iter().take_while(|near| near.0 == best).take(3).map(|near| near.1).collect();
    Some(format!("did you mean {}?", names.join(" or ")))
}
