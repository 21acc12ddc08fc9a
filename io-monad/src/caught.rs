//! A failure as the set that `try` yields and `fail` takes. The place of the failure is the position
//! of its `kind`, so it shows in no comparison and survives `//`.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use nix_exec_evaluator::{Attr, Coercion, Error, ErrorKind, Evaluator, Result, Value};

use crate::Failure;

/// The source of an error that has a `status`.
#[derive(Debug)]
struct WithStatus(String, i64);

impl std::fmt::Display for WithStatus {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for WithStatus {}

impl Failure {
    /// An error of this kind, for which `try` also gives a `status`.
    #[doc(hidden)]
    pub fn with_status(self, message: String, status: i64) -> Error {
        Error::wrapping(WithStatus(message, status)).with_cause(self)
    }

    /// The kind of this name, which a script may have made up.
    #[doc(hidden)]
    pub fn named(kind: &str) -> Self {
        static KINDS: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());
        let mut kinds = KINDS.lock().unwrap_or_else(PoisonError::into_inner);
        let kind = kinds.get(kind).copied().unwrap_or_else(|| String::leak(kind.into()));
        kinds.insert(kind);
        Self(kind)
    }

    /// The `status` of an error, if it has one.
    #[doc(hidden)]
    pub fn status(error: &Error) -> Option<i64> {
        Some(std::error::Error::source(error)?.downcast_ref::<WithStatus>()?.1)
    }
}

pub(crate) fn to_set(ev: &Evaluator, Failure(kind): Failure, error: &Error) -> Value {
    let mut set = ev.attrs_builder();
    set.push(Attr { name: ev.intern("kind"), pos: error.pos(), value: ev.string(kind) });
    set.insert(ev.intern("message"), ev.string(error.message()));
    if let Some(status) = Failure::status(error) {
        set.insert(ev.intern("status"), ev.int(status));
    }
    set.finish(ev)
}

/// What `fail` makes of a message or of such a set.
pub(crate) fn to_error(ev: &Evaluator, reason: Value) -> Result<Error> {
    let set = ev.force(reason)?.as_attrs();
    let field = |name| set.and_then(|set| set.attr(ev.intern(name)));
    let is_text = field("__toString").or(field("outPath")).is_some();
    let (Some(kind), Some(message), false) = (field("kind"), field("message"), is_text) else {
        return Ok(Failure("fail").error(&*ev.coerce(reason, Coercion::IN_PLACE)?));
    };
    let known = ["kind", "message", "status"].map(|name| ev.intern(name));
    if let Some(other) = set.iter().flat_map(|set| set.iter()).find(|it| !known.contains(&it.name))
    {
        let name = ev.name(other.name);
        let message = format!("a failure has only 'kind', 'message' and 'status', not '{name}'");
        return Err(Error::other(message).at(other.pos));
    }
    let failure = Failure::named(&ev.force_string(kind.value)?.to_string());
    let status = field("status").map(|status| ev.force_int(status.value)).transpose()?;
    let message = ev.coerce(message.value, Coercion::IN_PLACE)?;
    let error = match (failure.0, status) {
        (_, Some(status)) => failure.with_status(message.to_string(), status),
        ("throw", _) => Error::new(ErrorKind::Thrown, &*message),
        ("assert", _) => Error::new(ErrorKind::Assertion, &*message),
        _ => failure.error(&*message),
    };
    Ok(error.at(kind.pos))
}
