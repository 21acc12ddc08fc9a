//! Shows an error with its source.

use std::ops::Range;

use bstr::ByteSlice;
use codespan_reporting::diagnostic::{Diagnostic, Label};
use codespan_reporting::files::SimpleFile;
use codespan_reporting::term::{self, termcolor::Buffer};
use rustc_hash::FxHashSet;

use crate::error::Step;
use crate::{Error, Evaluator, Pos};

/// A line longer than this is named but not shown.
const LONGEST_LINE: usize = 400;
/// How many steps a report shows unless it is asked for all.
const FEW_STEPS: usize = 4;

/// How [`Evaluator::report`] shows an error.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReportStyle {
    /// With a terminal's colours.
    pub color: bool,
    /// With the whole chain of calls.
    pub full_trace: bool,
}

impl Evaluator {
    /// An error as it is shown to people.
    pub fn report(&self, error: &Error, style: ReportStyle) -> Vec<u8> {
        let mut diagnostic =
            Diagnostic::error().with_message(error.message().trim_ascii_end().to_str_lossy());
        let (pos, library_call) = self.blame(error);
        let file = self.file_of(pos);
        let text = file.map_or_else(String::new, |file| printable(&file.text));
        if let Some(file) = file {
            match underline(&text, file.offset(pos)) {
                Some(range) => diagnostic.labels.push(Label::primary((), range)),
                None => diagnostic.notes.extend(self.locate(pos).map(|at| format!("at {at}"))),
            }
        }
        diagnostic.notes.extend(error.hint().map(String::from));
        diagnostic.notes.extend(library_call);
        diagnostic.notes.extend(self.steps(error, style.full_trace));

        let name = file.map_or_else(Default::default, |file| file.name().to_str_lossy());
        let mut out = if style.color { Buffer::ansi() } else { Buffer::no_color() };
        let source = SimpleFile::new(name, text);
        match term::emit_to_write_style(&mut out, &term::Config::default(), &source, &diagnostic) {
            Ok(()) => [out.as_slice().trim_ascii_end(), b"\n"].concat(),
            Err(_) => format!("error: {error}\n").into(),
        }
    }

    /// Where to point. For an error inside a library that is the innermost place outside it, with
    /// a note on what was called.
    fn blame(&self, error: &Error) -> (Pos, Option<String>) {
        let library_at = |pos| self.host.library_in(self.file_of(pos)?.name());
        let Some(library) = library_at(error.pos()) else { return (error.pos(), None) };
        let is_outside = |pos| pos != Pos::NONE && library_at(pos).is_none();
        let Some((step, pos)) = error.trace().iter().find(|(_, pos)| is_outside(*pos)) else {
            return (error.pos(), Some(format!("in a value that '{library}' made")));
        };
        let called = match *step {
            Step::Call(function) => library_at(function).map(|library| {
                let name = self.file_of(function).and_then(|file| file.function_name(function));
                match name.map(|name| format!(".{}", name.as_bstr())) {
                    Some(name) if !library.ends_with(&name) => library + &name,
                    _ => library,
                }
            }),
            _ => None,
        };
        let note = called.map(|called| format!("in this call of '{called}'"));
        (*pos, note.or_else(|| Some(format!("in a value that '{library}' made"))))
    }

    fn steps(&self, error: &Error, full: bool) -> Vec<String> {
        // Runaway recursion takes the same few steps thousands of times.
        let mut seen = FxHashSet::default();
        let steps = error.trace().iter().filter(|step| seen.insert(*step));
        let steps: Vec<_> = steps.filter(|step| !matches!(step, (Step::Builtin(_), at) if *at == error.pos() || *at == Pos::NONE)).collect();
        let shown = steps.iter().filter(|(step, _)| full || matches!(step, Step::Context(_)));
        let shown = shown.take(if full { usize::MAX } else { FEW_STEPS });
        let mut notes: Vec<_> = shown.map(|(step, pos)| self.describe_step(step, *pos)).collect();
        if notes.len() < steps.len() {
            notes.push("use '--show-trace' to see the calls that led here".into());
        }
        notes
    }

    fn describe_step(&self, step: &Step, pos: Pos) -> String {
        let what = match step {
            Step::Call(function) => {
                let name = self.file_of(*function).and_then(|file| file.function_name(*function));
                match (name, self.locate(*function)) {
                    (Some(name), _) => format!("while calling '{}'", name.as_bstr()),
                    (None, Some(location)) => format!("while calling the function at {location}"),
                    (None, None) => "while calling a function".into(),
                }
            }
            Step::Builtin(name) => format!("while calling the '{name}' builtin"),
            Step::Detail(text) | Step::Context(text) => text.to_string(),
        };
        self.locate(pos).map_or_else(|| what.clone(), |location| format!("{what}, from {location}"))
    }
}

/// The source as UTF-8 with Unix line ends, and with every byte where it was.
fn printable(source: &[u8]) -> String {
    let mut text = String::with_capacity(source.len());
    for chunk in <[u8]>::utf8_chunks(source) {
        text +=
            &chunk.valid().replace("\r\n", " \n").replace('\r', "\n").replace(['\0', '\x1b'], "?");
        text.extend(chunk.invalid().iter().map(|_| '?'));
    }
    text
}

/// The attribute path, word, string or operator that starts at `offset`.
fn underline(text: &str, offset: usize) -> Option<Range<usize>> {
    let (before, after) = text.split_at_checked(offset)?;
    let rest = after.split('\n').next()?;
    if before.rsplit('\n').next()?.len() + rest.len() > LONGEST_LINE {
        return None;
    }
    let run = |belongs: &dyn Fn(char) -> bool| rest.len() - rest.trim_start_matches(belongs).len();
    let length = match rest.chars().next() {
        None => 0,
        Some('"') => rest[1..].find('"').map_or(1, |end| end + 2),
        Some('{' | '[' | '(') => bracketed(rest),
        Some(first) if first.is_alphanumeric() || "_.~".contains(first) => {
            run(&|next| next.is_alphanumeric() || "_-'./~".contains(next))
        }
        Some(first) => run(&|next| "+-*/<>=!&|".contains(next)).max(first.len_utf8()),
    };
    Some(offset..offset + length)
}

/// How far the bracket that begins `line` reaches on it.
fn bracketed(line: &str) -> usize {
    let mut depth = 0;
    let closes = |next| {
        depth += i32::from("{[(".contains(next)) - i32::from("}])".contains(next));
        depth == 0
    };
    line.find(closes).map_or(line.trim_end().len(), |end| end + 1)
}
