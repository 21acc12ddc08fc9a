//! `lib.builtins.reexec`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::support::{Home, NIX_EXEC, Run, assert_contains};

/// Says "before", becomes `path`, then runs `after`.
fn script(path: &str, after: &str) -> String {
    format!(
        r#"do [ (io.println "before") {{ result = lib.builtins.reexec {path}; }} ({{ result }}: assert result == null; {after}) ]"#
    )
}

/// A shell writes it, since a file that this process has had open for writing may be busy.
fn program(home: &Home, name: &str, body: &str) {
    let write = r#"printf '#!/bin/sh\n%s\n' "$1" >"$0"; chmod +x "$0""#;
    home.command("sh").args(["-c", write, name, body]).succeeds();
}

#[test]
fn it_becomes_the_program_with_the_same_arguments() {
    let home = Home::new();
    program(&home, "other", r#"printf '<%s>' "$3" "$4"; exit 0"#);
    let mut command = home.script(&script("./other", "io.println \"never\""));
    let output = command.arg("a b").arg(OsStr::from_bytes(b"\xff")).output().unwrap();
    assert_eq!(output.stdout, b"before\n<a b><\xff>");
}

#[test]
fn it_yields_null_for_the_running_program_under_any_name() {
    let home = Home::new();
    std::os::unix::fs::symlink(NIX_EXEC, home.path().join("link")).unwrap();
    for path in [&format!("\"{NIX_EXEC}\""), "./link"] {
        assert_eq!(
            home.script(&script(path, "io.println \"after\"")).succeeds(),
            "before\nafter\n"
        );
    }
}

#[test]
fn a_wrapper_is_become_once_and_commands_start_afresh() {
    let home = Home::new();
    program(&home, "wrapper", &format!("echo wrapper; '{NIX_EXEC}' --quiet \"$@\""));
    home.write(
        "inner.nix",
        format!("{{ args, lib }}: with lib; {}", script("./wrapper", "unit null")),
    );
    let outer = script("./wrapper", &format!("io.run [ \"{NIX_EXEC}\" ./inner.nix ]"));
    assert_eq!(home.script(&outer).succeeds(), "before\nwrapper\nbefore\n".repeat(2));
}

#[test]
fn a_derivation_is_built_first() {
    let home = Home::new();
    let built = r#"((import <nix-exec/host>).writeShellScript "pinned" "echo built")"#;
    assert_eq!(home.script(&script(built, "unit null")).succeeds(), "before\nbuilt\n");
}

#[test]
fn a_missing_program_is_a_clear_failure() {
    let message = Home::new().script(&script("./missing", "unit null")).fails_with(1);
    assert_contains(&message, "/missing': No such file");
}
