//! Reading the sets that builtins and effects take as arguments.

use bstr::ByteSlice;
use nix_exec_evaluator::{Attr, Attrs, Error, Evaluator, Result, ResultExt, Value, nearest};

/// Forces a string without context that is to be read as text: a name, a hash, a format.
pub(crate) fn text(ev: &Evaluator, value: Value) -> Result<String> {
    Ok(ev.force_plain_string(value)?.to_str_lossy().into())
}

/// An attribute that must be there, unforced.
pub(crate) fn required(ev: &Evaluator, set: Attrs, name: &str) -> Result<Value> {
    ev.select(set, ev.intern(name))
}

/// Forces an attribute that may be missing.
pub(crate) fn optional<T>(
    ev: &Evaluator,
    set: Attrs,
    name: &str,
    force: impl FnOnce(Value) -> Result<T>,
) -> Result<Option<T>> {
    set.attr(ev.intern(name)).map(|attr| force(attr.value).at(attr.pos)).transpose()
}

/// Refuses a set of arguments that has any but the `known` ones. `function` is a name or a phrase.
pub(crate) fn only(ev: &Evaluator, set: Attrs, known: &[&str], function: &str) -> Result<()> {
    let is_known = |attr: &Attr| known.iter().any(|name| *name.as_bytes() == *ev.name(attr.name));
    let Some(stranger) = set.iter().find(|attr| !is_known(attr)) else { return Ok(()) };
    let name = ev.name(stranger.name);
    let taker = if function.contains(' ') { function.into() } else { format!("'{function}'") };
    Err(Error::other(format!("unsupported argument '{name}' to {taker}"))
        .with_hint(nearest(&name, known))
        .at(stranger.pos))
}
