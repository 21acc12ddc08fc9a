//! Random programs, evaluated by us and by the reference Nix: the value or the kind of failure
//! must be the same. `CASES` sets how many of each sort, and `SEED` where to start.

mod expressions;
mod texts;

use std::collections::BTreeMap;
use std::fs::File;
use std::process::{Command, Stdio};

use fastrand::Rng;

use crate::support::answers::{agree, ask};
use crate::support::{Home, text};

const BATCH: usize = 1000;

/// One line for a file's value, with its strings' contexts, or for a failure that `tryEval` catches.
/// It also fixes the order of the usual names, so that no case depends on those before it.
const DESCRIBE: &str = "file: with builtins; let a = 0; b = 0; c = 0; xml = tryEval (toXML (import file)); in
    if xml.success then hashString \"md5\" (replaceStrings [ (toString ./.) ] [ \"\" ] xml.value + toJSON (getContext xml.value))
    else \"caught\"";

pub fn number(name: &str, default: usize) -> usize {
    std::env::var(name).map_or(default, |number| number.parse().unwrap())
}

/// A REPL goes on after an error, so one process serves a whole batch. After an unexpected end of
/// file Nix's waits for more, which the stray bracket ends.
fn through_repl(home: &Home, repl: &mut Command, count: usize) -> Vec<String> {
    let mut results = BTreeMap::new();
    repl.args(["--extra-experimental-features", "ca-derivations"]).stderr(Stdio::null());
    while results.len() < count {
        let case = |index| format!("\"@{index} error@\"\nd \"{index}\"\n)\n");
        let lines: String = (results.len()..count).map(case).collect();
        let start = r#"d = n: "@${n} ${import ./describe.nix ./cases/${n}.nix}@""#;
        let input = home.write("repl-input", format!("{start}\n{lines}\"@end\"\n"));
        let input = File::open(input).unwrap();
        let output = text(&repl.stdin(input).output().unwrap().stdout);
        let before = results.len();
        for (index, result) in output.split('@').filter_map(|part| part.split_once(' ')) {
            results.extend(index.parse().map(|index| (index, result.to_owned())));
        }
        assert!(results.len() > before, "{repl:?} evaluated nothing: {output}");
        if !output.contains("@end") {
            results.insert(results.len() - 1, "crash".into());
        }
    }
    results.into_values().collect()
}

fn theirs(home: &Home, count: usize) -> Vec<String> {
    // Given a value that holds itself, its `toXML` writes until memory runs out.
    let (nix, mut repl) = (home.reference("nix"), home.command("sh"));
    repl.envs(nix.get_envs().filter_map(|(name, value)| Some((name, value?))));
    repl.args(["-c", "ulimit -d 1500000 && exec \"$@\"", "sh"]).arg(nix.get_program());
    repl.args(["repl", "--extra-experimental-features", "nix-command", "--no-fsync-metadata"]);
    through_repl(home, repl.arg("--store").arg(home.path().join("store")), count)
}

fn ours(home: &Home, count: usize) -> Vec<String> {
    let mut repl = home.nix_exec();
    repl.args(["--repl", "--no-fsync-metadata", "--store"]).arg(home.path().join("our-store"));
    through_repl(home, &mut repl, count)
}

/// `least_valid` is the share of cases that must have a value, for the comparison to mean much.
fn compare(generate: fn(&mut Rng) -> String, least_valid: f64) {
    let (seed, count) = (number("SEED", 0), number("CASES", 500));
    let (mut valid, mut crashes) = (0, 0);
    for start in (0..count).step_by(BATCH) {
        let home = Home::new();
        home.write("describe.nix", DESCRIBE);
        let seeds = seed + start..seed + count.min(start + BATCH);
        let cases: Vec<_> =
            seeds.map(|seed| (seed, generate(&mut Rng::with_seed(seed as u64)))).collect();
        for (index, (_, case)) in cases.iter().enumerate() {
            home.write(format!("cases/{index}.nix"), case);
        }
        let ours = ours(&home, cases.len());
        assert!(!ours.iter().any(|it| it == "crash"), "in the batch from SEED={}", seed + start);
        valid += ours.iter().filter(|result| result.len() == 32).count();
        // Beside the cases, so that a difference shows its program. The file gets only a digest.
        let listing = |results: &[String]| {
            let line = |((seed, case), result)| format!("SEED={seed}: {result} for {case:?}\n");
            Ok(cases.iter().map(|(seed, case)| (seed, case)).zip(results).map(line).collect())
        };
        let theirs = ask(|| {
            let mut theirs = theirs(&home, cases.len());
            for (theirs, ours) in theirs.iter_mut().zip(&ours).filter(|it| *it.0 == "crash") {
                theirs.clone_from(ours);
                crashes += 1;
            }
            listing(&theirs)
        });
        agree(&format!("{} cases from {}", cases.len(), seed + start), listing(&ours), theirs)
            .unwrap();
    }
    println!("{count} cases, {valid} with a value, {crashes} that crash the reference");
    assert!(valid as f64 >= least_valid * count as f64);
}

#[test]
fn expressions() {
    compare(expressions::expression, 0.4);
}

#[test]
fn expressions_that_compare_cells() {
    compare(expressions::comparison, 0.5);
}

#[test]
fn derivations() {
    compare(expressions::derivation, 0.3);
}

#[test]
fn damaged_source() {
    compare(texts::damaged_source, 0.05);
}

#[test]
fn string_literals() {
    compare(texts::string_literal, 0.3);
}

#[test]
fn regular_expressions() {
    compare(texts::regular_expression, 0.3);
}

#[test]
fn numbers_in_json() {
    compare(texts::float, 0.9);
}
