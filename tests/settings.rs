//! No setting or store parameter that would change what happens is ignored in silence.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::fetch::origin::listing;
use crate::support::{Home, Run, assert_contains, text};

fn build(home: &Home, name: &str) -> Command {
    let derivation = format!(
        r#"derivation {{ name = "{name}"; system = builtins.currentSystem; builder = "/bin/sh";
                         args = [ "-c" "echo >$out" ]; }}"#
    );
    let mut command = home.tool("nix-build");
    command.args(["--no-out-link", "-E", &derivation]);
    command
}

#[test]
fn every_setting_is_a_flag_and_the_last_one_wins() {
    let home = Home::new();
    let evaluate = |flags: &str, expression: &str| {
        let mut command = home.tool("nix-instantiate");
        command.args(flags.split(' ')).args(["--eval", "-E", expression]);
        command
    };
    let system = |flags| evaluate(flags, "builtins.currentSystem").succeeds();
    assert_eq!(system("--option eval-system a --eval-system b --relaxed-sandbox"), "\"b\"\n");
    assert_eq!(system("--eval-system=b --option eval-system a --no-warn-dirty"), "\"a\"\n");
    let warn = r#"builtins.warn "careful" 1"#;
    evaluate("--no-abort-on-warn --abort-on-warn", warn).fails_with(1);
    evaluate("--abort-on-warn --no-abort-on-warn", warn).succeeds();
    let added = "--nix-path a=/a --extra-nix-path b=/b";
    let prefixes = evaluate(added, "toString (map (it: it.prefix) builtins.nixPath)").succeeds();
    assert_contains(&prefixes, "a b");
    assert_contains(&evaluate("--build-cores many", "1").fails_with(1), "setting 'cores'");
}

#[test]
fn an_unknown_setting_gets_a_near_one() {
    let home = Home::new();
    let run = |flags: &[&str]| {
        let mut command = home.nix_exec();
        command.args(flags).args(["-E", "{ args, lib }: lib.unit null"]);
        command
    };
    assert_contains(&run(&["--tarbal-ttl", "1"]).fails_with(1), "'--tarball-ttl'");
    let output = run(&["--option", "tarbal-ttl", "1"]).output().unwrap();
    assert!(output.status.success());
    let warning = "warning: unknown setting 'tarbal-ttl'; did you mean 'tarball-ttl'?\n";
    assert_eq!(text(&output.stderr), warning);
    let help = home.nix_exec().arg("--help-settings").succeeds();
    assert_contains(&help, "--keep-outputs, --no-keep-outputs\n");
    assert_contains(&help, "holds [default: 3600]\n");
}

#[test]
fn a_read_only_store_is_read_and_never_changed() {
    let home = Home::new();
    let store = |parameters: &str, arguments: &[&str]| {
        let mut command = home.tool("nix-store");
        command.args(["--store", &format!("./s?{parameters}")]).args(arguments);
        command
    };
    assert_contains(&store("read-only=1", &["--dump-db"]).fails_with(1), "does not exist");
    assert!(!home.path().join("s").exists());
    home.write("old", "old");
    home.write("new", "new");
    let added = store("", &["--add", "old"]).succeeds();
    let (path, before) = (added.trim(), listing(&home.path().join("s")));
    for change in [
        &["--gc"][..],
        &["--delete", path],
        &["--add", "new"],
        &["--verify"],
        &["--realise", path, "--add-root", "link"],
    ] {
        assert_contains(&store("read-only=true", change).fails_with(1), "'read-only'");
    }
    let refusal = build(&home, "a").args(["--store", "./s?read-only=true"]).fails_with(1);
    assert_contains(&refusal, "'read-only'");
    assert_eq!(store("read-only=true", &["--query", "--requisites", path]).succeeds(), added);
    assert_contains(&store("read-only=maybe", &["--gc"]).fails_with(1), "'true' or 'false'");
    assert_eq!(listing(&home.path().join("s")), before);
}

#[test]
fn other_parameters_are_refused_or_mentioned() {
    let home = Home::new();
    let dump = |store: &str| home.tool("nix-store").args(["--store", store, "--dump-db"]).output();
    let said = |store: &str| text(&dump(store).unwrap().stderr);
    assert_contains(&said("file:///nowhere?read-only=true"), "cannot honour 'read-only'");
    assert_contains(&said("./s?novel=1"), "unknown parameter 'novel'");
    assert_eq!(said("./s?path-info-cache-size=1&require-sigs=false"), "");
}

#[test]
fn an_unsupported_setting_is_mentioned_once_and_only_when_it_matters() {
    let home = Home::new();
    let usual = "run-diff-hook = true\nimpure-env = A=b\nuse-cgroups = false\nmax-jobs = auto\n\
                 trusted-users = root me\nbash-prompt-prefix = (nix)\nbuild-users-group = nixbld";
    home.write("no-settings/nix.conf", usual);
    let quiet = home.script(r#"io.print (builtins.toFile "a" "b")"#).output().unwrap();
    assert_eq!((quiet.status.success(), text(&quiet.stderr).as_str()), (true, ""));
    let said = text(&build(&home, "a").output().unwrap().stderr);
    let mentions =
        ["'run-diff-hook'", "'impure-env'", "use-cgroups"].map(|it| said.matches(it).count());
    assert_eq!(mentions, [1, 1, 0], "{said}");
}

#[test]
fn the_post_build_hook_is_told_of_each_build_and_can_fail_it() {
    let home = Home::new();
    let script = "#!/bin/sh\necho \"$DRV_PATH $OUT_PATHS\" >>told; echo hello; test ! -e fail";
    let hook = home.write("hook", script);
    fs::set_permissions(&hook, fs::Permissions::from_mode(0o755)).unwrap();
    home.write("no-settings/nix.conf", format!("post-build-hook = {}", hook.display()));
    let output = build(&home, "a").succeeds();
    build(&home, "a").succeeds();
    let told = fs::read_to_string(home.path().join("told")).unwrap();
    assert!(told.ends_with(&format!("-a.drv {output}")) && told.lines().count() == 1, "{told}");
    home.write("fail", "");
    let complaint = build(&home, "b").fails_with(1);
    assert_contains(&complaint, "post-build-hook: hello");
    assert_contains(&complaint, "failed with exit status: 1");
}

#[test]
#[ignore = "needs the reference Nix"]
fn the_table_has_every_setting_and_alias_of_the_reference() {
    let mut show = Home::new().reference("nix");
    show.current_dir("/").args(["--extra-experimental-features", "nix-command"]);
    let all: serde_json::Value =
        serde_json::from_str(&show.args(["config", "show", "--json"]).succeeds()).unwrap();
    let table = include_str!("../base/src/settings/table.rs");
    for (name, setting) in all.as_object().unwrap() {
        let aliases = setting["aliases"].as_array().unwrap().iter().map(|it| format!(" | {it}"));
        assert_contains(table, &format!("\n    \"{name}\"{}", String::from_iter(aliases)));
    }
}

#[test]
fn the_environment_places_a_local_store() {
    let home = Home::new();
    home.write("file", "text");
    let mut command = home.tool("nix-store");
    for (name, folder) in
        [("NIX_STORE_DIR", "store"), ("NIX_STATE_DIR", "state"), ("NIX_LOG_DIR", "log")]
    {
        command.env(name, home.path().join(folder));
    }
    let added = command.args(["--store", "local?frobnicate=1", "--add", "file"]).succeeds();
    assert!(added.starts_with(home.path().join("store").to_str().unwrap()), "{added}");
    assert_eq!(fs::read_to_string(added.trim_end()).unwrap(), "text");
}
