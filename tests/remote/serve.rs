//! `nix-store --serve`: the reference uses our store through `ssh://`.

use std::io::Write;
use std::os::unix::fs::symlink;
use std::process::Stdio;

use nix_exec_store::wire::{WireRead, WireWrite};

use super::{User, in_scope, run};
use crate::support::daemon::{Installation, Release};
use crate::support::sshd::{SSH_OPTIONS, SshHost};
use crate::support::{NIX_EXEC, Run, assert_contains, text};

#[test]
#[ignore = "needs the reference Nix, sshd and user namespaces"]
fn the_reference_copies_queries_and_builds_through_us() {
    let user = User::new();
    // On this machine `nix-store` is us.
    let host = Installation::new(Release::Reference, "extra-platforms = riscv64-linux");
    symlink(NIX_EXEC, host.folder.path().join("nix-store")).unwrap();
    let ssh = SshHost::start(&host, &[("PATH", host.folder.path().to_str().unwrap())]);
    let uri = format!("ssh://127.0.0.1?ssh-key={}", ssh.key().display());
    let reference = |store, tool| {
        let mut command = user.reference(store, tool);
        command.env("NIX_SSHOPTS", format!("{SSH_OPTIONS} -p {}", ssh.listener.port));
        command
    };

    let top = user.reference_build("top");
    reference("theirs", "nix").args(["copy", "--to", &uri, &top]).succeeds();
    let closure = reference("theirs", "nix-store").args(["-qR", &top]).succeeds();
    assert_eq!(
        reference("theirs", "nix-store").args(["--store", &uri, "-qR", &top]).succeeds(),
        closure
    );
    reference("new", "nix").args(["copy", "--no-check-sigs", "--from", &uri, &top]).succeeds();
    let records =
        |store| reference(store, "nix-store").arg("--dump-db").args(closure.lines()).succeeds();
    assert_eq!(records("new"), records("theirs"));

    // As a remote builder we are sent a derivation that is not in our store.
    let build = |expression: &str| {
        let mut command = reference("theirs", "nix-build");
        command.args([
            "--builders",
            &format!("{uri} riscv64-linux"),
            "--no-out-link",
            "-E",
            &in_scope(expression),
        ]);
        command
    };
    let (built, said) = run(&mut build(r#"foreign "far" {} "echo working; echo ${top} > $out""#));
    assert_contains(&said, "working");
    assert_eq!(user.read(&format!("theirs{built}")).trim(), top);
    let failure = build(r#"foreign "bad" {} "exit 3""#).output().unwrap();
    assert_contains(&text(&failure.stderr), "failed with exit code 3");

    host.assert_sound();
}

/// Nix's own commands never get this far over `ssh://`, but its library does.
#[test]
fn a_stored_derivation_is_built_on_request() -> nix_exec_store::Result<()> {
    let user = User::new();
    let store = format!("local?store={0}/plain&state={0}/state", user.home.path().display());
    let both = in_scope(r#"[ leaf (make "bad" {} "exit 3") ]"#);
    let derivations =
        user.tool("nix-instantiate").args(["--store", &store, "-E", &both]).succeeds();
    let mut requests = Vec::new();
    [0x390c_9deb, 0x207].into_iter().try_for_each(|greeting| requests.write_u64(greeting))?;
    for derivation in derivations.lines() {
        requests.write_u64(6)?;
        requests.write_strings([derivation])?;
        (0..6).try_for_each(|_no_limit| requests.write_u64(0))?;
    }
    let mut server = user.tool("nix-store");
    server.args(["--store", &store, "--serve", "--write"]).stdout(Stdio::piped());
    let mut server = server.stdin(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    server.stdin.as_mut().unwrap().write_all(&requests)?;
    let answers = server.stdout.as_mut().unwrap();
    let numbers = [(); 4].map(|()| answers.read_u64().unwrap());
    assert_eq!(numbers[1..], [0x207, 0, 100]);
    assert_contains(&answers.read_string(1000)?, "exit code 3");
    assert!(server.wait()?.success());
    Ok(())
}
