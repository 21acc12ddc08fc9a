//! `pure-eval` and `restrict-eval` allow and refuse what they do in the reference.

use std::os::unix::fs::symlink;

use super::{Pair, both_say};
use crate::support::{Run, assert_contains};

/// A folder `seen` beside a file `secret`, with links both ways.
fn pair() -> Pair {
    let pair = Pair::new();
    pair.home.write("top/seen/default.nix", "1");
    pair.home.write("top/secret", "2");
    for (link, target) in [
        ("top/seen/inside", "default.nix"),
        ("top/seen/outside", "../secret"),
        ("top/seen/up", ".."),
        ("top/seen/detour", "../way-in"),
        ("top/way-in", "seen/default.nix"),
    ] {
        symlink(target, pair.home.path().join(link)).unwrap();
    }
    pair
}

const READERS: [&str; 7] = [
    "import",
    "scopedImport { }",
    "__readFile",
    "__hashFile \"md5\"",
    "(path: __path { inherit path; })",
    "__filterSource (_: _: true)",
    "(path: __findFile [ { inherit path; } ] \"\")",
];

#[test]
fn restricted_evaluation_sees_the_lookup_path_and_no_further() {
    let (pair, flags) = (pair(), ["--restrict-eval", "-I", "seen=top/seen"]);
    for reader in READERS {
        for path in ["secret", "seen/outside", "seen/up/secret", "seen/detour", "way-in"] {
            both_say(
                pair.evaluate(&flags, &format!("{reader} ./top/{path}")),
                "forbidden in restricted mode",
            );
        }
    }
    for (expression, expected) in [
        ("[ (import <seen>) (import ./top/seen/inside) (import ./top/seen/up/seen) ]", "[1,1,1]"),
        ("map __readDir [ ./top ./top/seen/up ]", r#"[{"seen":"directory"},{"seen":"directory"}]"#),
        ("map __pathExists [ ./top ./top/secret ./top/seen/outside ]", "[true,false,true]"),
        (r#"[ (__getEnv "HOME") (builtins ? currentSystem) ]"#, r#"["",true]"#),
        (r#"__attrNames (__readDir "${./top}")"#, r#"["seen"]"#),
    ] {
        let flags = [&flags[..], &["--read-write-mode"]].concat();
        assert_eq!(pair.evaluate(&flags, expression).unwrap().trim(), expected);
    }
}

#[test]
fn restricted_evaluation_fetches_only_what_is_allowed() {
    let pair = pair();
    let fetch = |name: &str| format!(r#"__readFile (__fetchurl "file://$HOME/top/{name}")"#);
    let allowing = |uri| ["--restrict-eval", "--read-write-mode", "--option", "allowed-uris", uri];
    assert_eq!(
        pair.evaluate(&allowing("file://$HOME/top"), &fetch("secret")).unwrap().trim(),
        r#""2""#
    );
    both_say(pair.evaluate(&allowing("file://$HOME/to"), &fetch("secret")), "forbidden");
    for fetcher in ["__fetchurl", "fetchTarball", "fetchGit", "fetchTree"] {
        let expression = format!(r#"{fetcher} "http://127.0.0.1:1/a""#);
        both_say(pair.evaluate(&allowing("https:"), &expression), "access to URI");
    }

    // The reference lets these through.
    pair.home.flake("top/flake", "", "");
    for expression in [
        &*fetch("seen/outside"),
        &fetch("seen/%2e%2e/secret"),
        r#"__getFlake "path:$HOME/top/flake""#,
        r#"__findFile [ { path = "flake:path:$HOME/top"; } ] "secret""#,
    ] {
        let flags = ["--restrict-eval", "-I", "top/seen", "--eval", "-E", expression];
        let said = pair.run(pair.home.tool("nix-instantiate"), "ours", &flags).unwrap_err();
        assert_contains(&said, "forbidden in restricted mode");
    }
}

#[test]
fn pure_evaluation_sees_only_what_is_pinned() {
    let (pair, flags) = (pair(), ["--pure-eval", "--read-write-mode", "-I", "seen=top/seen"]);
    for (expression, phrase) in [
        ("import ./top/seen", "forbidden in pure evaluation mode (use '--impure' to override)"),
        (r#""${./top/secret}""#, "forbidden in pure evaluation mode"),
        ("<seen>", "cannot look up '<seen>' in pure evaluation mode"),
        ("~/top", "pure"),
        ("builtins.currentTime", "'currentTime' missing"),
        (r#"__storePath (__toFile "a" "")"#, "not allowed in pure evaluation mode"),
        (r#"__fetchurl "file://$HOME/top/secret""#, "requires a 'sha256' argument"),
        (r#"fetchTree "path:$HOME/top""#, "will not fetch unlocked input"),
        (r#"fetchTree "flake:top""#, "unlocked"),
    ] {
        both_say(pair.evaluate(&flags, expression), phrase);
    }
    let hash = nix_exec_store::Hash::sha256("2").to_base16();
    let expression = format!(
        r#"[ (builtins ? currentSystem) (__getEnv "HOME") __nixPath (__pathExists ./top)
             (import (__toFile "a" "1")) (__isFunction (import <nix/fetchurl.nix>))
             (import (__fetchurl {{ url = "file://$HOME/top/secret"; sha256 = "{hash}"; }})) ]"#
    );
    assert_eq!(
        pair.evaluate(&flags, &expression).unwrap().trim(),
        r#"[false,"",[],false,1,true,2]"#
    );
    assert_eq!(
        pair.evaluate(&["--pure-eval", "--impure"], "import ./top/seen").unwrap().trim(),
        "1"
    );
}

#[test]
fn a_flake_sees_what_it_has_built_but_no_link_out_of_itself() {
    let pair = pair();
    let outputs = r#"nixExec = let
          make = name: text: derivation {
            inherit name text;
            system = "SYSTEM"; builder = "/bin/sh"; args = [ "-c" "echo \"$text\" >$out" ];
          };
        in builtins.mapAttrs (_: value: { args, lib }: lib.io.print value) {
          built = import (make "outer" "import ${make "inner" "''deep''"}");
          link = builtins.readFile ./link;
        };"#;
    let system = nix_exec_base::Settings::default().system();
    let folder = pair.home.flake("a", "", &outputs.replace("SYSTEM", &system));
    symlink(pair.home.path().join("top/secret"), folder.join("link")).unwrap();
    assert_eq!(pair.home.run_flake(&["./a#built"]).succeeds(), "deep");
    assert_contains(&pair.home.run_flake(&["./a#link"]).fails_with(1), "forbidden in pure");
    assert_eq!(pair.home.run_flake(&["--impure", "./a#link"]).succeeds(), "2");
}
