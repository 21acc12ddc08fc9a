//! `--as nix-shell`.

mod parity;
mod remembering;

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;

use crate::support::{Home, NIX_EXEC, Run, assert_contains, checkout, path_with};

/// A user with `packages.nix` as `<nixpkgs>`, and `nix-shell` as a link on `PATH`.
struct User {
    home: Home,
    store: String,
}

impl User {
    /// With a store that lies where its paths say, which the reference needs.
    fn new() -> Self {
        let home = Home::new();
        let folder = home.path().display();
        let store = format!("local?store={folder}/store&state={folder}/state&log={folder}/log");
        home.write("packages.nix", fs::read(checkout("tests/nix_shell/packages.nix")).unwrap());
        for folder in ["bin", "tmp"] {
            fs::create_dir(home.path().join(folder)).unwrap();
        }
        symlink(NIX_EXEC, home.path().join("bin/nix-shell")).unwrap();
        home.write(".config/nix/nix.conf", "sandbox = false");
        Self { home, store }
    }

    fn command(&self, program: impl AsRef<Path>) -> Command {
        let home = self.home.path();
        let mut command = self.home.command(home.join(program));
        command.env("NIX_REMOTE", &self.store).env("TMPDIR", home.join("tmp"));
        command.env("NIX_PATH", format!("nixpkgs={}/packages.nix", home.display()));
        command.env("PATH", path_with(&[&home.join("bin")]));
        command
    }

    fn nix_shell(&self, arguments: &[&str]) -> Command {
        let mut command = self.command("bin/nix-shell");
        command.args(arguments);
        command
    }

    fn script(&self, name: &str, rest: &str) {
        let file = self.home.write(name, format!("#!/usr/bin/env nix-shell\n{rest}\n"));
        fs::set_permissions(file, Permissions::from_mode(0o755)).unwrap();
    }

    fn shell_nix(&self, name: &str, attributes: &str) {
        self.home.write(name, format!("with import <nixpkgs> {{ }}; mkShell {{ {attributes} }}"));
    }
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn on_the_embedded_store_the_shell_sees_store_paths_and_keeps_them() {
    let home = Home::new();
    home.write(
        "shell.nix",
        r#"with import <nix-exec/host>; mkShell { packages = [ (writeShellScriptBin "greet" "echo hi") ]; }"#,
    );
    let code = format!("'{NIX_EXEC}' --as nix-store --gc >/dev/null; greet; type -p greet");
    for _ in 0..2 {
        let printed = home.tool("nix-shell").args(["--run", &code]).succeeds();
        assert!(printed.starts_with("hi\n/nix/store/"), "{printed}");
    }
    let complaint = home.tool("nix-shell").args(["--run", "exit 3"]).fails_with(3);
    assert_contains(&complaint, "will use bash from your environment");
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn a_program_that_was_started_again_enters_the_view() {
    let home = Home::new();
    home.write("real/file", "shown");
    let mut command = home.nix_exec();
    command.args(["--enter-store-view", "/nix/store"]).arg(home.path().join("real"));
    assert_eq!(command.args(["bash", "-c", "cat /nix/store/file"]).succeeds(), "shown");
}

#[test]
fn mistakes_are_named() {
    let user = User::new();
    user.script("quote", "#! nix-shell -p 'greet");
    for (arguments, phrase) in [
        (&["-i", "bash", "-p"][..], "only for a script"),
        (&["./quote"], "quote:2: unterminated quote"),
        (&["-p", "greet", "--exclude", "("], "regular expression"),
        (&["-p", "--store", "dummy://"], "cannot run programs on this machine"),
    ] {
        assert_contains(&user.nix_shell(arguments).fails_with(1), phrase);
    }
    let without_bash = user.nix_shell(&["-p"]).env("NIX_BUILD_SHELL", "/missing").fails_with(1);
    assert_contains(&without_bash, "executing shell '/missing'");
    assert_eq!(fs::read_dir(user.home.path().join("tmp")).unwrap().count(), 0);
}

#[test]
fn a_terminal_gets_a_prompt_and_the_user_s_bashrc() {
    let user = User::new();
    user.home.write(".bashrc", "fromBashrc=yes");
    let typed =
        user.home.write("typed", "echo \"=$fromBashrc $mine $(plainFunction a)=\"; exit 4\n");
    let mut terminal = user.command("/usr/bin/script");
    terminal.args(["-qec", "nix-shell -p --command 'mine=set; return'", "/dev/null"]);
    let output = terminal.stdin(fs::File::open(typed).unwrap()).output().unwrap();
    let shown = crate::support::text(&output.stdout);
    assert_contains(&shown, "[nix-shell:");
    assert_contains(&shown, "=yes set plain a=");
    assert_eq!(output.status.code(), Some(4));
}
