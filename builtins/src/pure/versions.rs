//! Version numbers.

use std::cmp::Ordering;

use nix_exec_evaluator::{Builtin, Value};

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::unary("splitVersion", |ev, version| {
        let (version, mut parts) = (ev.force_plain_string(version)?, ev.root_vec());
        parts.extend(components(&version).map(|part| ev.string(part)));
        Ok(ev.list(&parts))
    })
    .strict(),
    Builtin::binary("compareVersions", |ev, first, second| {
        let (first, second) = (ev.force_plain_string(first)?, ev.force_plain_string(second)?);
        let (mut first, mut second) = (components(&first), components(&second));
        let pairs = std::iter::from_fn(|| match (first.next(), second.next()) {
            (None, None) => None,
            (one, other) => {
                Some(rank(one.unwrap_or_default()).cmp(&rank(other.unwrap_or_default())))
            }
        });
        Ok(Value::from(pairs.fold(Ordering::Equal, Ordering::then) as i32))
    })
    .strict(),
    Builtin::unary("parseDrvName", |ev, whole| {
        let whole = ev.force_plain_string(whole)?;
        let (name, version) = split_name(&whole);
        Ok(ev.attrs([("name", ev.string(name)), ("version", ev.string(version))]))
    })
    .strict(),
];

/// A derivation's name without its version, and the version.
pub(crate) fn split_name(whole: &[u8]) -> (&[u8], &[u8]) {
    let dash =
        whole.array_windows().position(|&[dash, next]| dash == b'-' && !next.is_ascii_alphabetic());
    dash.map_or((whole, &[]), |dash| (&whole[..dash], &whole[dash + 1..]))
}

/// Runs of digits and runs of anything else, between dots and dashes.
fn components(version: &[u8]) -> impl Iterator<Item = &[u8]> {
    let pieces = version.split(|byte| b".-".contains(byte));
    pieces.flat_map(|piece| {
        piece.chunk_by(|one, other| one.is_ascii_digit() == other.is_ascii_digit())
    })
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Rank<'a> {
    Pre,
    /// Also a missing component, and a number that needs more than 31 bits.
    Text(&'a [u8]),
    Number(i32),
}

fn rank(component: &[u8]) -> Rank<'_> {
    match str::from_utf8(component).ok().and_then(|text| text.parse().ok()) {
        Some(number) => Rank::Number(number),
        None if component == b"pre" => Rank::Pre,
        None => Rank::Text(component),
    }
}
