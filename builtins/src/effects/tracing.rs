//! `--trace-io`.

use nix_exec_evaluator::{Error, Result};
use serde_json::Value as Json;

use super::layer::{Call, Layer};
use crate::world::complain;

/// The fields of requests that may be large or secret. A trace ends up in logs.
const WITHHELD: [&str; 5] = ["body", "contents", "env", "headers", "text"];
/// How many characters of the arguments are shown.
const ROOM: usize = 400;

pub(crate) struct Tracing;

impl Layer for Tracing {
    fn after(&self, call: &Call, request: &Json, response: Result<&Json, &Error>) {
        let place = call.place.as_ref().map(|place| format!(" at {place}")).unwrap_or_default();
        let outcome = if response.is_ok() { "took" } else { "failed after" };
        let (name, took) = (call.name, call.started.elapsed().as_secs_f64() * 1e3);
        let arguments = brief(request).map(|it| format!(": {it}")).unwrap_or_default();
        complain(format!("io: {name}{place} {outcome} {took:.3} ms{arguments}\n").as_bytes());
    }
}

/// A request for people to read, unless it has nothing to say.
pub(super) fn brief(request: &Json) -> Option<String> {
    let mut text = shown(&without_secrets(request))?;
    if let Some((end, _)) = text.char_indices().nth(ROOM) {
        text.replace_range(end.., "…");
    }
    Some(text)
}

/// Returns a request with the fields that may be secret replaced by `…`, and its URLs redacted.
pub(super) fn without_secrets(request: &Json) -> Json {
    let field = |(name, value): (&String, &Json)| {
        let value = match (name.as_str(), value) {
            (name, _) if WITHHELD.contains(&name) && shown(value).is_some() => "…".into(),
            ("url", Json::String(url)) => nix_exec_transfer::http::redact(url).into(),
            _ => without_secrets(value),
        };
        (name.clone(), value)
    };
    match request {
        Json::String(text) if text.contains("://") && !text.contains(char::is_whitespace) => {
            nix_exec_transfer::http::redact(text).into()
        }
        Json::Array(items) => items.iter().map(without_secrets).collect(),
        Json::Object(fields) => Json::Object(fields.iter().map(field).collect()),
        plain => plain.clone(),
    }
}

/// As Nix would write it, but for what is empty or goes without saying.
fn shown(data: &Json) -> Option<String> {
    let field = |(name, value): (&String, &Json)| {
        let value = shown(value).filter(|it| !name.starts_with("std") || it != "\"inherit\"")?;
        let value = if WITHHELD.contains(&name.as_str()) { "…" } else { &value };
        Some(format!("{name} = {value}; "))
    };
    let around = |open, inside: String, close| {
        (!inside.is_empty()).then(|| format!("{open} {inside}{close}"))
    };
    match data {
        Json::Null | Json::Bool(false) => None,
        Json::Array(items) => {
            around('[', items.iter().filter_map(|it| Some(shown(it)? + " ")).collect(), ']')
        }
        Json::Object(fields) => around('{', fields.iter().filter_map(field).collect(), '}'),
        plain => Some(plain.to_string()),
    }
}
