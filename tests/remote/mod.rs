//! More than one store: caches, remote builders, copying, serving and deploying.

mod builders;
mod caches;
mod copying;
mod deploy;
mod serve;
mod served;

use std::process::Command;

use crate::support::sshd::SSH_OPTIONS;
use crate::support::{Home, Run, text};

/// A user with a folder store at `./store`, and with `packages.nix` in scope everywhere.
struct User {
    home: Home,
}

fn in_scope(expression: &str) -> String {
    format!("with import ./packages.nix; {expression}")
}

impl User {
    fn new() -> Self {
        let home = Home::new();
        home.write("packages.nix", include_str!("packages.nix"));
        Self { home }
    }

    fn prepare(&self, mut command: Command) -> Command {
        command.env("NIX_REMOTE", self.home.path().join("store")).env("NIX_SSHOPTS", SSH_OPTIONS);
        command
    }

    fn tool(&self, tool: &str) -> Command {
        self.prepare(self.home.tool(tool))
    }

    fn build(&self, expression: &str) -> Command {
        let mut command = self.tool("nix-build");
        command.args(["--no-out-link", "-E", &in_scope(expression)]);
        command
    }

    fn script(&self, io: &str) -> Command {
        self.prepare(self.home.script(&in_scope(io)))
    }

    /// A tool of the reference Nix, with its own store at `./STORE`.
    fn reference(&self, store: &str, tool: &str) -> Command {
        let mut command = self.prepare(self.home.reference(tool));
        let settings = "substituters =\nbuild-users-group =\nfsync-metadata = false\n\
            experimental-features = nix-command\nsandbox-paths = /bin/sh=/bin/busybox";
        command.env("NIX_REMOTE", self.home.path().join(store)).env("NIX_CONFIG", settings);
        command
    }

    /// Has the reference build `expression` in `./theirs`.
    fn reference_build(&self, expression: &str) -> String {
        let mut build = self.reference("theirs", "nix-build");
        build.args(["--no-out-link", "-E", &in_scope(expression)]).succeeds().trim().to_owned()
    }

    /// Makes the secret key `./FILE`, and yields its public half.
    fn make_key(&self, name: &str, file: &str) -> String {
        let args = ["--generate-binary-cache-key", name, file, "public"];
        self.tool("nix-store").args(args).succeeds();
        self.read("public")
    }

    fn read(&self, file: &str) -> String {
        std::fs::read_to_string(self.home.path().join(file)).unwrap()
    }

    /// The names of everything in `./store` but `.drv` files, without their hashes.
    fn outputs(&self) -> Vec<String> {
        let entries = std::fs::read_dir(self.home.path().join("store/nix/store")).unwrap();
        let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let names = names.filter(|name| !name.ends_with(".drv") && name != ".links");
        let mut names: Vec<_> =
            names.map(|name| name.get(33..).unwrap_or(&name).to_owned()).collect();
        names.sort();
        names
    }

    fn assert_sound(&self) {
        self.tool("nix-store").args(["--verify", "--check-contents"]).succeeds();
    }
}

/// Runs a command that must succeed, and yields its output, trimmed, and its messages.
#[track_caller]
fn run(command: &mut Command) -> (String, String) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}\n{}", text(&output.stderr));
    (text(&output.stdout).trim().to_owned(), text(&output.stderr))
}

fn count(said: &str, part: &str) -> usize {
    said.matches(part).count()
}
