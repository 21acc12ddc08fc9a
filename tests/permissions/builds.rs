//! A build gets no more of the host than the script has.

use super::{assert_refused, forcing, home, restricted};
use crate::support::{Run, assert_contains};

const SYSTEM: &str =
    "read=/bin,/etc/alternatives,/etc/ld.so.cache,/lib,/lib32,/lib64,/libx32,/sbin,/usr";

fn derivation(attrs: &str) -> String {
    format!(
        r#"(derivation ({{ name = "a"; system = builtins.currentSystem; builder = "none"; }} // {{ {attrs} }}))"#
    )
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn what_any_unbuilt_input_asks_of_the_host_must_be_granted() {
    let home = home();
    let fixed = r#"outputHashAlgo = "sha256"; outputHash = builtins.hashString "sha256" "secret";"#;
    let fetchurl =
        format!(r#"{fixed} builder = "builtin:fetchurl"; url = "file://${{toString home}}"#);
    std::os::unix::fs::symlink("../closed/file", home.path().join("open/link")).unwrap();
    for (attrs, flag) in [
        (fixed, "net "),
        ("__network = true;", "net"),
        ("__network = true; __structuredAttrs = true;", "net"),
        (&format!(r#"{fixed} impureEnvVars = [ "HOME" ];"#), "env=HOME"),
        (r#"__buildSystemDeps = toString (home + "/closed");"#, "read=~/closed"),
        (&format!(r#"{fetchurl}/closed/file";"#), "read=~/closed/file"),
        (&format!(r#"{fetchurl}/open/link";"#), "read=~/closed/file"),
        // The script could point it elsewhere while other things are built.
        (r#"__buildSystemDeps = toString (home + "/open/file");"#, "read "),
    ] {
        let outer = derivation(&format!("input = {};", derivation(attrs)));
        for io in [
            format!("io.build {outer}"),
            format!("io.build {outer}.drvPath"),
            format!("io.readFile {outer}"),
            forcing(&format!("import {outer}")),
        ] {
            assert_refused(&home, &["build", "read=open", "write=open"], &io, flag);
        }
    }
}

#[test]
#[cfg_attr(
    not(all(has = "user namespaces", has = "Landlock")),
    ignore = "needs user namespaces and Landlock"
)]
fn a_granted_build_is_run_and_its_program_sees_the_store() {
    let home = home();
    let io = r#"io.run [ ((import <nix-exec/host>).writeShellScript "a" "echo built; cat closed/file") ]"#;
    assert_refused(&home, &["build", "run"], io, "read=/");
    for store in ["--store embedded", "--store ./diverted"] {
        let output = restricted(&home, &[store, "build", "run", SYSTEM], io).output().unwrap();
        assert_contains(&crate::support::text(&output.stderr), "Permission denied");
        assert_eq!(output.stdout, b"built\n");
    }
}

#[test]
fn a_build_without_a_sandbox_needs_everything() {
    let home = home();
    let store = format!(
        "--store local?store={0}/store&state={0}/state --no-sandbox",
        home.path().display()
    );
    let everything = "read --allow write --allow run --allow net --allow env";
    assert_refused(&home, &[&store, "build"], &format!("io.build {}", derivation("")), everything);
}

#[test]
#[cfg_attr(not(has = "Landlock"), ignore = "needs Landlock")]
fn another_store_is_written_only_where_that_is_granted() {
    let home = home();
    let io = r#"io.copyClosure "file://${toString home}/open" (builtins.toFile "a" "")"#;
    let grants = ["build", "read=open", "write=open"];
    std::os::unix::fs::symlink("../closed", home.path().join("open/nar")).unwrap();
    assert_refused(&home, &grants, io, "write=~/closed");
    std::fs::remove_file(home.path().join("open/nar")).unwrap();
    restricted(&home, &grants, io).succeeds();
    for store in ["file://${toString home}/new/cache", "${toString home}/new/root"] {
        let io = format!(r#"io.copyClosure "{store}" (builtins.toFile "a" "")"#);
        assert_refused(&home, &["build", "read", "write=new/cache,new/root"], &io, "write=~/new ");
        restricted(&home, &["build", "read=new", "write=new"], &io).succeeds();
        nix_exec_store::fs::remove_tree(&home.path().join("new")).unwrap();
    }
}

#[test]
#[cfg_attr(
    not(all(has = "user namespaces", has = "Landlock")),
    ignore = "needs user namespaces and Landlock"
)]
fn a_signed_program_from_a_cache_needs_only_build_and_its_name() {
    let home = home();
    // Building it would need the network.
    let package = derivation(
        r#"__network = true; builder = "/bin/sh"; PATH = "/usr/bin:/bin";
        args = [ "-c" "mkdir -p $out/bin; printf '#!/bin/sh\necho hello' >$out/bin/greet; chmod +x $out/bin/greet" ];"#,
    );
    let io = format!(r#"io.run [ "${{{package}}}/bin/greet" ]"#);
    home.tool("nix-store")
        .args(["--generate-binary-cache-key", "cache-1", "key", "key.pub"])
        .succeeds();
    let key = std::fs::read_to_string(home.path().join("key.pub")).unwrap();
    let cache = format!("file://{}/cache", home.path().display());
    let publish = format!(r#"io.copyClosure "{cache}?secret-key=key" ({package})"#);
    let settings = "substituters =\nbuild-users-group =\nsandbox-paths = /bin /lib? /lib64? /usr";
    home.script(&publish).env("NIX_REMOTE", "./builder").env("NIX_CONFIG", settings).succeeds();

    let trusting = format!("--option substituters {cache} --option trusted-public-keys {key}");
    let grants = [&trusting, "build", "run=greet"];
    assert_refused(&home, &grants[1..], &io, "net");
    assert_refused(&home, &grants[..2], &io, "run=greet");
    assert_eq!(restricted(&home, &grants, &io).succeeds(), "hello\n");
    // The same path counts for nothing without the key, and nor does one that was built here.
    assert_refused(&home, &grants[1..], &io, "run=/nix/store/");
    assert_refused(
        &home,
        &[&trusting, "--store ./builder", "build", "run=greet"],
        &io,
        "run=/nix/store/",
    );
    let renamed = format!(
        r#"do [ (io.symlink "${{{package}}}/bin/greet" "open/other") (io.run [ "open/other" ]) ]"#
    );
    assert_refused(
        &home,
        &[&trusting, "build", "run=other", "write=open"],
        &renamed,
        "run=/nix/store/",
    );
}

#[test]
fn a_builtin_builder_that_would_see_the_host_needs_to_read_all_of_it() {
    let home = home();
    let store = format!(
        "--store local?store={0}/store&state={0}/state --no-sandbox",
        home.path().display()
    );
    let unpacking =
        derivation(r#"builder = "builtin:unpack-channel"; src = "/a.tar"; channelName = "c";"#);
    assert_refused(&home, &[&store, "build", "net"], &format!("io.build {unpacking}"), "read ");
}
