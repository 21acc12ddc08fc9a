//! Evaluation, selection, order, batches and what is shown.

use std::fs;

use serde_json::{Value as Json, json};

use super::site::{Host, describe, json, network, release};
use super::{User, deploy, deployer};
use crate::support::{Run, assert_contains};

fn states(hosts: &Json) -> String {
    let states = hosts.as_object().unwrap().values().map(|host| host["state"].as_str().unwrap());
    Vec::from_iter(states).join(" ")
}

#[test]
fn one_hosts_error_hides_no_other() {
    let user = User::new();
    let [a, b, c] = ["a", "b", "c"].map(|name| Host::folder(&user, name));
    let broken = [r#"configuration = abort "no such package";"#, "colour = 1;"];
    describe(&user, "one", &[("a", &a, broken[0]), ("b", &b, ""), ("c", &c, broken[1])]);
    let plan = json(&user, &["plan"], 1);
    assert_eq!(states(&plan), "failed planned failed");
    assert_contains(plan["a"]["text"].as_str().unwrap(), "no such package");
    assert_contains(plan["c"]["text"].as_str().unwrap(), "unknown attribute 'colour'");
    assert_eq!(states(&json(&user, &["deploy"], 1)), "failed skipped failed");
    assert_eq!(b.version(), "");
    assert_eq!(deploy(&user, &["deploy", "b"], 0), ["b: now at generation 1"]);
    assert_eq!(states(&json(&user, &["status"], 1)), "absent healthy failed");
}

#[test]
fn a_network_may_be_a_flakes_output() {
    let user = User::new();
    let host = Host::folder(&user, "web");
    let [usual, other] = ["one", "two"].map(|version| network(version, &[("web", &host, "")]));
    let outputs = format!("networks.default = {usual}; networks.other = {other};");
    user.home.write("flake/flake.nix", format!("{{ outputs = _: {{ {outputs} }}; }}"));
    for (reference, version) in [("./flake", "one"), ("./flake#other", "two")] {
        deploy(&user, &["deploy", "--flake", reference], 0);
        assert_eq!(host.version(), version);
    }
    let said = deployer(&user, &["status", "--flake", "./flake#none"]).fails_with(1);
    assert_contains(&said, "networks.none");
}

#[test]
fn hosts_go_by_tag_in_order_and_in_batches_until_one_fails() {
    let user = User::new();
    let [a, b, c, d, z] = ["a", "b", "c", "d", "z"].map(|name| Host::folder(&user, name));
    let noting = r#"check = ''echo "$host" >>order'';"#;
    let web = &format!(r#"tags = [ "web" ]; after = [ "z" ]; {noting}"#);
    let hosts =
        [("a", &a, &**web), ("b", &b, web), ("c", &c, web), ("d", &d, web), ("z", &z, noting)];
    let order = |args: &[&str]| {
        user.home.write("order", "");
        deploy(&user, args, 0);
        user.read("order").replace('\n', "")
    };
    describe(&user, "one", &hosts);
    assert!(order(&["deploy"]).starts_with('z'));

    describe(&user, "two", &hosts);
    let rolled_out = |args: &[&str]| states(&json(&user, &[&["deploy", "@web"], args].concat(), 1));
    a.write("broken-two", "");
    assert_eq!(rolled_out(&["--batch", "2"]), "rolled-back skipped skipped skipped");
    fs::rename(a.root.join("broken-two"), b.root.join("broken-two")).unwrap();
    assert_eq!(rolled_out(&["--batch", "2"]), "switched rolled-back switched skipped");
    // A host with nothing to do proves nothing as a canary.
    assert_eq!(rolled_out(&["--canary", "1"]), "unchanged rolled-back unchanged skipped");
    assert_eq!([&a, &b, &c, &d, &z].map(Host::version), ["two", "one", "two", "one", "one"]);

    assert_eq!(order(&["deploy", "z", "d"]), "zd");
    assert_eq!(order(&["rollback", "z", "d"]), "dz");
    assert_contains(&deployer(&user, &["plan", "@db"]).fails_with(1), "no host has the tag 'db'");
    assert_contains(&deployer(&user, &["deploy", "--batch", "0"]).fails_with(2), "positive");
    describe(&user, "three", &[hosts[0], ("z", &z, r#"after = [ "a" ];"#)]);
    assert_contains(&deployer(&user, &["deploy"]).fails_with(1), "goes in a circle");
}

#[test]
fn a_plan_tells_what_is_added_removed_and_copied() {
    let user = User::new();
    let host = Host::folder(&user, "web");
    let with = |part: &str| {
        let parts = format!(r#"${{toFile "shared" ""}} ${{toFile "{part}" ""}}"#);
        format!(r#"activate = ""; configuration = with builtins; toFile "top" "{parts}";"#)
    };
    let plan = |part| {
        describe(&user, "one", &[("web", &host, &with(part))]);
        let plan = &json(&user, &["plan"], 0)["web"];
        let names = |key: &str| {
            let paths = plan[key].as_array().unwrap().iter();
            let mut names = Vec::from_iter(paths.map(|path| &path.as_str().unwrap()[44..]));
            names.sort();
            names.join(" ")
        };
        (names("added"), names("removed"), plan["copy"].clone())
    };
    // The NAR of a file has 112 bytes and its contents, rounded up to eight.
    let copy = |paths: usize| json!({ "paths": paths, "bytes": paths * 112 + 104 });
    assert_eq!(plan("old"), ("old shared top".into(), String::new(), copy(3)));
    deploy(&user, &["deploy"], 0);
    assert_eq!(plan("new"), ("new top".into(), "old top".into(), copy(2)));
    assert_eq!(deploy(&user, &["plan"], 0).last().unwrap(), "  2 paths to copy, 328 bytes");
    deploy(&user, &["deploy"], 0);
    assert_eq!(
        plan("old"),
        ("old top".into(), "new top".into(), json!({ "paths": 0, "bytes": 0 }))
    );
}

#[test]
fn only_so_many_generations_are_kept_and_text_stays_text() {
    let user = User::new();
    let host = Host::folder(&user, "it's $(touch pwned) `a` * & #?");
    for version in ["one", "two", "three"] {
        release(&user, version, &host, "keep = 2;", 0);
    }
    assert_eq!(deploy(&user, &["rollback"], 0), ["web: now at generation 2"]);
    assert_contains(&deploy(&user, &["rollback"], 1)[0], "no earlier generation");
    let entries = fs::read_dir(host.links()).unwrap().map(Result::unwrap);
    let mut links =
        Vec::from_iter(entries.filter(|it| it.path().is_symlink()).map(|it| it.file_name()));
    links.sort();
    assert_eq!(links, ["2", "current"]);
    assert_eq!(host.version(), "two");
    assert!(!user.home.path().join("pwned").exists());
}

#[test]
fn a_terminal_shows_each_step() {
    let user = User::new();
    describe(&user, "one", &[("web", &Host::folder(&user, "web"), "")]);
    let deployer = deployer(&user, &["deploy"]);
    let mut terminal = user.home.command("script");
    terminal.env("NIX_REMOTE", "embedded").env("PROGRAM", deployer.get_program());
    terminal.env("DEPLOYER", deployer.get_args().next().unwrap());
    let shown = terminal.args(["-qec", r#""$PROGRAM" "$DEPLOYER" deploy"#, "/dev/null"]).succeeds();
    let steps = shown.lines().filter_map(|line| Some(line.split_once("web: ")?.1.trim()));
    let expected =
        "evaluating, inspecting, copying, activating, confirming, switched, now at generation 1";
    assert_eq!(Vec::from_iter(steps).join(", "), expected);
}
