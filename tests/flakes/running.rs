//! `nix-exec --flake` and `--update`.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use crate::fetch::origin::{Repo, Server};
use crate::support::{Home, NIX_EXEC, Run, assert_contains, checkout, text};

/// Outputs whose script prints a Nix string.
pub fn printing(string: &str) -> String {
    format!("nixExec.default = {{ args, lib }}: lib.io.print ({string});")
}

#[test]
fn a_name_means_a_script_or_else_an_app_or_else_a_package() {
    let home = Home::new();
    let outputs = r#"nixExec.default = { args, lib }: lib.io.print (toString args);
        nixExec.a = { args, lib }: lib.io.print "script";
        apps.SYSTEM = builtins.mapAttrs (_: it: { type = "app"; program = "${it}/bin/tool"; })
          { a = make "app" { }; b = make "app" { }; } // { broken = { }; };
        packages.SYSTEM = { b = make "package" { }; c = make "package" { meta.mainProgram = "tool"; }; };
        legacyPackages.SYSTEM = { c = 1; d = make "legacy" { pname = "tool"; }; set."e.f" = make "tool-1.0" { }; };"#;
    let make = r#"name: more: derivation {
        inherit name; system = "SYSTEM"; builder = "/bin/sh";
        __buildSystemDeps = [ "/bin" "/lib" "/lib64" "/usr" ];
        args = [ "-c" "/bin/mkdir -p $out/bin; printf '#!/bin/sh\necho ${name} \"$@\"; exit 3' >$out/bin/tool; /bin/chmod +x $out/bin/tool" ];
      } // more"#;
    let system = nix_exec_base::Settings::default().system();
    let flake = format!("{{ outputs = _: let make = {make}; in {{ {outputs} }}; }}");
    home.write("a/flake.nix", flake.replace("SYSTEM", &system));

    assert_eq!(home.run_flake(&["./a", "-x", "--help"]).succeeds(), "./a -x --help");
    assert_eq!(home.run_flake(&["./a#default", "--update"]).succeeds(), "./a#default --update");
    assert_eq!(home.run_flake(&["./a#a"]).succeeds(), "script");
    for (name, says) in
        [("b", "app"), ("c", "package"), ("d", "legacy"), ("set.\"e.f\"", "tool-1.0")]
    {
        let output = home.run_flake(&[&format!("./a#{name}"), "x y"]).output().unwrap();
        let (stdout, stderr) = (text(&output.stdout), text(&output.stderr));
        assert_eq!((stdout, output.status.code()), (format!("{says} x y\n"), Some(3)), "{stderr}");
    }
    assert_contains(&home.run_flake(&["./a#broken"]).fails_with(1), "type 'app'");
    let said = home.run_flake(&["./a#defualt"]).fails_with(1);
    for part in
        ["nixExec: a, default", &format!("packages.{system}: b, c"), "did you mean 'default'"]
    {
        assert_contains(&said, part);
    }
}

#[test]
fn a_path_means_the_flake_around_it_with_the_files_that_git_tracks() {
    let home = Home::new();
    home.flake("a/sub", "", &printing("toString (builtins.attrNames (builtins.readDir ../.))"));
    let repo = Repo::init(home.path().join("a"));
    assert_contains(&home.run_flake(&["./a/sub"]).fails_with(1), "only files that git tracks");
    repo.write("sub/deep/file", "").commit();
    repo.write("untracked", "");
    symlink("a/sub", home.path().join("link")).unwrap();
    for path in ["./a/sub", "./a/sub/deep", "./a/sub/flake.nix", "./link", "git+file:a?dir=sub"] {
        assert_eq!(home.run_flake(&[path]).succeeds(), "sub", "{path}");
    }
    assert_eq!(home.run_flake(&["path:a?dir=sub"]).succeeds(), ".git sub untracked");
    for (path, phrase) in [
        ("./a", "no flake.nix in"),
        ("./b", "no flake at"),
        ("./a/untracked", "no folder"),
        ("a", "cannot find flake 'flake:a'"),
    ] {
        assert_contains(&home.run_flake(&[path]).fails_with(1), phrase);
    }
}

