//! What newcomers are told. `cases/errors` has whole reports.

use crate::support::{Home, Run, assert_contains};

#[test]
fn a_missing_name_is_found_elsewhere_or_is_said_not_to_be_ours() {
    let home = Home::new();
    for (mistake, advice) in [
        ("lib.println", "did you mean 'lib.io.println'?"),
        ("lib.concatStringsSep", "'lib.strings.concatStringsSep' or 'builtins.concatStringsSep'?"),
        ("lib.json", "'lib.parse.json'"),
        ("lib.io.bind", "'lib.bind'"),
        ("lib.io.toJSON", "'builtins.toJSON'"),
        ("lib.strings.range", "'lib.lists.range'"),
        (r#"lib.${"gen" + "Attrs"}"#, "'lib.attrsets.genAttrs'"),
        ("let inherit (lib) trim; in trim", "'lib.strings.trim'"),
        ("({ trim, ... }: trim) lib", "'lib.strings.trim'"),
        ("with { }; println", "'lib.io.println'"),
        ("lib.mkIf", "not Nixpkgs' 'lib'"),
        ("mkIf", "not Nixpkgs' 'lib'"),
        ("lib.types.str", "not Nixpkgs' 'lib'"),
        ("lib.strings.cmakeBool", "not Nixpkgs' 'lib.strings'"),
        ("builtins.getFlake", "'--extra-experimental-features flakes'"),
        ("lib.mapm", "did you mean 'map' or 'mapM'?"),
        ("lib.io.printn", "did you mean 'print' or 'println'?"),
    ] {
        assert_contains(&home.script(mistake).fails_with(1), advice);
    }
    assert!(!home.script("{ a = 1; }.println").fails_with(1).contains("lib.io"));
    let mut pure = home.tool("nix-instantiate");
    pure.args(["--pure-eval", "--eval", "-E", "builtins.currentSystem"]);
    assert_contains(&pure.fails_with(1), "try '--impure'");
}

#[test]
fn an_io_value_must_be_bound_first() {
    let home = Home::new();
    for mistake in [
        r#"io.print (io.capture [ "true" ]).stdout"#,
        r#"io.print "${io.cwd}""#,
        "io.print io.cwd",
        "io.readFile io.cwd",
        "io.sleep io.now",
        "io.exit io.now",
        "io.run io.cwd",
        r#"io.run [ "echo" io.cwd ]"#,
        r#"io.run { argv = [ "true" ]; env.A = io.cwd; }"#,
        r#"io.run { argv = [ "true" ]; stdin = io.readStdin; }"#,
        r#"io.run { argv = [ "true" ]; stdout = io.cwd; }"#,
        "io.run { pipe = [ io.cwd ]; }",
        "io.foldLines (_: unit) 0 io.cwd",
        "io.chmod io.cwd ./.",
        "parse.json io.readStdin",
        "fail io.cwd",
        "io.http io.cwd",
        "io.build io.cwd",
        "if io.pathExists ./. then 1 else 2",
        "when (io.pathExists ./.) io.cwd",
        "mapM io.println (io.readDir ./.)",
        r#"io.cwd + "/a""#,
        "./. + io.cwd",
        "1 + io.now",
        "io.now - 1",
        "0 < io.now",
        "io.readDir ./. // { }",
        "with io.readDir ./.; a",
        "io.cwd 1",
        "toString io.cwd",
        "builtins.toJSON { a = io.cwd; }",
        "builtins.fetchGit { url = io.cwd; }",
        "import io.cwd",
        "strings.trim io.readStdin",
        r#"time.format "%F" io.now"#,
    ] {
        let report = home.script(mistake).fails_with(1);
        assert!(report.contains("must be bound first"), "{mistake}\n{report}");
    }
}

#[test]
fn a_result_that_was_never_run_is_warned_of() {
    let home = Home::new();
    let warnings = |script| home.script(script).fails_with(0);
    assert_contains(
        &warnings("lib.map (d: io.println d) io.cwd"),
        "result is an IO value, made at «string»:1:",
    );
    for script in ["mapM (_: lib.map io.println io.cwd) [ 1 ]", "try (lib.map io.println io.cwd)"] {
        assert_contains(&warnings(script), "result holds an IO value");
    }
    for script in [
        r#"unit (abort "forced")"#,
        "unit lib",
        r#"io.withProcess [ "true" ] unit"#,
        "lib.map (_: let a = { b = a; }; in a) io.cwd",
    ] {
        assert_eq!(warnings(script), "");
    }
}

#[test]
fn a_bad_step_is_named_and_pointed_at() {
    let home = Home::new();
    // The step begins on the second line.
    for (script, complaint) in [
        ("do [ io.cwd\n1 ]", "as step 2 of 'do', but found an integer"),
        ("do [ io.cwd\n(when true) ]", "as step 2 of 'do', but 'when' has not been given all"),
        ("do [\n(_: io.writeFile ./a) ]", "as step 1 of 'do', but 'writeFile' has not been given"),
        ("let f = a: b: c: a; in do [\n(f 1) ]", "has not been given all its arguments"),
        ("do [\n(retry { attempts = 1; }) ]", "step 1 of 'do' is a partly applied function"),
        ("do [ {\na = 1; } ]", "for 'a', in step 1 of 'do', but found an integer"),
        ("do [ {\na = io.readFile; } ]", "for 'a', in step 1 of 'do', but 'readFile' has not"),
        ("let steps = [ io.cwd ] ++ [\n[ ] ]; in do steps", "'lib.sequence'"),
        ("do (lists.singleton\n(_: null))", "as step 1 of 'do', but found null"),
    ] {
        let report = home.script(script).fails_with(1);
        assert_contains(&report, complaint);
        assert_contains(&report, "┌─ «string»:2:");
    }
    assert_eq!(
        home.script("bind (do [ { a = unit 1; } unit ]) (it: io.print (toString it.a))").succeeds(),
        "1"
    );
}
