//! Hosts and state files as the first release left them.

use std::fs;
use std::os::unix::fs::symlink;

use serde_json::{Value as Json, json};

use super::site::{self, Host, describe, release};
use super::{User, deploy};
use crate::support::assert_contains;

fn path(number: usize) -> String {
    format!("/nix/store/{number:032}-site")
}

/// Each generation has shell code of its own, which only the state file knows.
fn record(generations: usize) -> Json {
    let generation = |number| {
        let activate = format!(r#"echo {number} >"$root/remembered""#);
        json!({ "number": number, "configuration": path(number), "time": 1, "activate": activate, "check": "true" })
    };
    json!({ "generations": Vec::from_iter((1..=generations).map(generation)) })
}

/// A host at generation 3, with the link of a fourth that failed. The state file knows `recorded` of them.
fn left_behind(recorded: usize) -> (User, Host) {
    let user = User::new();
    let host = Host::folder(&user, "web");
    fs::create_dir_all(host.links()).unwrap();
    for (link, number) in [("1", 1), ("2", 2), ("3", 3), ("4", 3), ("current", 3)] {
        symlink(path(number), host.links().join(link)).unwrap();
    }
    let state = json!({ "version": 1, "hosts": { "web": record(recorded) } });
    user.home.write("site.state.json", state.to_string());
    describe(&user, "new", &[("web", &host, "")]);
    (user, host)
}

#[test]
fn the_state_file_moves_to_the_host() {
    let (user, host) = left_behind(3);
    let healthy = format!("web: generation 3, {}, healthy", path(3));
    assert_eq!(deploy(&user, &["status"], 0), [healthy]);
    let file = user.read("site.state.json");
    assert_eq!(release(&user, "new", &host, "", 0), "web: now at generation 4");
    assert_eq!(user.read("site.state.json"), file);

    let other = User::new();
    describe(&other, "new", &[("web", &host, "")]);
    for number in ["3", "2", "1"] {
        assert_eq!(deploy(&other, &["rollback"], 0), [format!("web: now at generation {number}")]);
        assert_eq!(host.read("remembered"), number);
    }
}

#[test]
fn the_records_of_a_killed_run_count() {
    let (user, host) = left_behind(2);
    fs::rename(user.home.path().join("site.state.json"), user.home.path().join("moved")).unwrap();
    user.home.write("moved.lock/records/web", record(3).to_string());
    assert_eq!(deploy(&user, &["--state", "moved", "rollback"], 0), ["web: now at generation 2"]);
    assert_eq!(host.read("remembered"), "2");
}

#[test]
fn a_deployer_without_the_state_file_loses_nothing() {
    let (user, host) = left_behind(3);
    fs::remove_file(host.links().join("4")).unwrap();
    let other = User::new();
    assert_eq!(release(&other, "new", &host, "", 0), "web: now at generation 4");
    assert_eq!(deploy(&user, &["deploy"], 0), ["web: up to date"]);
    assert_eq!(deploy(&other, &["rollback"], 0), ["web: now at generation 3"]);
    assert_eq!(host.read("remembered"), "3");

    // The first release moves `current` and nothing else that counts now.
    fs::remove_file(host.links().join("current")).unwrap();
    symlink(path(1), host.links().join("current")).unwrap();
    let status = &site::json(&other, &["status"], 1)["web"];
    assert_eq!(status["state"], "changed");
    assert_contains(status["text"].as_str().unwrap(), &path(1));
}
