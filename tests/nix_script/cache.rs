//! When a script is built again, and when it is not.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use nix_exec_store::fs::remove_tree;

use super::User;
use crate::support::cache_server::{CacheServer, Fault};
use crate::support::{Home, Run, text};

/// Where the output lies that an entry names.
fn output(home: &Home, entry: &Path) -> PathBuf {
    home.store().join(entry.read_link().unwrap().strip_prefix("/").unwrap())
}

fn collect_garbage(home: &Home) {
    home.tool("nix-store").arg("--gc").succeeds();
}

#[test]
fn a_hit_opens_no_database_and_evaluates_nothing() {
    let home = Home::new();
    home.nixpkgs("nixpkgs", "hi");
    home.bash_script("s", "#!runtimeInputs (builtins.trace \"evaluating\" greet)\ngreet");
    let run = || home.nix_script(&["-I", ".", "s"]).output().unwrap();
    assert!(text(&run().stderr).contains("trace: evaluating"));
    let state = home.store().join("nix/var");
    remove_tree(&state).unwrap();
    let hit = run();
    assert_eq!((text(&hit.stdout), text(&hit.stderr)), ("hi".into(), String::new()));
    assert!(!state.exists());
}

#[test]
fn whatever_goes_into_a_build_is_in_its_key() {
    let home = Home::new();
    let run = |flags: &[&str]| home.nix_script(flags).arg("root/s").succeeds();
    home.bash_script("root/s", "echo one");
    assert_eq!(run(&[]), "one\n");
    home.bash_script("root/s", "echo two");
    assert_eq!(run(&["--just-built"]), "one\n");
    assert_eq!(run(&[]), "two\n");
    assert_eq!(run(&["--interpreter", "tail -n 1"]), "echo two\n");

    let from_root =
        ["--build-root", "root", "--build-command", "tail -v sub/* >$OUT", "--interpreter", "cat"];
    let file = home.write("root/sub/a", "1");
    assert_eq!(run(&from_root), "==> sub/a <==\n1");
    home.write("root/sub/a", "2");
    assert_eq!(run(&from_root), "==> sub/a <==\n2");
    fs::rename(&file, file.with_file_name("b")).unwrap();
    assert_eq!(run(&from_root), "==> sub/b <==\n2");
}

#[test]
fn each_store_has_its_own_entry() {
    let home = Home::new();
    home.bash_script("s", "echo $0");
    let in_place =
        format!("local?store={0}/plain/store&state={0}/plain/state", home.path().display());
    for (store, folder) in [("embedded", ".local"), ("./other", "other"), (&in_place, "plain")] {
        let program = home.nix_script(&["--store", store, "s"]).succeeds();
        assert!(Path::new(&program).starts_with(home.path().join(folder)), "{program}");
    }
    assert_eq!(home.entries().len(), 3);
}

#[test]
fn a_dangling_or_foreign_entry_is_replaced() {
    let home = Home::new();
    home.bash_script("other", "echo other");
    home.nix_script(&["other"]).succeeds();
    let other = home.entries().remove(0);
    home.bash_script("s", "echo mine");
    home.nix_script(&["s"]).succeeds();
    let entry = home.entries().into_iter().find(|entry| *entry != other).unwrap();
    let (right, precious) = (entry.read_link().unwrap(), home.write("precious/file", ""));

    let gone = format!("/nix/store/{}-s", "0".repeat(32));
    let spoilers: [&dyn Fn() -> std::io::Result<()>; 6] = [
        &|| symlink("garbage", &entry),
        &|| symlink(&gone, &entry),
        &|| symlink(other.read_link()?, &entry),
        &|| symlink(home.path().join("precious"), &entry),
        &|| fs::write(&entry, "a file"),
        &|| fs::create_dir_all(entry.join("bin")),
    ];
    for spoil in spoilers {
        fs::remove_file(&entry).and_then(|()| spoil()).unwrap();
        assert_eq!(home.nix_script(&["s"]).succeeds(), "mine\n");
        assert_eq!(entry.read_link().unwrap(), right);
    }
    assert!(precious.exists() && home.entries().len() == 2);
}

#[test]
fn an_entry_of_another_version_is_neither_used_nor_removed() {
    let home = Home::new();
    home.bash_script("s", "echo ran");
    home.nix_script(&["s"]).succeeds();
    let entry = home.entries().remove(0);
    let name = entry.file_name().unwrap().to_str().unwrap().strip_prefix("v1-").unwrap();
    let newer = entry.with_file_name(format!("v2-{name}"));
    fs::rename(&entry, &newer).unwrap();
    assert_eq!(home.nix_script(&["s"]).succeeds(), "ran\n");
    assert!(entry.is_symlink() && newer.is_symlink());
}

#[test]
fn first_runs_at_once_share_one_build() {
    let home = Home::new();
    home.write("s", "#!build sleep 0.3; head -c 8 /dev/urandom | od -x >$OUT\n#!interpreter cat");
    let start =
        |_| home.nix_script(&["s"]).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let outputs = [(); 4].map(start).map(|child| child.wait_with_output().unwrap());
    for output in &outputs {
        assert!(output.status.success() && !output.stdout.is_empty(), "{}", text(&output.stderr));
        assert_eq!(output.stdout, outputs[0].stdout);
    }
    assert_eq!(home.entries().len(), 1);
}

