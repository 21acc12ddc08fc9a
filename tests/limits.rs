//! Absurd input gets an error.

use std::process::Command;

use crate::support::{Home, NIX_EXEC, Run, assert_contains};

fn evaluation(home: &Home, source: &str) -> Command {
    home.write("input.nix", source);
    let mut command = home.command("sh");
    command.args([
        "-c",
        "ulimit -v 2000000 && exec \"$@\"",
        "sh",
        NIX_EXEC,
        "--as",
        "nix-instantiate",
    ]);
    command.args(["--eval", "--strict", "--store", "dummy://", "input.nix"]);
    command
}

#[test]
fn absurdly_nested_source_is_refused() {
    let (home, count) = (Home::new(), 60_000);
    let around =
        |before: &str, after: &str| format!("{}1{}", before.repeat(count), after.repeat(count));
    let sources = [
        around("[", "]"),
        around("(", ")"),
        around("{ a = ", "; }"),
        around("\"${", "}\""),
        around("x: ", ""),
        around("let a = 1; in ", ""),
        around("!", ""),
        around("- ", ""),
        around("[ ] ++ ", ""),
        around("", " + 1"),
        around("", " 1"),
        around("{ }.a or ", ""),
        format!("{{ {}a = 1; }}", "a.".repeat(count)),
    ];
    for source in sources {
        assert_contains(&evaluation(&home, &source).fails_with(1), "nested more than");
    }
}

#[test]
fn long_but_sane_source_is_evaluated() {
    let home = Home::new();
    let names: String = (0..5000).map(|n| format!("a{} = a{n} + 1;", n + 1)).collect();
    assert_eq!(evaluation(&home, &format!("let a0 = 0; {names} in a5000")).succeeds(), "5000\n");
    assert_eq!(evaluation(&home, &format!("0{}", " + 1".repeat(20_000))).succeeds(), "20000\n");
    assert_eq!(
        evaluation(&home, &format!("__length ({}[ ])", "[ 1 ] ++ ".repeat(20_000))).succeeds(),
        "20000\n"
    );
}

#[test]
fn runaway_recursion_in_any_form_is_an_error() {
    let home = Home::new();
    let endless = "let endless = _: [ (endless 0) ]; in";
    let sources = [
        format!("{endless} endless 0"),
        format!("{endless} endless 0 == endless 0"),
        format!("{endless} toString (endless 0)"),
        "let a = [ a ]; in __toJSON a".into(),
        "let a = [ a ]; in __toXML a".into(),
        "let a = [ a 1 ]; b = [ b 2 ]; in a < b".into(),
        "let a = { outPath = a; }; in \"${a}\"".into(),
        "let a = { outPath = a; }; in __toJSON a".into(),
        "\"${{ __toString = self: self; }}\"".into(),
        "let d = a: let it = { type = \"derivation\"; outPath = it; }; in it; in d 1 == d 2".into(),
        "let a = { __functor = a; }; in a 1".into(),
        "import ./input.nix".into(),
        "let f = n: __seq n (f n); in f 0".into(),
    ];
    for source in sources {
        let message = evaluation(&home, &source).fails_with(1);
        assert!(
            ["stack overflow", "infinite recursion"].iter().any(|phrase| message.contains(phrase)),
            "{source}: {message}"
        );
    }
}

#[test]
fn absurd_data_is_refused() {
    let home = Home::new();
    home.write("deep.json", "[".repeat(5_000_000));
    home.write("deep.toml", format!("a = {}", "[".repeat(100_000)));
    let cases = [
        ("__fromJSON (__readFile ./deep.json)", "nested too deeply"),
        ("fromTOML (__readFile ./deep.toml)", "while parsing TOML"),
        ("scopedImport { } ./input.nix", "error: "),
        ("__readFile /dev/zero", "out of memory"),
        ("__genList (x: x) 1000000000000", "cannot create list"),
        ("__genList (x: x) 4000000000", "out of memory"),
        ("let double = s: __seq s (double (s + s)); in double \"x\"", "out of memory"),
        (
            "__match (__concatStringsSep \"\" (__genList (_: \"(\") 100000)) \"\"",
            "nested more than",
        ),
    ];
    for (source, phrase) in cases {
        assert_contains(&evaluation(&home, source).fails_with(1), phrase);
    }
}

#[test]
fn json_may_be_nested_up_to_its_limit() {
    let home = Home::new();
    let depth_of = |depth: usize, inner: &str| {
        home.write("deep.json", ["[".repeat(depth), inner.into(), "]".repeat(depth)].concat());
        let mut command = home.tool("nix-instantiate");
        command.args(["--eval", "-E", "__length (__fromJSON (__readFile ./deep.json))"]);
        command
    };
    assert_eq!(depth_of(100_000, "1").succeeds(), "1\n");
    assert_contains(&depth_of(100_001, "1").fails_with(1), "the limit is 100000");
    assert_contains(&depth_of(100_000, "x").fails_with(1), "line 1, column 100001");
}

#[test]
fn a_million_left_nested_binds_run() {
    let chain = "__foldl' (m: _: bind m (n: lib.map (k: k + 1) (unit n))) (unit 0) (__genList (n: n) 1000000)";
    assert_eq!(
        Home::new().script(&format!("bind ({chain}) (n: io.print (toString n))")).succeeds(),
        "1000000"
    );
}
