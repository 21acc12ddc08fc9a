//! `nix-script` and `nix-script-bash`.

mod cache;
mod flags;
mod pinned;
mod running;

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{Home, Run};

const NIX_SCRIPT: &str = env!("CARGO_BIN_EXE_nix-script");

/// The directives of a script that bash runs as it is.
const BASH: &str = "#!/usr/bin/env nix-script\n#!build cp $SRC $OUT\n#!interpreter bash\n";

/// A user who has installed the two programs.
trait User {
    fn program(&self, program: impl AsRef<OsStr>) -> Command;
    fn nix_script(&self, arguments: &[&str]) -> Command;
    fn bash_script(&self, name: impl AsRef<Path>, rest: &str) -> PathBuf;
    fn entries(&self) -> Vec<PathBuf>;
    fn store(&self) -> PathBuf;
    /// Writes a small stand-in for Nixpkgs, whose program `greet` prints `greeting`.
    fn nixpkgs(&self, folder: &str, greeting: &str) -> PathBuf;
}

impl User for Home {
    fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.command(program);
        let outer = std::env::var_os("PATH").unwrap();
        let folders = Path::new(NIX_SCRIPT).parent().map(Path::to_owned).into_iter();
        let path = std::env::join_paths(folders.chain(std::env::split_paths(&outer))).unwrap();
        command.env("PATH", path).env("NIX_REMOTE", "embedded");
        command
    }

    fn nix_script(&self, arguments: &[&str]) -> Command {
        let mut command = self.program(NIX_SCRIPT);
        command.args(arguments);
        command
    }

    fn bash_script(&self, name: impl AsRef<Path>, rest: &str) -> PathBuf {
        self.write(name, format!("{BASH}{rest}\n"))
    }

    fn entries(&self) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.path().join(".cache/nix-script")).unwrap();
        entries.map(|entry| entry.unwrap().path()).collect()
    }

    fn store(&self) -> PathBuf {
        self.path().join(".local/share/nix-exec/root")
    }

    fn nixpkgs(&self, folder: &str, greeting: &str) -> PathBuf {
        let text = format!(
            r#"{{ greeting ? "{greeting}" }}:
            let host = import <nix-exec/host>; words = host.writeText "words" greeting; in
            host // {{
              lib.makeBinPath = inputs: builtins.concatStringsSep ":" (map (it: "${{it}}/bin") inputs);
              greet = host.writeShellScriptBin "greet" "cat ${{words}}";
            }}"#
        );
        self.write(format!("{folder}/default.nix"), text).parent().unwrap().into()
    }
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn a_runtime_input_follows_a_change_of_path() {
    let home = Home::new();
    home.write("s", "#!/usr/bin/env nix-script\n#!build cp $SRC $OUT\n#!interpreter bash\n#!runtimeInputs tool\ntool\n");
    for version in ["old", "new", "old"] {
        let tool =
            home.write(format!("{version}/bin/tool"), format!("#!/bin/sh\necho {version}\n"));
        home.command("chmod").arg("+x").arg(&tool).succeeds();
        let path = crate::support::path_with(&[tool.parent().unwrap()]);
        assert_eq!(home.nix_script(&["s"]).env("PATH", path).succeeds().trim(), version);
    }
}
