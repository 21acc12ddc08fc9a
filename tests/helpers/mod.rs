//! The parts of `lib` that are written in Nix. `cases/portable/helpers.nix` has their ordinary
//! cases, which also run under other versions of Nix.

mod cli;

use std::fs;

use crate::support::{Home, NIX_EXEC, Run, assert_contains, checkout, installed, path_with, text};

/// An expression for the differences between `lib` and Nixpkgs' library. `SEED` chooses the inputs.
fn differences(rounds: u32) -> String {
    let (test, nixpkgs) =
        (checkout("tests/helpers/nixpkgs.nix"), installed("corpus/nixpkgs.lib/lib"));
    let seed: u64 = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    format!(
        "import {} {{ inherit lib; nixpkgs = import {}; seed = {seed}; rounds = {rounds}; }}",
        test.display(),
        nixpkgs.display()
    )
}

#[test]
#[ignore = "needs the corpus"]
fn they_agree_with_nixpkgs_with_the_corpus() {
    assert_eq!(Home::new().script(&format!("io.print ({})", differences(60))).succeeds(), "");
}

#[test]
#[ignore = "needs the reference Nix and the corpus"]
fn they_agree_with_nixpkgs_under_the_reference_with_the_corpus() {
    let lib = checkout("share/nix/lib");
    let expression = format!(
        r#"let lib = builtins.mapAttrs (name: _: import ({} + "/${{name}}.nix") lib)
          {{ strings = 0; lists = 0; attrsets = 0; }}; in {}"#,
        lib.display(),
        differences(60)
    );
    let home = Home::new();
    let mut nix = home.reference("nix-instantiate");
    assert_eq!(nix.args(["--eval", "--raw", "-E", &expression]).succeeds(), "");
}

#[test]
fn they_take_long_lists() {
    let home = Home::new();
    let mut command = home.nix_exec();
    assert_eq!(command.arg(checkout("tests/helpers/large.nix")).arg("20000").succeeds(), "{}");
}

#[test]
#[ignore = "needs the reference Nix"]
fn a_copy_of_unsafe_lib_finds_them() {
    let home = Home::new();
    home.write("unsafe-lib.nix", fs::read(checkout("share/nix/unsafe-lib.nix")).unwrap());
    home.write("lib/lists.nix", "abort \"this one is the user's\"");
    let programs = std::path::Path::new(NIX_EXEC).parent().unwrap();
    let mut nix = home.reference("nix-instantiate");
    nix.env("PATH", path_with(&[programs]));
    nix.args(["--option", "allow-unsafe-native-code-during-evaluation", "true", "--eval", "-E"]);
    assert_eq!(nix.arg("(import ./unsafe-lib.nix).lists.last [ 1 2 ]").succeeds(), "2\n");
}

#[test]
fn trimming_keeps_null_bytes() {
    let home = Home::new();
    home.write("file", " \0a \0\n");
    assert_eq!(
        home.script("bind (io.readFile ./file) (it: io.print (strings.trim it))").succeeds(),
        "\0a \0"
    );
}

/// The days around each new year and leap day of some decades, and times spread over all the years.
fn times() -> Vec<i64> {
    let (first, last) = (-62_167_219_200 + 7 * 86_400, 253_402_300_799);
    let years = (-72..-68).chain(-2..8).chain(28..32).chain(129..132).map(|it| it * 31_556_952);
    let near = years.flat_map(|year| (-4..5).chain(58..62).map(move |day| year + day * 86_400));
    let spread = (0..150).map(|step| first + step * 2_103_796_739);
    near.chain(spread).chain([-1, 0, 43_200, last]).collect()
}

#[test]
fn times_are_those_of_gnu_date() {
    let home = Home::new();
    let conversions = "a A b B c C d D e F g G h H I j k l m M N 3N p P q r R s S t T u U V w W X y Y z :z Z % \
                       -d _m 0e ^a -j";
    let pattern = format!("%{}", conversions.replace(' ', "|%"));
    home.write("times", String::from_iter(times().iter().map(|time| format!("@{time}\n"))));
    let date = |zone, pattern: &str| {
        home.command("date")
            .env("TZ", zone)
            .args(["-f", "times", &format!("+{pattern}")])
            .succeeds()
    };
    let each = |file: &str, f: &str| {
        let lines = format!("strings.lines (builtins.readFile ./{file})");
        home.script(&format!("mapM (line: io.println ({f})) ({lines})")).succeeds()
    };
    let ours = each(
        "times",
        &format!(r#"time.format "{pattern}" (strings.toInt (strings.removePrefix "@" line))"#),
    );
    assert_eq!(ours.lines().count(), times().len());
    ours.lines()
        .zip(date("UTC0", &pattern).lines())
        .for_each(|(ours, theirs)| assert_eq!(ours, theirs));

    home.write("texts", date("WEST+3:30", "%FT%T%:z"));
    assert_eq!(each("texts", "toString (time.parse line)"), date("UTC0", "%s"));
}

#[test]
fn retry_waits_longer_each_time_and_fails_as_the_last_attempt_did() {
    let home = Home::new();
    let script = r#"retry { attempts = 3; delay = 0.05; factor = 3; } (do [
      { now = io.now; } ({ now }: io.println (toString now)) (io.run [ "false" ])
    ])"#;
    let output = home.script(script).output().unwrap();
    let times: Vec<f64> = text(&output.stdout).lines().map(|it| it.parse().unwrap()).collect();
    let [first, second, third] = times[..] else { panic!("{times:?}") };
    assert!(second - first > 0.049 && third - second > 0.149, "{times:?}");
    assert_contains(&text(&output.stderr), "false");

    for uncaught in ["io.exit 1", "bind (unit 1) abort"] {
        let script =
            format!(r#"retry {{ attempts = 2; }} (do [ (io.print "once") (_: {uncaught}) ])"#);
        assert_eq!(home.script(&script).output().unwrap().stdout, b"once");
    }
}
