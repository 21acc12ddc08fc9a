//! `--restrict`, `--allow` and `--ask`.

mod asking;
mod builds;
mod canaries;
mod fetching;
mod files;
mod programs;
mod table;

use std::fs::File;
use std::process::Command;

use crate::support::{Home, Run, assert_contains};

/// A home with a folder `open` to grant, and a folder `closed` with a secret.
fn home() -> Home {
    let home = Home::new();
    home.write("open/file", "open");
    home.write("closed/file", "secret");
    home.write("closed/code.nix", "\"secret\"");
    home
}

/// Runs `app/main.nix`, with an IO value in which `home` and the attributes of `lib` are in scope.
fn restricted(home: &Home, grants: &[&str], io: &str) -> Command {
    home.write("app/main.nix", format!("{{ args, lib }}: with lib; let home = ./..; in {io}"));
    let mut command = home.nix_exec();
    command.env("TMPDIR", home.path().join("open"));
    command.args(["--extra-experimental-features", "flakes dynamic-derivations", "--restrict"]);
    for grant in grants {
        match grant.starts_with("--") {
            true => command.args(grant.split(' ')),
            false => command.args(["--allow", grant]),
        };
    }
    command.arg("app/main.nix");
    command
}

/// The IO value that evaluates all of an expression.
fn forcing(expression: &str) -> String {
    format!("bind (unit null) (_: builtins.deepSeq ({expression}) (unit null))")
}

/// It must fail with the kind `"permission"` and name `flag`, in which `~` is the home.
#[track_caller]
fn assert_refused(home: &Home, grants: &[&str], io: &str, flag: &str) {
    let caught =
        format!("bind (try ({io})) (it: io.print \"${{it.error.kind}}: ${{it.error.message}}\")");
    let message = restricted(home, grants, &caught).succeeds();
    assert!(message.starts_with("permission: "), "{io}: {message}");
    let flag = flag.replace('~', home.path().to_str().unwrap());
    assert_contains(&format!("{io}: {message} "), &format!("--allow {flag}"));
}

#[test]
fn a_script_has_its_streams_the_clock_the_store_and_its_own_code() {
    let home = home();
    home.write("app/lib/default.nix", "import ./deeper/link.nix");
    home.write("app/lib/deeper/real.nix", "\"own\"");
    home.write("app/notes.txt", "");
    home.write("app/folder.nix/notes.txt", "");
    std::os::unix::fs::symlink("real.nix", home.path().join("app/lib/deeper/link.nix")).unwrap();
    std::os::unix::fs::symlink("../closed/code.nix", home.path().join("app/out.nix")).unwrap();
    let io = r#"do [ io.now io.readStdin (io.writeFile "/dev/null" "")
        { stored = io.readFile (builtins.toFile "a" (strings.toUpper (import ./lib))); }
        ({ stored }: io.appendFile "/dev/stdout" stored) ]"#;
    assert_eq!(restricted(&home, &[], io).succeeds(), "OWN");
    for (expression, path) in [
        ("builtins.readFile ./notes.txt", "app/notes.txt"),
        ("builtins.readDir ./.", "app"),
        ("\"${./folder.nix}\"", "app/folder.nix"),
        ("import ./out.nix", "closed/code.nix"),
    ] {
        assert_refused(&home, &[], &forcing(expression), &format!("read=~/{path}"));
    }
}

#[test]
fn a_stream_that_is_a_file_can_be_used_only_as_that_stream() {
    let home = home();
    for (io, flag) in [
        (r#"io.appendFile "/dev/stdin" "more""#, "write"),
        (r#"io.readFile "/dev/stdout""#, "read"),
        (r#"io.chmod "777" "/dev/stdout""#, "write"),
        (r#"dlopen "/dev/stdout" "f" [ ]"#, "dlopen"),
    ] {
        let file = || {
            File::options().read(true).append(true).open(home.path().join("closed/file")).unwrap()
        };
        let error = restricted(&home, &[], io).stdin(file()).stdout(file()).fails_with(1);
        assert_contains(&error, &format!("--allow {flag}="));
    }
}

#[test]
fn the_flags_work_on_a_first_line_and_a_mistake_in_them_is_an_error() {
    let home = home();
    let line = format!("#!/usr/bin/env -S {} --allow read=~/open", crate::support::NIX_EXEC);
    home.write(
        "app/tool",
        line + "\n{ args, lib }: lib.bind (lib.io.readFile (builtins.elemAt args 1)) lib.io.print",
    );
    let tool = |file: &str| {
        let mut command = home.command("sh");
        command
            .args(["-c", "chmod +x app/tool && app/tool \"$0\"", file])
            .env("NIX_REMOTE", "embedded");
        command
    };
    assert_eq!(tool("open/file").succeeds(), "open");
    assert_contains(&tool("closed/file").fails_with(1), "--allow read=");
    for (grant, why) in [
        ("reed", "the kinds are"),
        ("read=", "empty"),
        ("net=http://a", "a host is like"),
        ("build=a", "no list"),
    ] {
        assert_contains(&restricted(&home, &[grant], "unit 1").fails_with(1), why);
    }
}

#[test]
fn other_evaluators_have_the_same_grants_and_remember_nothing_wider() {
    let home = home();
    home.write("app/other.nix", "builtins.readFile ../closed/file");
    let io = "bind (io.evaluate { file = ./other.nix; }) io.print";
    assert_eq!(restricted(&home, &["read=closed"], io).succeeds(), "secret");
    assert_eq!(home.nix_exec().arg("app/main.nix").succeeds(), "secret");
    assert_contains(&restricted(&home, &[], io).fails_with(1), "--allow read=");
    let unsafely = forcing("lib.builtins.unsafe-perform-io (io.readFile \"closed/file\")");
    assert_refused(&home, &[], &unsafely, "read=~/closed/file");
}

#[test]
fn a_flake_is_fetched_at_the_users_word_and_then_restricted() {
    let home = home();
    let script = "{ args, lib }: lib.bind (lib.io.readFile \"closed/file\") lib.io.print";
    home.write("flake/flake.nix", format!("{{ outputs = _: {{ nixExec.default = {script}; }}; }}"));
    let run = |flags: &[&str]| {
        let mut command = home.nix_exec();
        command.args(flags).args(["--flake", "./flake"]);
        command
    };
    assert_eq!(run(&["--allow", "read=closed"]).succeeds(), "secret");
    assert_contains(&run(&["--restrict"]).fails_with(1), "'readFile' needs permission");
    assert_contains(
        &run(&["--restrict", "--accept-flake-config"]).fails_with(1),
        "accept-flake-config",
    );

    let input = format!(
        "inputs.a = {{ url = \"path:{}/closed\"; flake = false; }};",
        home.path().display()
    );
    home.write("flake/flake.nix", format!("{{ {input} outputs = _: {{ }}; }}"));
    assert_contains(&run(&["--restrict"]).fails_with(1), "--allow read=");
    assert_contains(&run(&["--allow", "read"]).fails_with(1), "--allow write=");
    assert!(!home.path().join("flake/flake.lock").exists());
}
