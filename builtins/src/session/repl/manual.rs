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
    let mut parts = Vec::from_iter(passages(&name));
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

/// The rows of tables that are about a name in `lib`, and the paragraphs that begin with it.
fn passages(name: &str) -> impl Iterator<Item = String> {
    let is_about = move |prefix: &str, text: &str| {
        let mut spans = text.split('`').skip(1).step_by(2);
        spans.any(|span| name.strip_prefix(prefix) == span.split(' ').next())
    };
    PAGES.iter().flat_map(move |(page, text)| {
        let mut found = Vec::new();
        for block in text.split("\n\n") {
            let mut rows = block
                .lines()
                .filter_map(|row| row.strip_prefix("| ")?.strip_suffix('|')?.split_once(" | "));
            match rows.next() {
                Some((head, _)) if head.starts_with("`lib.") => {
                    let rows = rows.filter(|(left, _)| is_about(head.trim_matches('`'), left));
                    found.extend(rows.map(|(left, right)| {
                        format!("{left}\n  {}", right.trim().replace(" | ", "; "))
                    }));
                }
                Some(_) => {}
                None if block.lines().any(|line| {
                    line.starts_with('`')
                        && is_about(
                            "",
                            line.split_inclusive('`').take(2).collect::<String>().as_str(),
                        )
                }) =>
                {
                    found.push(block.into())
                }
                None if block.starts_with('#') && is_about("", block) => {
                    found.push(block.trim_start_matches(['#', ' ']).into())
                }
                None => {}
            }
        }
        found.into_iter().map(move |passage| format!("{passage}\n  (docs/{page})"))
    })
}
