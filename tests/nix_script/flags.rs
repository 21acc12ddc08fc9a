//! `--parse`, `--export`, `--shell`, and the flags that stand for directives.

use std::fs;

use super::User;
use crate::support::{Home, Run, assert_contains, checkout, installed};

#[test]
fn parse_prints_the_directives_as_written() {
    let home = Home::new();
    home.write("s", "//# build a \"b\"\n//# buildInputs (f x) g\n//# runtimeFiles h\n//# own 1\n//# own 2\n#!buildRoot .");
    assert_eq!(
        home.nix_script(&["--parse", "--indicator", "//#", "--interpreter", "sh", "s"]).succeeds(),
        concat!(
            r#"{"build_command":"a \"b\"","build_inputs":[{"raw":"f x"},{"raw":"g"}],"build_root":null,"#,
            r#""interpreter":null,"nixpkgs_config":null,"raw":{"build":["a \"b\""],"buildInputs":["(f x) g"],"#,
            r#""own":["1","2"],"runtimeFiles":["h"]},"runtime_files":["h"],"runtime_inputs":[]}"#,
            "\n"
        )
    );
}

#[test]
fn export_lifts_names_and_flags_add_to_lists() {
    let home = Home::new();
    home.bash_script("s", "#!buildInputs (f x) gcc\n#!runtimeInputs jq");
    let flags = [
        "--export",
        "--build-input",
        "g y",
        "--runtime-input",
        "curl",
        "--runtime-input",
        "jq",
        "s",
    ];
    let exported = home.nix_script(&flags).succeeds();
    let arguments = "{\n  pkgs ? import <nixpkgs> { },\n  curl ? pkgs.curl,\n  gcc ? pkgs.gcc,\n  jq ? pkgs.jq,\n}:";
    assert!(exported.starts_with(arguments), "{exported}");
    assert_contains(&exported, " buildInputs = with pkgs; [ (f x) gcc (g y) ];");
    assert_contains(&exported, "makeBinPath (with pkgs; [ jq curl ])");
}

#[test]
fn nixpkgs_is_imported_with_the_strongest_config() {
    let home = Home::new();
    home.nixpkgs("nixpkgs", "default");
    home.bash_script(
        "s",
        "#!nixpkgsConfig { greeting = \"directive\"; }\n#!runtimeInputs greet\ngreet",
    );
    let variable = ("NIX_SCRIPT_NIXPKGS_CONFIG", "{ greeting = \"variable\"; }");
    assert_eq!(home.nix_script(&["-I", ".", "s"]).succeeds(), "directive");
    assert_eq!(home.nix_script(&["-I", ".", "s"]).envs([variable]).succeeds(), "variable");
    let flags = ["-I", ".", "--nixpkgs-config", "{ greeting = \"flag\"; }", "s"];
    assert_eq!(home.nix_script(&flags).envs([variable]).succeeds(), "flag");
}

#[test]
#[ignore = "needs the reference Nix and the corpus"]
fn an_exported_expression_has_the_references_derivation_with_the_corpus() {
    let home = Home::new();
    let inputs = "#!buildInputs zlib (writeText \"a\" \"b\")\n#!runtimeInputs coreutils\n#!nixpkgsConfig { config = { }; }";
    home.bash_script("a root/sub/it's ${a}.sh", inputs);
    let nixpkgs = format!("nixpkgs={}", installed("corpus/corepkgs").display());
    let with_root = [
        "--build-root",
        "a root",
        "--runtime-files",
        "sub",
        "--build-command",
        "${zlib} ${x} >$OUT",
    ];
    for (flags, file) in [(&[][..], "a root/sub/default.nix"), (&with_root, "a root/default.nix")] {
        let exported =
            home.nix_script(flags).args(["--export", "a root/sub/it's ${a}.sh"]).succeeds();
        home.write(file, exported);
        let arguments = ["--store", "dummy://", "-I", &nixpkgs, "--eval", "-A", "drvPath", file];
        let theirs = home.reference("nix-instantiate").args(arguments).succeeds();
        assert!(theirs.ends_with(".sh.drv\"\n"), "{theirs}");
        assert_eq!(home.tool("nix-instantiate").args(arguments).succeeds(), theirs);
    }
}

