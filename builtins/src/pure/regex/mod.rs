//! `match` and `split`.
//!
//! Nix uses the POSIX mode of GCC's C++ library, which is neither POSIX nor Perl: of two
//! alternatives the longer match wins, but a repetition never gives up a match for a longer one.
//! No crate chooses groups that way, so this is a small backtracking matcher that does.

mod parse;
mod search;

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use nix_exec_evaluator::{Builtin, Error, Evaluator, Result, Value};
use rustc_hash::FxHashMap;

use parse::Regex;
use search::{Extent, Matcher};

/// The cache starts afresh at this many, so that a long run with ever new ones stays small.
const MAX_CACHED: usize = 4096;

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::binary("match", |ev, regex, text| {
        let (regex, text) = (compile(ev, regex)?, ev.force_string(text)?);
        with_matcher(ev, |matcher| {
            let found = matcher.run(ev, &regex, &text, 0, Extent::Whole)?;
            Ok(found.map_or(Value::NULL, |_| groups(ev, matcher, &text)))
        })
    })
    .strict(),
    Builtin::binary("split", |ev, regex, text| {
        let (regex, text) = (compile(ev, regex)?, ev.force_string(text)?);
        let (mut parts, mut last) = (ev.root_vec(), None);
        with_matcher(ev, |matcher| {
            while let Some(found) = next_match(ev, matcher, &regex, &text, last.clone())? {
                parts.push(ev.string(&text[last.map_or(0, |last| last.end)..found.start]));
                parts.push(groups(ev, matcher, &text));
                last = Some(found);
            }
            parts.push(last.map_or(text.into(), |last| ev.string(&text[last.end..])));
            Ok(ev.list(&parts))
        })
    })
    .strict(),
];

#[derive(Default)]
struct Cache {
    compiled: RefCell<FxHashMap<Box<[u8]>, Rc<Regex>>>,
    /// Its buffers are used again.
    matcher: RefCell<Matcher>,
}

fn compile(ev: &Evaluator, pattern: Value) -> Result<Rc<Regex>> {
    let pattern = ev.force_plain_string(pattern)?;
    let mut cache = ev.local::<Cache>().compiled.borrow_mut();
    if let Some(regex) = cache.get(&*pattern) {
        return Ok(regex.clone());
    }
    let invalid = |why: &str| {
        let fault = if why == parse::TOO_LARGE { "memory limit exceeded by" } else { "invalid" };
        Error::other(format!("{fault} regular expression '{pattern}'")).with_hint(why.to_owned())
    };
    let regex = Rc::new(Regex::parse(&pattern).map_err(invalid)?);
    if cache.len() == MAX_CACHED {
        cache.clear();
    }
    cache.insert((*pattern).into(), regex.clone());
    Ok(regex)
}

fn with_matcher<R>(ev: &Evaluator, work: impl FnOnce(&mut Matcher) -> R) -> R {
    work(&mut ev.local::<Cache>().matcher.borrow_mut())
}

fn groups(ev: &Evaluator, matcher: &Matcher, text: &[u8]) -> Value {
    ev.list_of(
        matcher.groups().map(|group| group.map_or(Value::NULL, |range| ev.string(&text[range]))),
    )
}

/// After an empty match comes one that is not empty at the same place, or else any further on.
fn next_match(
    ev: &Evaluator,
    matcher: &mut Matcher,
    regex: &Regex,
    text: &[u8],
    last: Option<Range<usize>>,
) -> Result<Option<Range<usize>>> {
    let mut start = last.as_ref().map_or(0, |last| last.end);
    if last.is_some_and(|last| last.is_empty()) {
        if let Some(end) = matcher.run(ev, regex, text, start, Extent::NotEmpty)? {
            return Ok(Some(start..end));
        }
        start += 1;
    }
    for start in (start..=text.len()).filter(|&start| regex.may_start(text.get(start))) {
        if let Some(end) = matcher.run(ev, regex, text, start, Extent::Any)? {
            return Ok(Some(start..end));
        }
    }
    Ok(None)
}
