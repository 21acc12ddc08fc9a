//! `builtin:buildenv` and `builtin:unpack-channel`, beside the reference.

use std::process::Command;

use super::place::{Place, Run, in_prelude, with_folder_store};
use crate::support::answers::{agree_masked, ask, without_hashes};

fn builtin(builder: &str, attrs: &str) -> String {
    format!(
        r#"derivation {{ name = "it"; system = "builtin"; builder = "builtin:{builder}"; {attrs} }}"#
    )
}

/// Both must build `expression` to the same path and contents.
fn assert_agree(place: &Place, expression: &str) {
    let built = |mut build: Command, mut query: Command| {
        let path = build.ok().out;
        Ok(format!("{path} {}", query.args(["--query", "--hash", &path]).ok().out))
    };
    let theirs = ask(|| {
        let build = ["--no-out-link", "-E", &in_prelude(expression)];
        let tool = |name| place.reference("./theirs", name);
        built(tool("nix-build").with(&build), tool("nix-store"))
    });
    // The path may depend on the bytes that this machine's tar writes. The NAR's hash is kept.
    let ours = built(place.build(expression), place.nix_store(&[]));
    agree_masked(expression, ours, theirs, without_hashes).unwrap();
}

#[test]
#[cfg_attr(
    not(all(has = "user namespaces", target_arch = "x86_64")),
    ignore = "needs user namespaces on x86-64"
)]
fn packages_are_linked_into_a_profile() {
    with_folder_store(|place| {
        let profile = |listed: &str| {
            let packages = r#"with rec {
                package = name: script: sh name {} "mkdir -p $out/bin $out/share/${name}; cd $out; : > bin/${name}; : > bin/tool; ${script}";
                a = package "a" "mkdir nix-support; echo ${c} > nix-support/propagated-user-env-packages; : > .hidden; : > log";
                b = package "b" "ln -s nowhere dangling; ln -s ${c}/share lib; ln -s bin sbin";
                c = package "c" "mkdir lib; : > lib/c";
                d = package "d" "";
            };"#;
            let attrs = format!(r#"manifest = builtins.toFile "m" ""; derivations = "{listed}";"#);
            format!("{packages} {}", builtin("buildenv", &attrs))
        };
        assert_agree(place, &profile("true 5 1 ${a} true 4 2 ${b} ${leaf} false 1 1 ${d}"));
        place.build(&profile("true 5 2 ${a} ${b}")).fails(100, "There is a conflict");
        place.build(&profile("true 5 2 ${a}")).fails(100, "is not a list");
        place.build(&profile("true 5 1 /usr")).fails(100, "does not exist");
    });
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn a_channel_is_unpacked_under_its_name() {
    with_folder_store(|place| {
        place.write("top/sub/default.nix", "1");
        place.program("tar").with(&["czf", "one.tgz", "top"]).ok();
        place.program("tar").with(&["cf", "two.tar", "top", "prelude.nix"]).ok();
        let channel = |name, src| {
            builtin("unpack-channel", &format!(r#"channelName = "{name}"; src = ./{src};"#))
        };
        assert_agree(place, &channel("stable", "one.tgz"));
        place.build(&channel("stable", "two.tar")).fails(100, "more than one file");
        place.build(&channel("../up", "one.tgz")).fails(100, "separators");
    });
}
