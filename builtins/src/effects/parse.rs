//! `lib.parse`. These learn nothing of the world, and are IO values only so that `try` catches bad text.

use bstr::ByteSlice;
use nix_exec_evaluator::{Evaluator, Result, Value};
use nix_exec_io_monad::{Action, Effect, Failure};

use crate::pure::json::from_json;
use crate::pure::toml::from_toml;

const PARSE: Failure = Failure("parse");

pub(super) static PARSERS: &[Effect] = &[
    Effect::unary("json", |ev, text| document(ev, text, from_json)),
    Effect::unary("toml", |ev, text| document(ev, text, |ev, text| from_toml(ev, text, true))),
    Effect::unary("int", |ev, text| {
        number(ev, text, "an integer of 64 bits", |text| Some(ev.int(text.parse().ok()?)))
    }),
    Effect::unary("float", |ev, text| {
        let finite = |text: &str| text.parse().ok().filter(|float: &f64| float.is_finite());
        number(ev, text, "a number", |text| Some(ev.float(finite(text)?)))
    }),
];

fn document(
    ev: &Evaluator,
    text: Value,
    parse: fn(&Evaluator, &[u8]) -> Result<Value>,
) -> Result<Action> {
    let text = ev.force_string(text)?;
    parse(ev, &text).map(Action::Yield).map_err(|error| {
        let error = error.message().trim_end().as_bstr();
        PARSE.error(format!("{error}; the text is {}", beginning(&text)))
    })
}

fn number(
    ev: &Evaluator,
    text: Value,
    what: &str,
    parse: impl Fn(&str) -> Option<Value>,
) -> Result<Action> {
    let text = ev.force_string(text)?;
    let number = text.trim_ascii().to_str().ok().and_then(parse);
    number
        .map(Action::Yield)
        .ok_or_else(|| PARSE.error(format!("{} is not {what}", beginning(&text))))
}

/// Enough to tell an error page from what was expected.
fn beginning(text: &[u8]) -> String {
    let end = text.char_indices().nth(40).map_or(text.len(), |(start, ..)| start);
    format!("{:?}{}", text[..end].as_bstr(), if end < text.len() { "…" } else { "" })
}
