//! Tests that are an input file, `NAME.nix`, and an expected file, `NAME.out`. Adding one takes no
//! code. With `BLESS=1` the expected files are written instead of compared: those in `language/`
//! by the reference Nix, the others by us, to be read before they are committed.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use crate::support::answers::difference;
use crate::support::{Home, checkout, text};

/// Compares what `outcome` makes of each case, run in a home of its own, with the expected file.
fn check(folder: &str, may_bless: bool, outcome: impl Fn(&Home, &Path) -> String) {
    let folder = checkout("tests/cases").join(folder).canonicalize().unwrap();
    let cases = fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path());
    let cases: Vec<_> =
        cases.filter(|path| path.extension().is_some_and(|it| it == "nix")).collect();
    // For an emulator, which cannot run all of them.
    let skipped = std::env::var("SKIP_CASES").unwrap_or_default();
    let is_skipped =
        |case: &Path| skipped.split(' ').any(|name| case.ends_with(format!("{name}.nix")));
    let cases: Vec<_> = cases.into_iter().filter(|case| !is_skipped(case)).collect();
    assert!(!cases.is_empty());
    let mut faults = String::new();
    for case in cases {
        let (home, expected_file) = (Home::new(), case.with_extension("out"));
        let got = outcome(&home, &case).replace(folder.to_str().unwrap(), "/cases");
        let got = got.replace(home.path().to_str().unwrap(), "/home");
        let expected = text(&fs::read(&expected_file).unwrap_or_default());
        if may_bless && std::env::var_os("BLESS").is_some() {
            fs::write(expected_file, got).unwrap();
        } else if got != expected {
            faults += &format!("{}\n{}\n", expected_file.display(), difference(&expected, &got));
        }
    }
    assert!(faults.is_empty(), "{faults}");
}

/// The line for an attribute that failed: the expected one if the message has its phrase, and
/// otherwise one with the whole message, which after `BLESS=1` may be cut down to its key phrase.
fn failure(name: &str, stderr: &str, expected: &str) -> String {
    let message = stderr.lines().rev().find_map(|line| line.trim_start().strip_prefix("error: "));
    let (message, start) = (message.unwrap_or(stderr), format!("{name} = error: "));
    let phrase = expected.lines().find_map(|line| line.strip_prefix(&start));
    let phrase = phrase.filter(|phrase| !phrase.is_empty() && message.contains(phrase));
    format!("{start}{}\n", phrase.unwrap_or(message))
}

/// A case is a set. Each attribute is evaluated by itself, and gives a line: its value, or
/// `error: ` and the key phrase of Nix's message.
fn evaluate(instantiate: impl Fn() -> Command, case: &Path) -> String {
    let expected = text(&fs::read(case.with_extension("out")).unwrap_or_default());
    let flags = [
        "--eval",
        "--strict",
        "--extra-experimental-features",
        "flakes pipe-operators ca-derivations",
    ];
    let names = instantiate()
        .args(["--eval", "--raw", "-E", "{ file }: toString (builtins.attrNames (import file))"])
        .args(flags)
        .args(["--argstr", "file"])
        .arg(case)
        .output()
        .unwrap();
    assert!(names.status.success(), "{}", text(&names.stderr));
    let line = |name: &str| {
        let output = instantiate().args(flags).args(["-A", name]).arg(case).output().unwrap();
        match output.status.code() {
            Some(0) => format!("{name} = {}", text(&output.stdout)),
            Some(1) => failure(name, &text(&output.stderr), &expected),
            _ => {
                panic!("{name} in {}: {}\n{}", case.display(), output.status, text(&output.stderr))
            }
        }
    };
    text(&names.stdout).split(' ').map(line).collect()
}

#[test]
fn language() {
    check("language", false, |home, case| evaluate(|| home.tool("nix-instantiate"), case));
}

#[test]
#[ignore = "needs the reference Nix, to check what is expected"]
fn language_expectations_are_those_of_the_reference() {
    check("language", true, |home, case| evaluate(|| home.reference("nix-instantiate"), case));
}

/// Both streams as one, then the status. `NAME.in` is standard input, if there is such a file.
fn transcript(home: &Home, case: &Path, flags: &[&str]) -> String {
    let log = tempfile::NamedTempFile::new().unwrap();
    let mut command = home.nix_exec();
    command.args(flags).arg(case).args(["one", "--two"]);
    command.stdout(log.as_file().try_clone().unwrap()).stderr(log.as_file().try_clone().unwrap());
    if let Ok(input) = File::open(case.with_extension("in")) {
        command.stdin(input);
    }
    let status = command.status().unwrap();
    format!("{}[{status}]\n", text(&fs::read(log.path()).unwrap()))
}

#[test]
fn io() {
    check("io", true, |home, case| transcript(home, case, &[]));
}

#[test]
fn errors() {
    check("errors", true, |home, case| {
        let is_traced = case.file_name().unwrap().as_encoded_bytes().starts_with(b"trace-");
        transcript(home, case, if is_traced { &["--show-trace"] } else { &[] })
    });
}
