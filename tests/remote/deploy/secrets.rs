//! Secrets, and where they must not be seen.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use bstr::ByteSlice;

use super::site::{Host, KILL_THE_WATCHER, describe, files, json, release};
use super::{User, deploy};
use crate::support::{assert_contains, checkout, path_with};

#[test]
fn a_secret_reaches_its_file_and_nothing_else() {
    let user = User::new();
    let host = Host::folder(&user, "web");
    let secret = b"hunter2-hunter2\0\xff'\n\n";
    user.home.write("key", secret);
    // Only root may give a file away.
    let us = fs::metadata(user.home.path()).unwrap();
    let (uid, gid) = if us.uid() == 0 { (12, 34) } else { (us.uid(), us.gid()) };
    let secrets = format!(
        r#"secrets."/run/a b" = {{ file = ./key; owner = {uid}; group = {gid}; mode = "0440"; }};
           secrets."/run/$b".command = [ "cat" ./key ];"#
    );
    describe(&user, "one", &[("web", &host, &secrets)]);
    // Every program that could be handed it notes its words and its variables.
    for name in ["sh", "base64", "setsid", "timeout", "env", "stat", "chmod"] {
        let spy = format!(
            "#!/bin/sh\n{{ echo \"$@\"; export; }} >>\"$HOME/spied\"\nexec /usr/bin/{name} \"$@\""
        );
        let spy = user.home.write(format!("spies/{name}"), spy);
        fs::set_permissions(spy, PermissionsExt::from_mode(0o755)).unwrap();
    }
    for command in ["deploy", "plan"] {
        let mut traced = user.home.nix_exec();
        traced.arg("--trace-io").arg(checkout("examples/deploy")).arg(command);
        let output =
            traced.env("PATH", path_with(&[&user.home.path().join("spies")])).output().unwrap();
        assert!(output.status.success(), "{}", output.stderr.as_bstr());
        assert!(output.stderr.contains_str("io: capture"));
        user.home.write(command, [output.stdout, output.stderr].concat());
    }
    assert_contains(&user.read("spied"), "watch");
    assert_contains(&user.read("plan"), "web: up to date");

    let placed = ["run/$b", "run/a b"].map(|name| host.root.join(name));
    let has_it = |file: &_| {
        let contents = fs::read(file).unwrap();
        contents.contains_str("hunter2") || contents.contains_str("aHVudGVyMi1odW50")
    };
    let mut holders = Vec::from_iter(files(user.home.path()).into_iter().filter(has_it));
    holders.sort();
    assert_eq!(holders, [&[user.home.path().join("key")][..], &placed].concat());
    assert!(placed.iter().all(|file| fs::read(file).unwrap() == secret));
    let [plain, owned] = placed.map(|file| fs::metadata(file).unwrap());
    assert_eq!((plain.mode() & 0o7777, owned.mode() & 0o7777), (0o400, 0o440));
    assert_eq!((owned.uid(), owned.gid()), (uid, gid));
}

#[test]
fn secrets_are_renewed_and_undone_with_their_switch() {
    let user = User::new();
    let host = Host::folder(&user, "web");
    let one = r#"secrets."/keys/a".file = ./key;"#;
    user.home.write("key", "first");
    release(&user, "one", &host, one, 0);
    user.home.write("key", "second");
    assert_eq!(json(&user, &["plan"], 0)["web"]["secrets"][0], "/keys/a");
    assert_eq!(deploy(&user, &["deploy"], 0), ["web: now at generation 1"]);
    assert_eq!(deploy(&user, &["deploy"], 0), ["web: up to date"]);

    user.home.write("key", "third");
    host.write("hook-two", "cat keys/a keys/b >seen");
    host.write("broken-two", "");
    release(&user, "two", &host, &format!(r#"{one} secrets."/keys/b".file = ./key;"#), 1);
    assert_eq!(host.read("seen"), "thirdthird");
    for (more, complaint) in [
        (r#"secrets."/keys/b".command = [ "false" ];"#, "'false' exited with status 1"),
        (r#"secrets."/keys/b".file = ./missing;"#, "missing"),
        (r#"secrets."/keys/b".file = builtins.toFile "b" "";"#, "in the store"),
        (r#"secrets."/keys/b" = { file = ./key; owner = "no one"; };"#, "no one"),
        (r#"secrets."/keys/b" = { file = ./key; mode = 400; };"#, "needs a 'mode'"),
    ] {
        describe(&user, "three", &[("web", &host, &format!("{one} {more}"))]);
        assert_contains(&deploy(&user, &["deploy"], 1).concat(), complaint);
    }
    assert_eq!(files(&host.root.join("keys")), [host.root.join("keys/a")]);
    assert_eq!((host.version(), host.read("keys/a")), ("one".into(), "second".into()));
}

#[test]
fn the_next_switch_puts_back_the_secrets_of_an_unfinished_one() {
    let user = User::new();
    let host = Host::folder(&user, "web");
    let secret = r#"secrets."/keys/a".file = ./key;"#;
    user.home.write("key", "first");
    release(&user, "one", &host, secret, 0);
    user.home.write("key", "second");
    host.write("hook-two", KILL_THE_WATCHER);
    assert_contains(&release(&user, "two", &host, secret, 1), "watcher has died");
    drop(host.at_rest());
    assert_eq!(host.read("keys/a"), "second");
    assert_eq!(deploy(&user, &["rollback"], 0), ["web: now at generation 1"]);
    assert_eq!(host.read("keys/a"), "first");

    // Here they were put back already, by a rollback that then failed.
    host.write("broken-one", "");
    host.write("broken-three", "");
    assert_contains(&release(&user, "three", &host, secret, 1), "rolling back failed too");
    host.remove("broken-one");
    assert_eq!(deploy(&user, &["rollback"], 0), ["web: now at generation 1"]);
    assert_eq!(files(&host.root.join("keys")), [host.root.join("keys/a")]);
    assert_eq!(host.read("keys/a"), "first");
}
