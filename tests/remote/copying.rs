//! `lib.io.copyClosure`.

use std::os::unix::net::UnixListener;

use super::{User, count, run};
use crate::support::daemon::{Clients, Daemon, Installation, Release};
use crate::support::sshd::SshHost;
use crate::support::{Run, assert_contains};

fn copy(store: &str, what: &str) -> String {
    format!(r#"bind (io.copyClosure "{store}" ({what})) (paths: io.print (toString paths))"#)
}

/// Copies a closure in two steps and then again, and yields its top.
#[track_caller]
fn assert_only_the_missing_is_sent(user: &User, own_store: &str, store: &str) -> String {
    let steps = [("leaf", 1), ("[ middle top ]", 3), ("top", 0)].map(|(what, sent)| {
        let (paths, said) = run(user.script(&copy(store, what)).env("NIX_REMOTE", own_store));
        assert_eq!(count(&said, "copying path"), sent, "{said}");
        paths
    });
    steps[2].clone()
}

#[test]
fn to_a_folder_and_to_a_cache() {
    let user = User::new();
    let own = format!("local?store={0}/plain&state={0}/state", user.home.path().display());
    for store in ["./copy", "file://cache"] {
        let top = assert_only_the_missing_is_sent(&user, &own, store);
        let store = format!("{store}?store={}/plain", user.home.path().display());
        let closure =
            |store: &str| user.tool("nix-store").args(["--store", store, "-qR", &top]).succeeds();
        assert_eq!(closure(&store), closure(&own));
        user.tool("nix-store").args(["--store", &store, "--verify-path", &top]).succeeds();
    }
    for (store, complaint) in [
        ("ftp://nowhere", "scheme 'ftp'"),
        ("file://other?secret-key=packages.nix", "reading the secret key 'packages.nix'"),
        ("file://other?compression=rar", "unknown compression method 'rar'"),
        ("unix://./socket", "its paths are named in '/nix/store'"),
    ] {
        let caught = format!("bind (try ({})) (it: io.print it.error.message)", copy(store, "top"));
        assert_contains(&user.script(&caught).env("NIX_REMOTE", &own).succeeds(), complaint);
    }
}

#[test]
fn a_store_tells_what_it_has_of_a_closure() {
    let user = User::new();
    let own = format!("local?store={0}/plain&state={0}/state", user.home.path().display());
    let ask = |store: &str| {
        let script = format!(
            "bind (io.copyClosure ./copy middle) (_: bind (io.queryClosure {store} [ top middle ])
                (it: io.print (builtins.toJSON it)))"
        );
        let answer = user.script(&script).env("NIX_REMOTE", &own).succeeds();
        serde_json::from_str::<serde_json::Map<_, _>>(&answer).unwrap()
    };
    assert_eq!(ask("null").len(), 4);
    let copied = ask("./copy");
    assert_eq!(copied.len(), 3);
    for (path, member) in copied {
        let query =
            |what| user.tool("nix-store").args(["--store", &own, "-q", what, &path]).succeeds();
        assert_eq!(member["size"].to_string(), query("--size").trim());
        let references = query("--references");
        let mut references = Vec::from_iter(references.lines());
        references.sort();
        assert_eq!(member["references"], serde_json::json!(references));
    }
}

#[test]
#[ignore = "needs the reference Nix, Nix 2.8 and sshd"]
fn to_daemons_here_and_over_ssh() {
    let user = User::new();
    for release in [Release::Reference, Release::Oldest] {
        let daemon = Daemon::start(release, Clients::Trusted);
        let far = Installation::new(release, "");
        let ssh = SshHost::start(&far, &[]);
        for (nix, uri) in [(&daemon.nix, daemon.uri()), (&far, ssh.uri())] {
            assert!(nix.has(assert_only_the_missing_is_sent(&user, "./store", &uri)));
            nix.assert_sound();
        }
    }
}

#[test]
#[ignore = "needs the reference Nix"]
fn a_daemon_that_distrusts_us_takes_only_what_we_signed() {
    let user = User::new();
    let key = format!("trusted-public-keys = {}", user.make_key("ours", "secret"));
    let daemon = Daemon::with_settings(Release::Reference, Clients::Untrusted, &key);
    let script = copy(&daemon.uri(), "top");
    assert_contains(&user.script(&script).fails_with(1), "lacks a signature by a trusted key");
    let mut signing = user.script(&script);
    signing
        .env("NIX_REMOTE", "./other")
        .env("NIX_CONFIG", "substituters =\nsecret-key-files = secret");
    assert!(daemon.nix.has(signing.succeeds()));
}

#[test]
fn a_timeout_ends_the_wait_for_a_silent_daemon() {
    let user = User::new();
    let _silent = UnixListener::bind(user.home.path().join("socket")).unwrap();
    let copy = copy("unix://./socket", r#"builtins.toFile "a" "a""#);
    let script = format!("bind (try (timeout 0.3 ({copy}))) (it: io.print it.error.kind)");
    assert_eq!(user.script(&script).succeeds(), "timeout");
}
