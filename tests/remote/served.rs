//! `ssh://`: we use the reference's store through its `nix-store --serve`.

use std::fs::{self, File};
use std::time::{Duration, SystemTime};

use super::{User, run};
use crate::support::daemon::{Installation, Release};
use crate::support::sshd::SshHost;
use crate::support::{Run, assert_contains};

fn host(release: Release) -> (SshHost, Installation, String) {
    let nix = Installation::new(release, "extra-platforms = riscv64-linux");
    nix.assert_sound();
    let ssh = SshHost::start(&nix, &[]);
    let uri = ssh.uri().replace("ssh-ng:", "ssh:");
    (ssh, nix, uri)
}

#[test]
#[ignore = "needs the reference Nix, Nix 2.8 and sshd"]
fn it_is_a_store_and_a_substituter() {
    for release in [Release::Reference, Release::Oldest] {
        let (user, (_ssh, nix, uri)) = (User::new(), host(release));
        let (top, _) = run(user.build("top").args(["--store", &uri]));
        assert!(nix.has(&top));
        let query = ["--query", "--requisites", &top];
        let theirs = nix.command("nix-store").args(query).succeeds();
        assert_eq!(user.tool("nix-store").args(["--store", &uri]).args(query).succeeds(), theirs);
        let failure =
            user.build(r#"make "bad" {} "exit 3""#).args(["--store", &uri]).output().unwrap();
        assert_contains(&String::from_utf8_lossy(&failure.stderr), "exit code 3");

        let trusted = format!("{uri}&trusted=true");
        user.tool("nix-store").args(["--realise", &top, "--substituters", &trusted]).succeeds();
        assert_eq!(user.outputs(), ["leaf", "middle", "note", "top"]);
        nix.assert_sound();
    }
}

#[test]
#[ignore = "needs the reference Nix, sshd, a static BusyBox and user namespaces"]
fn it_is_a_builder_that_keeps_to_our_limits() {
    let (user, (_ssh, nix, uri)) = (User::new(), host(Release::Reference));
    let build = |script: &str| {
        let mut command = user.build(&format!(r#"foreign "there" {{}} "{script}""#));
        command.args(["--builders", &format!("{uri} riscv64-linux")]);
        command
    };
    let (there, _) = run(&mut build("echo working; echo ${top} > $out"));
    assert!(nix.has(&there));
    assert_contains(&user.tool("nix-store").args(["--read-log", &there]).succeeds(), "working\n");
    assert_contains(&build("sleep 60").args(["--timeout", "1"]).fails_with(101), "timed out");
    user.assert_sound();
}

#[test]
#[ignore = "needs the reference Nix and sshd"]
fn a_mirror_forgets_what_has_long_been_unused() {
    let (user, (_ssh, _nix, uri)) = (User::new(), host(Release::Reference));
    let read = |name: &str| {
        let mut script = user.script(&format!(
            r#"bind (io.readFile (make "{name}" {{}} "echo {name} > $out")) io.print"#
        ));
        assert_eq!(script.env("NIX_REMOTE", &uri).succeeds().trim(), name);
    };
    ["stale", "fresh"].into_iter().for_each(read);
    let list =
        |folder| Vec::from_iter(fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()));
    let mirror = list(user.home.path().join(".cache/nix-exec/mirrors")).remove(0);
    let is = |name: &'static str| {
        move |path: &std::path::PathBuf| path.to_str().unwrap().ends_with(name)
    };
    let mark =
        list(mirror.join("nix/var/nix/gcroots/used")).into_iter().find(is("-stale")).unwrap();
    for file in [mark, mirror.join("pruned-v1")] {
        let long_ago = SystemTime::now() - Duration::from_secs(15 * 24 * 60 * 60);
        File::open(file).unwrap().set_modified(long_ago).unwrap();
    }
    read("new");
    let held = list(mirror.join("nix/store"));
    assert_eq!(
        ["-stale", "-fresh", "-new"].map(|name| held.iter().any(is(name))),
        [false, true, true]
    );
}
