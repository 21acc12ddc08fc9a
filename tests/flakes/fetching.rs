//! Where a flake's files come from, and when they are not fetched or copied at all.

use std::fs;
use std::time::Duration;

use nix_exec_store::fs::remove_tree;

use super::running::printing;
use crate::fetch::origin::{Answer, Server};
use crate::support::{Home, Run, assert_contains};

impl Home {
    fn forget_store_and_cache(&self) {
        [".cache", ".local"].iter().for_each(|name| remove_tree(&self.path().join(name)).unwrap());
    }
}

#[test]
fn a_locked_input_is_fetched_only_if_it_is_used_and_nowhere_nearer() {
    let home = Home::new();
    let archive = home.flake_repo("lib", "", r#"n = "1";"#).archive("tar.gz", "main");
    let server = Server::http(move |_| Answer::new(200, &*archive));
    let outputs = r#"nixExec.unused = { args, lib }: lib.io.print "0";
        nixExec.copy = { args, lib }: lib.io.print inputs.lib;"#;
    home.flake(
        "a",
        &format!(r#"lib.url = "{}/lib";"#, server.url),
        &(printing("inputs.lib.n") + outputs),
    );
    let path = home.run_flake(&["./a#copy"]).succeeds();
    let cache = home.expand("file://$HOME/cache");
    let copy = format!(r#"io.copyClosure "{cache}" (builtins.storePath "{path}")"#);
    home.script(&copy).succeeds();

    let connections = server.connections();
    remove_tree(&home.path().join(".cache")).unwrap();
    assert_eq!(home.run_flake(&["./a"]).succeeds(), "1");
    home.forget_store_and_cache();
    assert_eq!(home.run_flake(&["./a#unused"]).succeeds(), "0");
    assert_eq!(home.run_flake(&["--substituters", &cache, "./a"]).succeeds(), "1");
    assert_eq!(server.connections(), connections);
    home.forget_store_and_cache();
    assert_eq!(home.run_flake(&["./a"]).succeeds(), "1");
}

#[test]
fn a_locked_input_that_has_changed_is_refused() {
    let home = Home::new();
    home.flake("lib", "", r#"n = "1";"#);
    home.flake("a", r#"lib.url = "path:$HOME/lib";"#, &printing("inputs.lib.n"));
    home.run_flake(&["./a"]).succeeds();
    home.flake("lib", "", r#"n = "2";"#);
    assert_eq!(home.run_flake(&["./a"]).succeeds(), "1");
    home.forget_store_and_cache();
    let said = home.run_flake(&["./a"]).fails_with(1);
    assert_contains(&said, "NAR hash mismatch");
    assert_contains(&said, "flake input 'lib'");
}

#[test]
fn the_user_s_registry_comes_before_the_system_s_and_the_global_one() {
    let home = Home::new();
    let mut files = Vec::new();
    for (name, file) in [
        ("user", ".config/nix/registry.json"),
        ("system", "no-settings/registry.json"),
        ("global", "global.json"),
    ] {
        home.flake(name, "", &printing(&format!(r#""{name}""#)));
        home.write(format!("{name}/default.nix"), format!(r#""{name}""#));
        files.push(
            home.registry(file, &[("tool", &format!(r#""type": "path", "path": "$HOME/{name}""#))]),
        );
    }
    let global = fs::read(&files[2]).unwrap();
    let server = Server::http(move |_| Answer::new(200, &*global));
    let run = |global: &str| home.run_flake(&["--flake-registry", global, "tool"]).succeeds();
    for (file, name) in files.iter().zip(["user", "system"]) {
        assert_eq!(run(&server.url), name);
        fs::remove_file(file).unwrap();
    }
    assert_eq!(server.connections(), 0);
    assert_eq!([run(&server.url), run(&server.url), run("$HOME/global.json")], ["global"; 3]);
    assert_eq!(server.connections(), 1);

    // As the Determinate installer sets a machine up.
    let settings = format!("extra-nix-path = nixpkgs=flake:tool\nflake-registry = {}", server.url);
    let mut lookup = home.script("io.print (import <nixpkgs>)");
    assert_eq!(lookup.env("NIX_CONFIG", settings).succeeds(), "global");
    assert_contains(
        &home.run_flake(&["--no-use-registries", "tool"]).fails_with(1),
        "use-registries",
    );
}

#[test]
fn a_pinned_store_path_is_found_on_the_host() {
    let home = Home::new();
    let name = format!("{}-source", "a".repeat(32));
    home.flake(&format!("host/{name}"), "", &printing("toString inputs.self.lastModified"));
    let pinned = format!(r#""type": "path", "path": "$HOME/host/{name}", "lastModified": 7"#);
    home.registry("no-settings/registry.json", &[("tool", &pinned)]);
    let store = "local?store=$HOME/host&real=$HOME/real&state=$HOME/state&log=$HOME/log";
    assert_eq!(home.run_flake(&["--store", store, "tool"]).succeeds(), "7");
}

#[test]
fn a_flake_can_ask_for_its_own_submodules() {
    let home = Home::new();
    home.flake_repo("inner", "", "");
    let outputs = printing("toString (builtins.pathExists ./inner/flake.nix)");
    home.flake_repo("lib", "self.submodules = true;", &outputs).add_submodule("../inner", "inner");
    assert_eq!(home.run_flake(&["./lib"]).succeeds(), "1");
    home.flake("a", r#"lib.url = "git+file://$HOME/lib";"#, "inherit (inputs.lib) nixExec;");
    assert_eq!(home.run_flake(&["./a"]).succeeds(), "1");
    home.forget_store_and_cache();
    assert_eq!(home.run_flake(&["./a"]).succeeds(), "1");
}

#[test]
fn an_unchanged_flake_is_not_read_again_but_any_change_is_seen() {
    for kind in ["path", "git+file"] {
        let home = Home::new();
        let repo = home.flake_repo("a", "", &printing("builtins.readFile ./file"));
        let file = repo.write("file", "1").path.join("file");
        repo.git(&["add", "file"]);
        let reference = format!("{kind}:$HOME/a");
        // A file that was changed this very moment is not trusted to show its next change.
        std::thread::sleep(Duration::from_millis(100));
        assert_eq!(home.run_flake(&[&reference]).succeeds(), "1");

        // Reading a working tree needs a temporary file, and copying a folder changes the store's.
        let store = home.path().join(".local/share/nix-exec/root/nix/store");
        let changed = || store.metadata().unwrap().modified().unwrap();
        let before = changed();
        assert_eq!(home.run_flake(&[&reference]).env("TMPDIR", "/none").succeeds(), "1");
        assert_eq!(changed(), before);

        let time = file.metadata().unwrap().modified().unwrap();
        fs::write(&file, "2").unwrap();
        fs::File::open(&file).unwrap().set_modified(time).unwrap();
        assert_eq!(home.run_flake(&[&reference]).succeeds(), "2");
    }
}

#[test]
fn the_lock_of_a_git_input_with_a_relative_path_can_be_read_again() {
    let home = Home::new();
    home.flake_repo("lib", "", "text = \"found\";");
    let script = "nixExec.default = { args, lib }: lib.io.print inputs.lib.text;";
    let flake = home.flake("a", r#"lib = { type = "git"; url = "./lib"; };"#, script);
    for _ in 0..2 {
        assert_eq!(home.run_flake(&["./a"]).succeeds(), "found");
        let lock = fs::read_to_string(flake.join("flake.lock")).unwrap();
        assert_contains(&lock, r#""url": "file:./lib""#);
    }
}
