//! The reference's answers, kept so that a test can be held to them where there is no Nix.
//!
//! A test [`ask`]s the reference and passes the result to [`agree`], with our own. The file
//! `tests/answers/TEST.txt` has each question and its answer, in the test's order.
//!
//! | variable | the reference | the file |
//! |---|---|---|
//! | none | is not run | is compared |
//! | `REFERENCE=1` | is compared, to the byte | is compared |
//! | `BLESS=1` | is compared, to the byte | is written |
//! | `CASES` or `SEED` | is compared, to the byte | is left alone, for the questions are others |

use std::cell::Cell;
use std::fs;
use std::process::Output;

use super::{TEMPORARY, checkout, text};

/// Standard output, or the message of a failure.
pub type Outcome = Result<String, String>;

/// The answer of both; or, if they failed, our message and then the reference's if it was run.
pub type Agreed = Result<String, Vec<String>>;

pub fn outcome(output: Output) -> Outcome {
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

/// What the reference said, if it was run.
pub struct Theirs(Option<Outcome>);

// Nobody would read an answer beyond these, so only its digest is kept.
const MAX_ANSWER: usize = 12_000;
const MAX_LINE: usize = 1000;

const MAX_QUESTION: usize = 200;

thread_local! {
    /// How much of its file this thread's test has been through.
    static PASSED: Cell<usize> = const { Cell::new(0) };
}

fn is_set(name: &str) -> bool {
    std::env::var_os(name).is_some_and(|value| !value.is_empty())
}

fn is_exploring() -> bool {
    is_set("CASES") || is_set("SEED")
}

/// Calls `reference`, which runs the reference Nix, only if that is wanted.
pub fn ask(reference: impl FnOnce() -> Outcome) -> Theirs {
    Theirs((is_set("REFERENCE") || is_set("BLESS") || is_exploring()).then(reference))
}

/// The test is about to ask all its questions again.
pub fn rewind() {
    PASSED.set(0);
}

/// We must answer as the reference does, or fail where it fails.
#[track_caller]
pub fn agree(question: &str, ours: Outcome, theirs: Theirs) -> Agreed {
    agree_masked(question, ours, theirs, str::to_owned)
}

/// The same, for an answer with parts that differ between runs or machines. `mask` keeps those out
/// of the file.
#[track_caller]
pub fn agree_masked(
    question: &str,
    ours: Outcome,
    Theirs(theirs): Theirs,
    mask: impl Fn(&str) -> String,
) -> Agreed {
    let (Ok(shown) | Err(shown)) = &ours;
    if let Some(theirs @ (Ok(said) | Err(said))) = &theirs {
        let is_same = ours.as_ref().ok() == theirs.as_ref().ok();
        assert!(is_same, "{question}\n{}", difference(said, shown));
    }
    if !is_exploring() {
        let steady = |text: &str| mask(&without_circumstances(text));
        let entry = entry(&steady(question), ours.as_deref().ok().map(steady));
        check_entry(&entry, ours.as_ref().err().map_or("", |message| message));
    }
    ours.map_err(|ours| [ours].into_iter().chain(theirs.and_then(Result::err)).collect())
}

fn entry(question: &str, answer: Option<String>) -> String {
    let question = Vec::from_iter(question.split_whitespace()).join(" ");
    let answer = match answer {
        None => "(fails)".into(),
        Some(long) if long.len() > MAX_ANSWER || long.lines().any(|it| it.len() > MAX_LINE) => {
            format!("({} bytes, {})", long.len(), nix_exec_store::Hash::sha256(&long))
        }
        Some(answer) => answer,
    };
    format!("### {}\n{answer}\n", &question[..question.floor_char_boundary(MAX_QUESTION)])
}

#[track_caller]
fn check_entry(entry: &str, message: &str) {
    let test = std::thread::current().name().unwrap().replace("::", "/");
    let file = checkout(&format!("tests/answers/{test}.txt"));
    let kept = fs::read_to_string(&file).unwrap_or_default();
    let (passed, rest) = kept.split_at(PASSED.replace(PASSED.get() + entry.len()));
    if is_set("BLESS") {
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        return fs::write(file, [passed, entry].concat()).unwrap();
    }
    let expected = &rest[..rest.find("\n### ").map_or(rest.len(), |end| end + 1)];
    assert!(
        expected == entry,
        "{}:{}: {}\n{}\n{message}\nREFERENCE=1 asks Nix again, and BLESS=1 writes down its answers",
        file.display(),
        passed.lines().count() + 1,
        entry.lines().next().unwrap(),
        difference(expected, entry),
    );
}

/// The first few lines in which two texts differ.
pub fn difference(expected: &str, got: &str) -> String {
    let [expected, got] = [expected, got].map(|text| Vec::from_iter(text.split('\n')));
    let show = |index| {
        let [expected, got] = [&expected, &got].map(|it| *it.get(index).unwrap_or(&"(nothing)"));
        (expected != got)
            .then(|| format!("line {}\n  expected: {expected}\n  got:      {got}\n", index + 1))
    };
    (0..expected.len().max(got.len())).filter_map(show).take(8).collect()
}

/// Replaces each `start` and as many bytes after it as `length` says.
fn replace_from(text: &str, start: &str, length: impl Fn(&str) -> usize, by: &str) -> String {
    let mut parts = text.split(start);
    let first = parts.next().unwrap().to_owned();
    parts.fold(first, |done, part| done + by + part.get(length(part)..).unwrap_or_default())
}

fn replace_words(text: &str, by: impl Fn(&str) -> Option<&'static str>) -> String {
    let is_break = |it: char| !it.is_ascii_alphanumeric();
    let replace = |piece: &str| {
        let word = piece.trim_end_matches(is_break);
        [by(word).unwrap_or(word), &piece[word.len()..]].concat()
    };
    text.split_inclusive(is_break).map(replace).collect()
}

/// Takes out temporary folders, ports and the present time. The tests' own dates are before 2025.
fn without_circumstances(text: &str) -> String {
    let folder = std::env::temp_dir().canonicalize().unwrap().join(TEMPORARY);
    let text = replace_from(text, folder.to_str().unwrap(), |_| "XXXXXX".len(), "$HOME");
    let digits = |rest: &str| rest.bytes().take_while(u8::is_ascii_digit).count();
    let text = replace_from(&text, "127.0.0.1:", digits, "127.0.0.1:$PORT");
    replace_words(&text, |word| match (word.len(), word.parse::<u64>()) {
        (10, Ok(1_735_689_600..)) | (14, Ok(20250101000000..)) => Some("$NOW"),
        _ => None,
    })
}

/// A mask for where the files that are hashed hold a temporary folder's name, a port or the time.
pub fn without_hashes(text: &str) -> String {
    replace_words(&replace_from(text, "sha256-", |_| 44, "$HASH"), |word| {
        match (word.len(), word.bytes().all(|byte| byte.is_ascii_hexdigit())) {
            (32, _) => Some("$HASH"),
            (40, true) if word != word.to_lowercase() => Some("$UPPER_CASE_REV"),
            (7 | 40, true) => Some("$REV"),
            _ => None,
        }
    })
}
