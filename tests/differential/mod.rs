//! Random programs, evaluated by us and by the reference Nix: the value or the kind of failure
//! must be the same. `CASES` sets how many of each sort, and `SEED` where to start.

mod expressions;
mod texts;

use std::collections::BTreeMap;
use std::fs::File;
use std::sync::Arc;

use fastrand::Rng;
use nix_exec_builtins::{Setup, evaluate, parse_text};
use nix_exec_store::{Config, Level, Log};

use crate::support::{Home, text};

const BATCH: usize = 1000;

/// One line for a file's value, with its strings' contexts, or for a failure that `tryEval` catches.
/// It also fixes the order of the usual names, so that no case depends on those before it.
const DESCRIBE: &str = "file: with builtins; let a = 0; b = 0; c = 0; xml = tryEval (toXML (import file)); in
    if xml.success then hashString \"md5\" (xml.value + toJSON (getContext xml.value)) else \"caught\"";

pub fn number(name: &str, default: usize) -> usize {
    std::env::var(name).map_or(default, |number| number.parse().unwrap())
}

/// `nix repl` goes on after an error, so one process serves a whole batch. After an
/// unexpected end of file it waits for more, which the stray bracket ends.
fn theirs(home: &Home, calls: &[String]) -> BTreeMap<usize, String> {
    let (mut results, store) = (BTreeMap::new(), format!("{}/store", home.path().display()));
    while results.len() < calls.len() {
        let rest = calls.iter().enumerate().skip(results.len());
        let lines: String = rest
            .map(|(index, call)| format!("\"@{index} error@\"\n\"@{index} ${{{call}}}@\"\n)\n"))
            .collect();
        let input = File::open(home.write("repl-input", lines + "\"@end\"\n")).unwrap();
        let flags = [
            "repl",
            "--extra-experimental-features",
            "nix-command ca-derivations",
            "--store",
            &store,
        ];
        let output = text(&home.reference("nix").args(flags).stdin(input).output().unwrap().stdout);
        let before = results.len();
        for (index, result) in output.split('@').filter_map(|part| part.split_once(' ')) {
            results.extend(index.parse().map(|index| (index, result.to_owned())));
        }
        assert!(results.len() > before, "the reference evaluated nothing: {output}");
        if !output.contains("@end") {
            results.insert(results.len() - 1, "crash".into());
        }
    }
    results
}

fn ours(calls: &[String]) -> Vec<String> {
    let log = Log::to(Level::Error, std::io::sink());
    let mut config = Config { log, ..Config::default() };
    config.settings.set("store", "dummy://");
    config.settings.set("experimental-features", "ca-derivations");
    let results = evaluate(Setup::new(Arc::new(config)), |ev| {
        let result = |call: &String| {
            ev.force_string(parse_text(ev, call.as_str())?).map(|line| line.to_string())
        };
        Ok(calls.iter().map(|call| result(call).unwrap_or_else(|_| "error".into())).collect())
    });
    results.unwrap()
}

/// `least_valid` is the share of cases that must have a value, for the comparison to mean much.
fn compare(generate: fn(&mut Rng) -> String, least_valid: f64) {
    let (seed, count) = (number("SEED", 0), number("CASES", 500));
    let (mut faults, mut valid) = (Vec::new(), 0);
    for start in (0..count).step_by(BATCH) {
        let home = Home::new();
        let describe = home.write("describe.nix", DESCRIBE);
        let seeds = seed + start..seed + count.min(start + BATCH);
        let cases: Vec<_> =
            seeds.map(|seed| (seed, generate(&mut Rng::with_seed(seed as u64)))).collect();
        let call = |(seed, case): &(usize, String)| {
            format!(
                "import {} {}",
                describe.display(),
                home.write(format!("cases/{seed}.nix"), case).display()
            )
        };
        let calls: Vec<_> = cases.iter().map(call).collect();
        for (((seed, case), theirs), ours) in
            cases.iter().zip(theirs(&home, &calls).into_values()).zip(ours(&calls))
        {
            valid += usize::from(theirs.len() == 32);
            if theirs != ours && theirs != "crash" {
                faults
                    .push(format!("SEED={seed}: Nix gives {theirs}, we give {ours}, for\n{case}"));
            }
        }
    }
    println!("{count} cases, {valid} with a value, {} that differ", faults.len());
    faults.sort_by_key(String::len);
    assert!(faults.is_empty(), "{}", faults[..faults.len().min(8)].join("\n\n"));
    assert!(valid as f64 >= least_valid * count as f64);
}

#[test]
#[ignore = "needs the reference Nix"]
fn expressions() {
    compare(expressions::expression, 0.4);
}

#[test]
#[ignore = "needs the reference Nix"]
fn expressions_that_compare_cells() {
    compare(expressions::comparison, 0.5);
}

#[test]
#[ignore = "needs the reference Nix"]
fn derivations() {
    compare(expressions::derivation, 0.3);
}

#[test]
#[ignore = "needs the reference Nix"]
fn damaged_source() {
    compare(texts::damaged_source, 0.05);
}

#[test]
#[ignore = "needs the reference Nix"]
fn string_literals() {
    compare(texts::string_literal, 0.3);
}

#[test]
#[ignore = "needs the reference Nix"]
fn regular_expressions() {
    compare(texts::regular_expression, 0.3);
}

#[test]
#[ignore = "needs the reference Nix"]
fn numbers_in_json() {
    compare(texts::float, 0.9);
}