#[test]
#[ignore = "needs the reference Nix"]
fn stock_nix_builds_an_exported_expression() {
    let home = Home::new();
    let nixpkgs = home.nixpkgs("nixpkgs", "hi ");
    home.write("root/message", "there ");
    let body = "greet; cat $RUNTIME_FILES_ROOT/message; echo $SCRIPT_FILE \"$1\"";
    home.bash_script("root/s", &format!("#!runtimeInputs greet\n#!runtimeFiles message\n{body}"));
    home.write("root/default.nix", home.nix_script(&["--export", "root/s"]).succeeds());
    let store = format!("local?store={0}/store&state={0}/state&log={0}/log", home.path().display());
    let host = format!("nix-exec/host={}", checkout("share/nix/host.nix").display());
    let mut build = home.reference("nix-build");
    build
        .args(["--store", &store, "--no-sandbox", "-I", &host, "root", "-I"])
        .arg(nixpkgs.parent().unwrap());
    build.succeeds();
    assert_eq!(
        home.program("./result/bin/s").arg("a b").succeeds(),
        "hi there ./result/bin/s a b\n"
    );
}

#[test]
fn a_default_nix_in_the_build_root_is_used_instead() {
    let home = Home::new();
    home.write("root/s", "#!buildRoot .");
    let own = |name| {
        format!(
            "(import <nix-exec/host>).writeShellScriptBin \"{name}\" \"echo own $SCRIPT_FILE $1\""
        )
    };
    home.write("root/default.nix", own("s"));
    assert_eq!(home.nix_script(&["root/s", "a"]).succeeds(), "own root/s a\n");
    home.write("root/default.nix", own("other"));
    assert_contains(&home.nix_script(&["root/s"]).fails_with(1), "must build the program");
    home.write("root/default.nix", "[ ]");
    assert_contains(&home.nix_script(&["root/s"]).fails_with(1), "must give one derivation");
    // Without a build root it is just a neighbour.
    home.bash_script("root/s", "echo generated");
    assert_eq!(home.nix_script(&["root/s"]).succeeds(), "generated\n");
}

#[test]
fn the_shell_has_the_inputs_and_builds_no_script() {
    let home = Home::new();
    home.write("s", "#!build false\n#!buildInputs sed\n#!runtimeInputs cat");
    let shell = |flags: &[&str]| {
        let mut command = home.nix_script(&["--shell"]);
        command.args(flags).arg("s").env("OUTER", "kept").env("PATH", "/outer");
        command
    };
    let found = shell(&["--run", "type -p sed cat od tr", "-p", "od", "tr"]).succeeds();
    assert_eq!(found.lines().filter(|line| line.starts_with("/nix/store/")).count(), 4, "{found}");

    let report = "echo $IN_NIX_SHELL $SCRIPT_FILE ${OUTER-gone} $# $HOME; [[ $PATH == *:/outer ]] && echo outer; true";
    let home_folder = home.path().display();
    assert_eq!(
        shell(&["--run", report]).succeeds(),
        format!("impure s kept 0 {home_folder}\nouter\n")
    );
    assert_eq!(
        shell(&["--run", report, "--pure"]).succeeds(),
        format!("pure s gone 0 {home_folder}\n")
    );

    let typed =
        fs::File::open(home.write("typed", "[[ $(type -p sed) == /nix/* ]] && exit 7")).unwrap();
    shell(&[]).stdin(typed).fails_with(7);
}

#[test]
fn modes_exclude_each_other() {
    let home = Home::new();
    assert_contains(
        &home.nix_script(&["--parse", "--export", "s"]).fails_with(1),
        "cannot be used with",
    );
    assert_contains(&home.nix_script(&["--pure", "s"]).fails_with(1), "--shell");
}
