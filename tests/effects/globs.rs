//! Matches generated patterns against generated trees, beside bash.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use fastrand::Rng;

use super::differences::{Tally, intended};
use super::namespace::in_mount_namespace;
use super::{one_in, pick};
use crate::differential::number;
use crate::support::{Home, Run, assert_contains};

const PATTERNS_PER_TREE: usize = 100;

const NAMES: &[&str] = &[
    "a", "b", "ab", "A", ".a", "a.b", "1", "2", "01", "10", "é", "É1", "a,b", "{a}", "[a]", "[",
    "]", "-", "*",
];
const PIECES: &[&str] = &[
    "*",
    "*",
    "*",
    "*",
    "?",
    "?",
    "a",
    "a",
    "b",
    "1",
    ".",
    "é",
    "-",
    ",",
    "[ab]",
    "[!a]",
    "[^a-b]",
    "[0-9]",
    "[]a]",
    "[a-]",
    "[é]",
    "[[:alpha:]]",
    "[[:upper:][:digit:]]",
    "[![:punct:]]",
    "[",
    "]",
    "{",
    "}",
    r"\*",
    r"\[",
    r"\,",
    r"\{",
    r"\a",
    "{a,b}",
    "{,a}",
    "{a}",
    "{1..2}",
    "{01..10..9}",
    "{b..a}",
    "{*,.a}",
    r"{a\,b,1}",
    "{a,{a}}",
    "{a/*,1}",
    "{1,{a,b}*}",
];

/// Prints the matches of each pattern that it is given, and then an empty line.
const IN_BASH: &str = r#"shopt -s globstar nullglob
    for pattern; do
        eval "set -- $pattern"
        for path; do if [[ -e $path || -L $path ]]; then printf '%s\n' "$path"; fi; done
        echo
    done"#;
const IN_NIX: &str = r#"mapM (pattern: do [ (bind (io.glob pattern) (mapM io.println)) (io.println "") ])
    (builtins.tail args)"#;

fn fill(rng: &mut Rng, directory: &Path, depth: usize) {
    fs::create_dir_all(directory).unwrap();
    for name in NAMES {
        let path = directory.join(name);
        match rng.usize(..8 + 8 * depth) {
            0 | 1 if depth < 3 => fill(rng, &path, depth + 1),
            2 => symlink(pick(rng, &["a", "b", "1", "nowhere"]), path).unwrap(),
            0..6 => fs::write(path, "").unwrap(),
            _ => {}
        }
    }
}

fn pattern(rng: &mut Rng) -> String {
    let component = |rng: &mut Rng| match rng.u32(..10) {
        0 => "**".to_owned(),
        1 | 2 => "*".to_owned(),
        _ => String::from_iter((0..pick(rng, &[1, 1, 2, 2, 3])).map(|_| pick(rng, PIECES))),
    };
    let components = Vec::from_iter((0..pick(rng, &[1, 1, 2, 2, 3])).map(|_| component(rng)));
    let separator = if one_in(rng, 20) { "//" } else { "/" };
    // The first name keeps every alternative relative, and within the tree.
    format!("tree/{}{}", components.join(separator), if one_in(rng, 8) { "/" } else { "" })
}

fn lists_in(output: &str) -> Vec<BTreeSet<&str>> {
    let lines = Vec::from_iter(output.lines());
    let lists = lines.split_inclusive(|line| line.is_empty());
    lists.map(|list| list.iter().copied().filter(|line| !line.is_empty()).collect()).collect()
}

/// Returns the row that explains why only one side has found `path`.
fn explain(
    home: &Path,
    pattern: &str,
    path: &str,
    is_ours: bool,
    other: &BTreeSet<&str>,
) -> Option<&'static str> {
    let with_single_slashes = |path: &str| path.replace("///", "/").replace("//", "/");
    let is_literal = |name: &str| name.contains(['[', '{', '\\']) && pattern.contains(name);
    // Braces can put two stars side by side.
    let expanded = pattern.replace("{*,.a}", "*").replace("{,a}", "").replace('}', "");
    let mut directories = path.match_indices('/').map(|(offset, _)| &path[..offset]);
    if other.iter().any(|other| with_single_slashes(other) == with_single_slashes(path)) {
        Some("Doubled slashes")
    } else if is_ours {
        path.split('/').any(is_literal).then_some("Names as patterns")
    } else if !expanded.contains("**") {
        None
    } else if expanded.trim_end_matches('/').ends_with("**") && home.join(path).is_dir() {
        Some("Two stars")
    } else {
        directories.any(|directory| home.join(directory).is_symlink()).then_some("Two stars")
    }
}

#[test]
fn patterns_match_what_they_do_in_bash() {
    let first = number("SEED", 0);
    let mut tally = Tally::default();
    let mut reports = String::new();
    for seed in first..first + number("CASES", 2000).div_ceil(PATTERNS_PER_TREE) {
        let home = Home::new();
        let rng = &mut Rng::with_seed(seed as u64);
        fill(rng, &home.path().join("tree"), 0);
        let patterns = std::iter::repeat_with(|| pattern(rng)).filter(|pattern| !climbs(pattern));
        let patterns = Vec::from_iter(patterns.take(PATTERNS_PER_TREE));
        let mut bash = home.command("bash");
        let theirs =
            bash.env("LC_ALL", "C.UTF-8").args(["-c", IN_BASH, "bash"]).args(&patterns).succeeds();
        let ours = home.script(IN_NIX).args(&patterns).succeeds();
        let lists = lists_in(&ours).into_iter().zip(lists_in(&theirs));
        assert_eq!(lists.len(), patterns.len());
        for (pattern, (ours, theirs)) in patterns.iter().zip(lists) {
            if ours == theirs {
                tally.count(if ours.is_empty() { "no match" } else { "the same matches" });
            }
            for &path in ours.symmetric_difference(&theirs) {
                let is_ours = ours.contains(path);
                match explain(
                    home.path(),
                    pattern,
                    path,
                    is_ours,
                    if is_ours { &theirs } else { &ours },
                ) {
                    Some(row) => tally.count(intended(row)),
                    None => {
                        reports += &format!("SEED={seed}: {pattern} and {path}, ours: {is_ours}\n")
                    }
                }
            }
        }
    }
    tally.print();
    assert!(reports.is_empty(), "{reports}");
    assert!(tally.of("the same matches") * 4 > tally.of("no match"));
}

/// Whether a pattern may name the directory above, where other tests are at work.
fn climbs(pattern: &str) -> bool {
    pattern.replace("{,a}", "").split('/').any(|name| name == "..")
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn a_directory_that_cannot_be_read_is_a_failure() {
    intended("Unreadable directories");
    in_mount_namespace(|namespace| {
        let closed = namespace.path().join("closed");
        fs::create_dir(&closed).unwrap();
        fs::set_permissions(&closed, fs::Permissions::from_mode(0o000)).unwrap();
        let mut script = namespace.script(r#"io.glob "*/*""#, namespace.path());
        assert_contains(&script.fails_with(1), "closed': Permission denied");
    });
}
