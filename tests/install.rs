//! The release archive, the man pages and completions in it, and the flake.

use std::fs;
use std::path::{Path, PathBuf};

use crate::fetch::origin::Repo;
use crate::support::{Home, NIX_EXEC, Run, assert_contains, checkout, installed, path_with, text};

const NIX_SCRIPT: &str = env!("CARGO_BIN_EXE_nix-script");

/// Makes an archive of the programs under test and unpacks it. Gives its prefix.
fn unpack_release(home: &Home) -> PathBuf {
    // Building here would replace the programs under the other tests.
    let mut archive = home.command(checkout("packaging/archive"));
    archive.arg("--binaries").arg(Path::new(NIX_EXEC).parent().unwrap()).arg("out");
    let archive = archive.succeeds();
    let prefix = home.path().join("opt/my tools");
    fs::create_dir_all(&prefix).unwrap();
    let mut tar = home.command("tar");
    tar.args(["-xf", archive.trim_end(), "--strip-components=1", "-C"]).arg(&prefix).succeeds();
    prefix
}

#[test]
fn the_archive_is_whole_finds_its_prefix_and_runs_its_examples() {
    let home = Home::new();
    let prefix = unpack_release(&home);
    for file in [
        "include/nix-exec.h",
        "share/bash-completion/completions/nix-exec",
        "share/doc/nix-exec/LICENSE",
        "share/doc/nix-exec/docs/installing.md",
        "share/fish/vendor_completions.d/nix-script.fish",
        "share/man/man1/nix-exec.1",
        "share/man/man1/nix-script-bash.1",
        "share/nix/lib/strings.nix",
        "share/nix/unsafe-lib.nix",
        "share/zsh/site-functions/_nix-script",
    ] {
        assert!(fs::metadata(prefix.join(file)).is_ok_and(|it| it.len() > 0), "{file}");
    }

    let run = |program: &str, arguments: &[&str]| {
        let mut command = home.command(prefix.join(program));
        command.env("PATH", path_with(&[&prefix.join("bin")])).env("NIX_REMOTE", "embedded");
        command.args(arguments).succeeds()
    };
    assert_eq!(run("bin/nix-exec", &["--print-prefix"]), format!("{}\n", prefix.display()));
    let example = |name, arguments| run(&format!("share/doc/nix-exec/examples/{name}"), arguments);
    assert_eq!(example("hello.nix", &["Ada"]), "Hello, Ada!\n");
    assert_eq!(example("nix-script/hello.c", &[]), "Hello from C, world!\n");
    assert_eq!(example("nix-script/hello.sh", &[]), "Hello from bash, world!\n");
    let library = Repo::init(home.path().join("library"));
    library.write("default.nix", r#"{ args, lib }: lib.io.print "fetched""#).commit();
    assert_eq!(example("bootstrap.nix", &["library", "HEAD"]), "fetched");

    let unpacked = home.path().join(".local/share/nix-exec").join(env!("CARGO_PKG_VERSION"));
    assert!(!unpacked.exists(), "the installed files were passed over");
}

#[test]
fn bash_completes_flags() {
    let home = Home::new();
    for (program, typed, completed) in
        [(NIX_EXEC, "--trace-i", "--trace-io\n"), (NIX_SCRIPT, "--build-r", "--build-root\n")]
    {
        let complete = r#"
            source <("$0" --generate bash)
            COMP_WORDS=("${0##*/}" "$1") COMP_CWORD=1
            [[ $(complete -p "${0##*/}") =~ -F\ ([^ ]+) ]]
            "${BASH_REMATCH[1]}" "${0##*/}" "$1" "${0##*/}"
            echo "${COMPREPLY[@]}""#;
        assert_eq!(
            home.command("bash").args(["-c", complete, program, typed]).succeeds(),
            completed
        );
    }
}

#[test]
#[ignore = "needs fish, zsh and groff"]
fn fish_zsh_and_groff_take_what_is_generated_for_them() {
    let home = Home::new();
    for (program, name, flag) in
        [(NIX_EXEC, "nix-exec", "--trace-io"), (NIX_SCRIPT, "nix-script", "--build-root")]
    {
        for kind in ["man", "fish", "zsh"] {
            let generated = home.command(program).args(["--generate", kind]).succeeds();
            assert_contains(&generated.replace('\\', ""), &flag[2..]);
            home.write(kind, generated);
        }
        let complete = format!("source ./fish; complete -C '{name} {}'", &flag[..flag.len() - 1]);
        assert_contains(&home.command("fish").args(["-N", "-c", &complete]).succeeds(), flag);
        home.command("zsh").args(["-n", "zsh"]).succeeds();
        let page = home
            .command("groff")
            .args(["-man", "-Kutf8", "-Tutf8", "-P-cbou", "-ww", "man"])
            .output();
        let page = page.unwrap();
        assert_eq!(text(&page.stderr), "");
        for part in [flag, "--store", "SCRIPT [ARGS...]", "Exit status"] {
            assert_contains(&text(&page.stdout), part);
        }
    }
}

/// corepkgs stands in for Nixpkgs. Nothing is built or fetched.
#[test]
#[ignore = "needs the reference Nix and the corpus"]
fn the_flake_evaluates_with_the_corpus() {
    let home = Home::new();
    for file in ["flake.nix", "packaging/package.nix", "Cargo.toml", "Cargo.lock"] {
        home.write(format!("flake/{file}"), fs::read(checkout(file)).unwrap());
    }
    let stand_in = r#"{
      outputs = _:
        let
          corepkgs = /. + builtins.getEnv "COREPKGS";
          lib = import (corepkgs + "/lib.nix");
        in
        {
          inherit lib;
          legacyPackages = lib.genAttrs [ "aarch64-linux" "x86_64-linux" ]
            (system: import corepkgs { inherit system; config = { }; });
        };
    }"#;
    home.write("nixpkgs/flake.nix", stand_in);
    let nix = |arguments: &[&str]| {
        let mut nix = home.reference("nix");
        // Nix passes over `flake-registry` unless flakes are on by then.
        let settings = "experimental-features = nix-command flakes\nflake-registry =\nsubstituters =\nbuild-users-group =";
        nix.env("NIX_CONFIG", settings).env("COREPKGS", installed("corpus/corepkgs"));
        nix.args(arguments).arg("--store").arg(home.path().join("store"));
        nix.args(["--offline", "--impure", "--no-write-lock-file", "--override-input", "nixpkgs"]);
        nix.arg(format!("path:{}/nixpkgs", home.path().display())).succeeds()
    };
    let flake = format!("path:{}/flake", home.path().display());
    nix(&["flake", "check", "--no-build", "--all-systems", &flake]);

    let eval = |output: &str, function: &str| {
        nix(&["eval", "--raw", &format!("{flake}#{output}"), "--apply", function])
    };
    let package = eval("packages.x86_64-linux.default", "package: package.drvPath");
    assert!(package.ends_with(concat!("-nix-exec-", env!("CARGO_PKG_VERSION"), ".drv")));
    let overlaid = r#"overlay: (import (/. + builtins.getEnv "COREPKGS") {
      system = "x86_64-linux"; config = { }; overlays = [ overlay ];
    }).nix-exec.drvPath"#;
    assert_eq!(eval("overlays.default", overlaid), package);
    let names = "set: toString (builtins.attrNames set)";
    assert_eq!(eval("checks.x86_64-linux", names), "clippy format package script");
    assert_eq!(eval("devShells.x86_64-linux", names), "default");
}
