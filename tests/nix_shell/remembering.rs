//! What a second run is spared, and what it must do again.

use std::fs;
use std::process::Command;

use super::User;
use crate::support::{Run, text};

/// What it prints, and whether stdenv's set-up ran for it.
fn run(user: &User, command: &mut Command) -> (String, bool) {
    let mark = user.home.path().join("set-ups");
    _ = fs::remove_file(&mark);
    (command.succeeds(), mark.exists())
}

#[test]
fn a_second_run_neither_evaluates_nor_sets_up_but_runs_the_hook() {
    let user = User::new();
    let attributes = r#"shellHook = builtins.trace "evaluating" "cat note"; buildInputs = [ (setupHook "echo out; echo err >&2") ];"#;
    user.shell_nix("shell.nix", attributes);
    let mut command = user.nix_shell(&["--run", "plainFunction b"]);
    user.home.write("note", "one ");
    assert_eq!(run(&user, &mut command), ("out\none plain b\n".into(), true));
    user.home.write("note", "two ");
    assert_eq!(run(&user, &mut command), ("out\ntwo plain b\n".into(), false));
    assert_eq!(text(&command.output().unwrap().stderr), "err\n");
    assert!(run(&user, command.arg("--no-eval-cache")).1 && run(&user, &mut command).1);
}

#[test]
fn a_script_s_interpreter_gets_what_was_exported() {
    let user = User::new();
    user.script(
        "script",
        "#! nix-shell -i bash -p greet\nexportedFunction; greet; echo $SEARCH $1; cat",
    );
    for (word, sets_up) in [("one", true), ("two", false)] {
        let input = fs::File::open(user.home.write("input", word)).unwrap();
        let expected = format!("exported\nhello\nours {word}\n{word}");
        assert_eq!(run(&user, user.command("script").arg(word).stdin(input)), (expected, sets_up));
    }
}

#[test]
fn functions_are_there_for_whatever_may_call_them_before_the_interpreter() {
    let user = User::new();
    for (attributes, interpreter, expected) in [
        ("", "bash", "ours\n"),
        ("", "'echo $(plainFunction a); true'", "plain a\n"),
        (r#"shellHook = "plainFunction b";"#, "bash", "plain b\nours\n"),
        (r#"buildInputs = [ (setupHook "shellHook='echo late'") ];"#, "bash", "late\nours\n"),
    ] {
        user.shell_nix("shell.nix", &format!("noExport = true; {attributes}"));
        user.script("script", &format!("#! nix-shell -i {interpreter}\necho $SEARCH"));
        user.command("script").succeeds();
        assert_eq!(run(&user, &mut user.command("script")), (expected.into(), false));
    }
    let folders = || fs::read_dir(user.home.path().join("tmp")).unwrap().count();
    let before = folders();
    user.shell_nix("shell.nix", "noExport = true;");
    user.script("script", "#! nix-shell -i missing");
    assert!(user.command("script").fails_with(127).ends_with("missing: not found\n"));
    assert_eq!(folders(), before);
}

#[test]
fn nothing_of_one_run_reaches_another() {
    let user = User::new();
    user.shell_nix("shell.nix", r#"text = "passed"; passAsFile = [ "text" ];"#);
    let code = r#"[[ $SCRATCH == "$TMPDIR/scratch" && -d $TMPDIR ]] && echo $SEARCH ${OTHER-none} ${STARTED_IN##*/} $(<"$textPath")"#;
    let file = user.home.path().join("shell.nix");
    for sets_up in [true, false] {
        for (variables, folder, expected) in [
            (&[("SEARCH", "a"), ("OTHER", "secret")][..], "bin", "ours:a secret bin passed\n"),
            (&[("SEARCH", "b")], "bin", "ours:b none bin passed\n"),
            (&[("SEARCH", "b")], "tmp", "ours:b none tmp passed\n"),
        ] {
            let mut command = user.nix_shell(&[file.to_str().unwrap(), "--run", code]);
            command.envs(variables.iter().copied()).current_dir(user.home.path().join(folder));
            assert_eq!(run(&user, &mut command), (expected.into(), sets_up));
        }
    }
    assert_eq!(fs::read_dir(user.home.path().join("tmp")).unwrap().count(), 0);
    user.home.command("grep").args(["-rq", "secret", ".cache"]).fails_with(1);
}

#[test]
fn a_set_up_that_cannot_be_replayed_runs_each_time() {
    let user = User::new();
    user.home.write("hook.sh", "");
    for (attributes, check) in [
        (r#"buildInputs = [ (setupHook "mkdir $TMPDIR/made") ];"#, "test -d $TMPDIR/made"),
        (r#"buildInputs = [ (setupHook "cd /") ];"#, "test $(pwd -P) = /"),
        (r#"buildInputs = [ (setupHook "ulimit -n 99") ];"#, "test $(ulimit -n) = 99"),
        (r#"buildInputs = [ (setupHook "exec 7</dev/null") ];"#, "true <&7"),
        ("buildInputs = [ (toString ./hook.sh) ];", "true"),
        (r#"preHook = "source ./hook.sh";"#, "true"),
        (r#"preHook = "source ./hook.sh"; __structuredAttrs = true;"#, "true"),
    ] {
        user.shell_nix("shell.nix", attributes);
        for _ in 0..2 {
            assert!(run(&user, &mut user.nix_shell(&["--run", check])).1, "{attributes}");
        }
    }
    user.shell_nix("shell.nix", r#"buildInputs = [ (setupHook "echo no >&2; exit 5") ];"#);
    user.nix_shell(&["--run", "true"]).fails_with(5);
    assert_eq!(user.nix_shell(&["--run", "true"]).fails_with(5), "no\n");
}

#[test]
fn changes_to_what_was_read_and_collected_inputs_are_noticed() {
    let user = User::new();
    user.script(
        "script",
        "#! nix-shell -i bash -p greet --arg greeting 'builtins.readFile ./word'\ngreet",
    );
    for word in ["one", "two", "one"] {
        user.home.write("word", word);
        assert_eq!(user.command("script").succeeds().trim_end(), word);
    }
    user.home.tool("nix-store").args(["--store", &user.store, "--gc"]).succeeds();
    assert_eq!(user.command("script").succeeds(), "one\n");
}