#[test]
fn evaluation_is_pure_but_for_the_paths_that_effects_yield() {
    let home = Home::new();
    home.write("outside.nix", r#""outside""#);
    Repo::init(home.path().join("library")).write("default.nix", r#""fetched""#).commit();
    let outputs = r#"nixExec = builtins.mapAttrs (_: io: { args, lib }: lib.bind (io lib) lib.io.print) {
        home = lib: lib.unit (builtins.getEnv "HOME");
        read = lib: lib.io.readFile "outside.nix";
        late = lib: lib.bind (lib.io.readFile "outside.nix") (_: lib.unit (import $HOME/outside.nix));
        cwd = lib: lib.map (folder: import "${folder}/outside.nix") lib.io.cwd;
        real = lib: lib.map import (lib.io.realPath "outside.nix");
        git = lib: lib.map import (lib.builtins.fetchgit { url = "library"; rev = "main"; });
        temporary = lib: lib.io.withTempDir (folder:
          lib.bind (lib.io.writeFile "${folder}/a" "written") (_:
            let text = builtins.readFile "${folder}/a"; in builtins.seq text (lib.unit text)));
        helper = lib: lib.unit (lib.strings.trim " trimmed ");
      };"#;
    home.flake("a", "", outputs);
    for (name, expected) in [
        ("home", ""),
        ("read", r#""outside""#),
        ("cwd", "outside"),
        ("real", "outside"),
        ("git", "fetched"),
        ("temporary", "written"),
        ("helper", "trimmed"),
    ] {
        assert_eq!(home.run_flake(&[&format!("./a#{name}")]).succeeds(), expected);
    }
    assert_contains(&home.run_flake(&["./a#late"]).fails_with(1), "use '--impure'");
    assert_eq!(home.run_flake(&["--impure", "./a#home"]).succeeds(), home.expand("$HOME"));
}

#[test]
fn an_entry_moves_only_with_update_which_says_so() {
    for ignored in ["", "flake.lock"] {
        let home = Home::new();
        let old = home.flake_repo("lib", "", r#"n = "1";"#).git(&["rev-parse", "HEAD"]);
        home.write("a/.gitignore", ignored);
        let shown = printing(r#"inputs.lib.n + inputs.self"#);
        let repo = home.flake_repo("a", r#"lib.url = "git+file://$HOME/lib";"#, &shown);
        let first = home.run_flake(&["./a"]).output().unwrap();
        assert_contains(&text(&first.stderr), "Added input 'lib'");
        assert_eq!(
            repo.git(&["status", "--short"]),
            if ignored.is_empty() { "A flake.lock" } else { "" }
        );

        let new = home.flake_repo("lib", "", r#"n = "2";"#).git(&["rev-parse", "HEAD"]);
        assert_eq!(home.run_flake(&["./a"]).succeeds(), text(&first.stdout));
        let update =
            |inputs: &[&str]| home.run_flake(&["./a", "--update"]).args(inputs).fails_with(0);
        assert_contains(&update(&["other"]), "'other' does not match any input");
        let said = update(&[]);
        ["Updated input 'lib'", &old, &new].iter().for_each(|part| assert_contains(&said, part));
        assert!(home.run_flake(&["./a"]).succeeds().starts_with('2'));
        assert_contains(&update(&["lib"]), "up to date");
    }
}

#[test]
fn a_lock_that_cannot_be_written_is_kept_in_memory() {
    let home = Home::new();
    home.flake("lib", "", r#"n = "1";"#);
    let repo = home.flake_repo("a", r#"lib.url = "path:$HOME/lib";"#, &printing("inputs.lib.n"));
    let goes_on = |reference: &str| {
        let output = home.run_flake(&[reference]).output().unwrap();
        assert_contains(&text(&output.stderr), "not writing the lock file");
        assert_eq!(text(&output.stdout), "1");
        assert_contains(&home.run_flake(&[reference, "--update"]).fails_with(1), "error");
    };
    goes_on("git+file://$HOME/a?ref=main");
    assert_eq!(repo.git(&["status", "--short"]), "");

    // In a user namespace, not even root can write to a read-only folder.
    let set_mode =
        |mode| fs::set_permissions(&repo.path, fs::Permissions::from_mode(mode)).unwrap();
    set_mode(0o555);
    let mut confined = home.command("unshare");
    confined.args(["--user", NIX_EXEC, "--store", "embedded", "--flake", "./a"]);
    let output = confined.output().unwrap();
    set_mode(0o755);
    assert_contains(&text(&output.stderr), "Permission denied");
    assert_eq!(text(&output.stdout), "1");

    home.flake_repo("lib", "", r#"n = "1";"#)
        .write("flake.nix", r#"{ outputs = _: { n = "1"; }; }"#);
    home.flake("a", r#"lib.url = "git+file://$HOME/lib";"#, &printing("inputs.lib.n"));
    goes_on("./a");
}

#[test]
fn a_malformed_lock_file_is_named_with_the_input_and_is_left_alone() {
    let home = Home::new();
    home.flake("a", r#"x.url = "path:/none";"#, &printing(r#""ran""#));
    let with = |node: &str| {
        format!(
            r#"{{ "version": 7, "root": "r", "nodes": {{ "r": {{ "inputs": {{ "x": "n" }} }}, {node} }} }}"#
        )
    };
    let source = r#"{ "type": "path", "path": "/none" }"#;
    for (lock, phrase) in [
        ("<<<<<<< HEAD".into(), "line 1"),
        (r#"{ "version": 8 }"#.into(), "unsupported version 8"),
        (r#"{ "version": 7, "root": "r" }"#.into(), "there is no node 'r'"),
        (with(r#""m": { }"#), "input 'x': there is no node 'n'"),
        (with(r#""n": { "flake": 1 }"#), "input 'x': invalid type"),
        (with(r#""n": { }"#), "input 'x': attribute 'locked' is missing"),
        (with(r#""n": { "locked": { "type": [ ] } }"#), "input 'x': in 'locked'"),
        (
            with(&format!(r#""n": {{ "locked": {source}, "original": {source} }}"#)),
            "input 'x': 'path:/none' is an unlocked",
        ),
        (with(r#""m": { }"#).replace(r#""x": "n""#, r#""x": "r""#), "input 'x' is a cycle"),
        (with(r#""m": { }"#).replace(r#""x": "n""#, r#""x": 1"#), "input 'x' is neither"),
    ] {
        let file = home.write("a/flake.lock", &lock);
        let said = home.run_flake(&["./a"]).fails_with(1);
        assert_contains(&said, &home.expand("the flake.lock of 'path:$HOME/a'"));
        assert_contains(&said, phrase);
        assert_eq!(fs::read_to_string(file).unwrap(), lock);
    }
}

#[test]
fn nix_config_is_applied_only_when_that_is_asked() {
    let home = Home::new();
    let outputs = printing(r#""ran" |> (it: it)"#);
    home.write("a/outputs.nix", format!("{{ {outputs} }}"));
    let config = r#"nixConfig.experimental-features = [ "pipe-operators" ];"#;
    home.write("a/flake.nix", format!("{{ {config} outputs = _: import ./outputs.nix; }}"));
    assert_contains(&home.run_flake(&["./a"]).fails_with(1), "ignoring the nixConfig");
    assert_eq!(home.run_flake(&["--accept-flake-config", "./a"]).succeeds(), "ran");
}

#[test]
fn the_bootstrap_example_s_twin_runs_a_flake_at_a_tag_with_no_git_program() {
    let home = Home::new();
    home.flake_repo("words", "", r#"hello = "hello, ";"#);
    let inputs = r#"words.url = "git+file://$HOME/words";"#;
    let repo = home.flake_repo(
        "library",
        inputs,
        &printing("inputs.words.hello + builtins.elemAt args 1"),
    );
    home.run_flake(&["./library", "--update"]).succeeds();
    repo.commit();
    repo.git(&["tag", "v1"]);
    home.flake_repo("words", "", r#"hello = throw "not locked";"#);
    home.flake_repo("library", "", "");

    let server = Server::git_daemon(home.path());
    let mut command = home.command(checkout("examples/bootstrap-flake.nix"));
    command.env("PATH", std::path::Path::new(NIX_EXEC).parent().unwrap());
    command.env("NIX_REMOTE", "embedded").arg(format!("{}/library?ref=refs/tags/v1", server.url));
    assert_eq!(command.arg("world").succeeds(), "hello, world");
}

#[test]
fn our_own_flake_runs_without_fetching_nixpkgs() {
    let home = Home::new();
    for file in ["flake.nix", "Cargo.toml"] {
        home.write(format!("a/{file}"), fs::read(checkout(file)).unwrap());
    }
    let original = serde_json::json!({ "type": "github", "owner": "NixOS", "repo": "nixpkgs", "ref": "nixos-unstable" });
    let locked = serde_json::json!({ "type": "git", "url": "file:///none", "rev": "1".repeat(40) });
    let nodes = serde_json::json!({
        "root": { "inputs": { "nixpkgs": "it" } },
        "it": { "original": original, "locked": locked },
    });
    home.write("a/flake.lock", format!(r#"{{ "version": 7, "root": "root", "nodes": {nodes} }}"#));
    let mut command = home.run_flake(&["./a"]);
    let said = command.env("https_proxy", "http://127.0.0.1:1").succeeds();
    assert_eq!(said, concat!("nix-exec ", env!("CARGO_PKG_VERSION"), " (no commit)\n"));
}
