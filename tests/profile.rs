//! The `eval-profiler` settings.

use std::fs;
use std::process::Command;

use crate::support::{Home, Run, assert_contains};

const WORK: &str = "let
  long = n: builtins.length (builtins.genList toString n);
  short = n: builtins.length (builtins.genList toString n);
  both = _: long 300000 + short 30000;
in both null";

fn profile(home: &Home, flags: &str) -> Command {
    home.write("work.nix", WORK);
    let mut command = home.tool("nix-instantiate");
    command.args(["--eval", "--strict", "work.nix"]).args(flags.split(' '));
    command
}

/// The weight of the samples whose frames have `part` in them.
fn weight(home: &Home, file: &str, part: &str) -> u64 {
    let text = fs::read_to_string(home.path().join(file)).unwrap();
    let samples = text.lines().map(|line| line.rsplit_once(' ').unwrap());
    samples.filter(|it| it.0.contains(part)).map(|it| it.1.parse::<u64>().unwrap()).sum()
}

#[test]
fn allocations_are_weighed_by_function_and_by_kind() {
    let home = Home::new();
    home.write("nix.profile", "an earlier profile");
    assert_eq!(profile(&home, "--eval-profiler allocations").succeeds(), "330000\n");
    let megabytes = |part| weight(&home, "nix.profile", part) as f64 / 1e6;
    // Each item takes a word, and a thunk of three.
    assert!((9.0..10.2).contains(&megabytes("work.nix:2:10:long;primop genList;[")));
    assert!((0.6..1.4).contains(&megabytes("work.nix:3:11:short;primop genList;[")));
    assert_eq!(megabytes(":both;"), megabytes("primop genList"));
}

#[test]
fn time_is_sampled_into_the_chosen_file() {
    let home = Home::new();
    profile(
        &home,
        "--eval-profiler flamegraph --eval-profiler-frequency 0 --eval-profile-file out",
    )
    .succeeds();
    assert!(weight(&home, "out", "work.nix:2:10:long;primop genList") > 0);
    assert!(!home.path().join("nix.profile").exists());
}

#[test]
fn a_profile_that_cannot_be_taken_is_an_error() {
    let home = Home::new();
    assert_contains(&profile(&home, "--eval-profiler flames").fails_with(1), "'flamegraph'");
    let nowhere = "--eval-profiler flamegraph --eval-profile-file no/folder";
    assert_contains(&profile(&home, nowhere).fails_with(1), "no/folder");
}
