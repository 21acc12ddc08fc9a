//! `:doc`. The manual is built in, so that there is no second text to keep true.

use bstr::ByteSlice;
use nix_exec_evaluator::{Evaluator, Result, Value, View};

use crate::world::{Link, World};

macro_rules! pages {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../../../docs/", $name)))),*]
    };
}

static PAGES: [(&str, &str); 7] = pages![
    "lib.md",
    "helpers.md",
    "stores.md",
    "remote.md",
    "fetching.md",
    "evaluating.md",
    "plugins.md"
];

/// What is known of the `value` that was asked for as `name`.
pub(super) fn entry(ev: &Evaluator, name: &[u8], value: Value) -> Result<Vec<u8>> {
    let (value, name) = (ev.force(value)?, name.to_str_lossy());
    let mut parts = passages(&name);
    if let View::Function(function) = value.view()
        && let Some(place) =
            function.lambda().and_then(|it| ev.locate(it.pos)).filter(|it| it.is_file)
        && let Ok(Ok(text)) = World::of(ev).read(&place.name, Link::Follow, u64::MAX)
    {
        let lines = Vec::from_iter(
            text.lines().take(place.line as usize).map(|it| it.trim().to_str_lossy()),
        );
        // The function may stand on the line after its name.
        let before = lines.iter().rev().skip(1).skip_while(|it| it.ends_with('='));
        let comment = before.take_while(|it| it.starts_with('#') && !it.starts_with("#!"));
        let comment =
            comment.fold(String::new(), |rest, line| format!("{}\n{rest}", line[1..].trim()));
        parts.push(format!("{comment}  ({place})"));
    }
    if parts.is_empty() {
        parts.push(format!("it is {}, and the manual does not name it", value.describe()));
    }
    Ok(parts.join("\n\n").into())
}

/// What the manual says of a name in `lib`: rows of tables, paragraphs in which a line begins with
/// it, and the start of a section that is named after it.
fn passages(name: &str) -> Vec<String> {
    let mut found = Vec::new();
    for (page, text) in PAGES {
        let blocks = Vec::from_iter(text.split("\n\n"));
        for (index, block) in blocks.iter().enumerate() {
            let mut passages = rows(block, name);
            if block.starts_with('#') && names(block).any(|it| it == name) {
                let body = blocks[index + 1..].iter().take(2).take_while(|it| !it.starts_with('#'));
                passages.extend(body.map(|it| it.to_string()));
            } else if block.lines().any(|it| it.starts_with('`') && names(it).next() == Some(name))
            {
                passages.push(block.to_string());
            }
            found.extend(passages.iter().map(|passage| format!("{passage}\n  (docs/{page})")));
        }
    }
    found.dedup();
    found
}

/// The first word of each piece of code.
fn names(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2).filter_map(|code| code.split(' ').next())
}

/// A table's first heading is the start of its names. Without a second one, it only lists them.
fn rows(table: &str, name: &str) -> Vec<String> {
    let mut rows = table
        .lines()
        .filter_map(|row| row.strip_prefix("| ")?.strip_suffix('|')?.split_once(" | "));
    let Some((prefix, second)) = rows.next() else { return Vec::new() };
    let own = name.strip_prefix(prefix.trim_matches('`'));
    let rows = rows.filter(|&(left, right)| {
        names(if second.is_empty() { right } else { left }).any(|it| Some(it) == own)
    });
    rows.map(|(left, right)| format!("{left}\n  {}", right.trim().replace(" | ", "; "))).collect()
}