#[test]
fn a_channel_that_moved_is_noticed() {
    let home = Home::new();
    home.bash_script("s", "#!runtimeInputs greet\ngreet");
    let channel = home.path().join(".nix-defexpr/channels");
    let profile = home.path().join("profile");
    fs::create_dir(channel.parent().unwrap()).unwrap();
    symlink("../profile", channel).unwrap();
    let switch = |to: &str| {
        remove_tree(&profile).unwrap();
        symlink(to, &profile).unwrap();
    };
    for generation in ["old", "new"] {
        home.nixpkgs(&format!("{generation}/nixpkgs"), generation);
        switch(generation);
        assert_eq!(home.nix_script(&["s"]).succeeds(), generation);
    }
    for generation in ["old", "new"] {
        switch(home.tool("nix-store").args(["--add", generation]).succeeds().trim());
        assert_eq!(home.nix_script(&["-I", "profile", "s"]).succeeds(), generation);
    }
    assert_eq!(home.nix_script(&["s"]).env("NIX_PATH", "nixpkgs=old/nixpkgs").succeeds(), "old");
    home.nixpkgs("old/nixpkgs", "edited");
    assert_eq!(home.nix_script(&["s"]).env("NIX_PATH", "nixpkgs=old/nixpkgs").succeeds(), "edited");
}

#[test]
fn a_channel_at_a_url_is_asked_again_when_that_is_due() {
    let home = Home::new();
    home.bash_script("s", "#!runtimeInputs greet\ngreet");
    let server = CacheServer::start(home.path(), Fault::None);
    let url = format!("nixpkgs={}/channel.tar", server.url());
    for (generation, seconds, expected) in [
        ("old", "4000000000", "old"),
        ("new", "4000000000", "old"),
        ("new", "0", "new"),
        ("newer", "0", "newer"),
    ] {
        home.nixpkgs("nixpkgs", generation);
        home.command("tar").args(["-cf", "channel.tar", "nixpkgs"]).succeeds();
        assert_eq!(
            home.nix_script(&["-I", &url, "--tarball-ttl", seconds, "s"]).succeeds(),
            expected
        );
    }
}

#[test]
fn an_entry_is_a_root_until_the_script_is_built_again() {
    let home = Home::new();
    let build = |body| {
        home.bash_script("s", body);
        home.nix_script(&["s"]).succeeds();
        let [entry] = &home.entries()[..] else { panic!("a script has one entry") };
        let output = output(&home, entry);
        collect_garbage(&home);
        output
    };
    let old = build("echo old");
    assert!(old.exists());
    let new = build("echo new");
    assert!(new.exists() && !old.exists());
}

#[test]
fn an_output_that_was_collected_is_built_again() {
    let home = Home::new();
    home.bash_script("s", "echo ran");
    home.nix_script(&["s"]).succeeds();
    let output = output(&home, &home.entries()[0]);
    remove_tree(&home.store().join("nix/var/nix/gcroots/auto")).unwrap();
    collect_garbage(&home);
    assert!(!output.exists());
    assert_eq!(home.nix_script(&["s"]).succeeds(), "ran\n");
    collect_garbage(&home);
    assert!(output.exists());
}

#[test]
fn the_flag_and_the_variable_move_the_cache() {
    let home = Home::new();
    home.bash_script("s", "");
    home.nix_script(&["s"]).env("NIX_SCRIPT_CACHE", "a/b").succeeds();
    home.nix_script(&["--cache-directory", "c", "s"]).env("NIX_SCRIPT_CACHE", "unused").succeeds();
    let count = |folder| fs::read_dir(home.path().join(folder)).map_or(0, Iterator::count);
    assert_eq!(["a/b", "c", "unused", ".cache/nix-script"].map(count), [1, 1, 0, 0]);
}

#[test]
fn whatever_evaluation_read_is_watched() {
    let home = Home::new();
    home.nixpkgs("nixpkgs", r#"${import ./deep/word.nix}${builtins.getEnv "SUFFIX"}"#);
    home.bash_script("s", "#!runtimeInputs greet\ngreet");
    for (word, suffix) in [("one", ""), ("two", ""), ("two", "!"), ("one", "")] {
        home.write("nixpkgs/deep/word.nix", format!("{word:?}"));
        let printed = home.nix_script(&["-I", ".", "s"]).env("SUFFIX", suffix).succeeds();
        assert_eq!(printed, format!("{word}{suffix}"));
    }
    assert_eq!(home.entries().len(), 1);
}

#[test]
fn a_link_with_another_key_is_passed_over_and_replaced() {
    let home = Home::new();
    home.bash_script("s", "echo old");
    home.nix_script(&["s"]).succeeds();
    let entry = home.entries().remove(0);
    let name = entry.file_name().unwrap().to_str().unwrap();
    let older = name.replace(name.split('-').nth(2).unwrap(), &"0".repeat(26));
    fs::rename(&entry, entry.with_file_name(older)).unwrap();
    assert_eq!(home.nix_script(&["s"]).succeeds(), "old\n");
    assert_eq!(home.entries(), [entry]);
}
