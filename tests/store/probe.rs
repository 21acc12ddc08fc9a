//! What a builder sees, what is shown of its log, and how its build ends, beside the reference.

use std::fs;
use std::process::Command;

use super::place::{Place, Ran, Run, in_prelude, with_folder_store};
use crate::support::answers::{agree_masked, ask, without_hashes};

const ATTRIBUTES: &str = r#"
    #include <stdio.h>
    #include <sys/xattr.h>
    int main(int count, char **file) {
        if (setxattr(file[1], "user.a", "b", 1, 0)) perror("set");
        if (getxattr(file[1], "user.a", 0, 0) < 0) perror("get");
        if (listxattr(file[1], 0, 0) < 0) perror("list");
    }
"#;

fn build_by_reference(place: &Place, expression: &str, options: &[&str]) -> Ran {
    place
        .reference(place.home.join("theirs").to_str().unwrap(), "nix-build")
        .with(&["--option", "sandbox-paths", "/bin/sh=/bin/busybox"])
        .with(&["--no-out-link", "-E", &in_prelude(expression)])
        .with(options)
        .ran()
}

/// What `look` sees of our build, which must be what it sees of the reference's.
#[track_caller]
fn build_alike(
    place: &Place,
    expression: &str,
    options: &[&str],
    look: fn(Ran) -> String,
) -> String {
    let ours = look(place.build(expression).with(options).ran());
    let theirs = ask(|| Ok(look(build_by_reference(place, expression, options))));
    agree_masked(expression, Ok(ours), theirs, without_hashes).unwrap()
}

fn compile_attributes(place: &Place) {
    let source = place.write("attributes.c", ATTRIBUTES);
    place.program("cc").with(&["-static", "-o", "attributes"]).arg(source).ok();
}

#[test]
#[ignore = "needs the reference Nix, a static BusyBox and user namespaces: it compares two sandboxes on one kernel"]
fn a_builder_sees_what_it_sees_under_nix() {
    with_folder_store(|place| {
        place.write("probe.sh", include_str!("probe.sh"));
        let tools = place.write("tools/.keep", "").with_file_name("busybox");
        Command::new("cp").arg("/bin/busybox").arg(tools).ok();
        Command::new("cp").arg("/bin/true").arg(place.home.join("impure")).ok();
        compile_attributes(place);
        let probe = r#"derivation {
            name = "probe"; system = builtins.currentSystem; PATH = ./tools;
            builder = "${./tools}/busybox"; args = [ "sh" ./probe.sh ];
            attributes = ./attributes; impure = ./impure; passAsFile = [ "text" ]; text = "";
        }"#;
        // Our shell has no programs built in.
        for name in ["cat", "env", "grep", "sort"] {
            std::os::unix::fs::symlink("busybox", place.home.join("tools").join(name)).unwrap();
        }
        let options = ["--cores", "1", "--option", "system-features", "kvm"];
        let ours = place.build(probe).with(&options).ran();
        let theirs = build_by_reference(place, probe, &options);
        assert_eq!([ours.status, theirs.status], [Some(0); 2], "{}\n{}", ours.err, theirs.err);
        let theirs = fs::read_to_string(format!("{}/theirs{}", place.home.display(), theirs.out));
        let (ours, theirs) = (place.read(&ours.out), theirs.unwrap());
        assert!(theirs.ends_with("a program of the host: status 127\n"), "{theirs}");
        for (ours_line, theirs_line) in ours.lines().zip(theirs.lines()) {
            assert_eq!(ours_line, theirs_line, "in\n{ours}");
        }
        assert_eq!(ours, theirs);
    });
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn attributes_that_get_past_the_filter_are_removed() {
    with_folder_store(|place| {
        compile_attributes(place);
        let build = place.build(r#"bare "a" {} ": > $out; ${./attributes} $out""#);
        let built = build.with(&["--option", "filter-syscalls", "false"]).ok();
        assert!(!built.err.contains("set:"), "{}", built.err);
        assert_eq!(rustix::fs::listxattr(place.real(&built.out), &mut [0_u8; 99][..]), Ok(0));
    });
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn a_log_is_shown_as_by_nix() {
    with_folder_store(|place| {
        let lines = [
            "\x1b[1;31mred\x1b[0m \x1b[2K\x1b[?25lplain\x07\x1bM",
            "\x1b]8;;file:///\x1b\\link\x1b]8;;\x1b\\ é\ttab \x1b[",
            "overwritten\rOVER",
            r#"@nix {"action":"msg","level":0,"msg":"read \u001b[1mme"}"#,
            r#"@nix {"action":"msg","level":5,"msg":"not me"}"#,
            r#"@nix { "action": "setPhase", "phase": "buildPhase" }"#,
            r#"@nix {"action":"start","id":1,"level":0,"type":101,"text":"fetching","fields":[]}"#,
            r#"@nix {"action":"unknown"}"#,
            r#"@nix {"action":"msg"}"#,
            "@nix {broken",
        ];
        place.write("log", lines.join("\n") + "\n");
        let script =
            r#"''while read -r line; do printf '%s\n' "$line"; done < ${./log}; : > $out''"#;
        for (name, options) in [("loud", &[][..]), ("quiet", &["-Q"])] {
            let expression = format!(r#"bare "{name}" {{}} {script}"#);
            let ours = build_alike(place, &expression, options, |ran| {
                let shown = ran.err.lines().skip_while(|line| !line.starts_with("building"));
                // The reasons are those of a JSON library.
                let shown = shown.filter_map(|line| line.split("builder: ").next());
                shown.collect::<Vec<_>>().join("\n")
            });
            assert!(ours.contains("\nread me\n"), "{ours}");
        }
    });
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn a_failed_build_ends_with_the_status_of_nix() {
    with_folder_store(|place| {
        let fixed = r#"{ outputHashAlgo = "md5"; outputHash = builtins.hashString "md5" ""; }"#;
        let (wrong, failing) =
            (format!(r#"(bare "w" {fixed} "echo > $out")"#), r#"(bare "f" {} "false")"#);
        for (status, expression) in [
            (100, failing),
            (100, r#"bare "a" { builder = "/absent"; } """#),
            (100, &format!(r#"[ {failing} (bare "a" {{}} "true") ]"#)),
            (102, &format!("[ {wrong} {failing} ]")),
            (1, &format!(r#"bare "a" {fixed} "false""#)),
            (1, r#"bare "a" {} "true""#),
            (1, r#"bare "a" {} "umask 0; : > $out""#),
            (1, r#"bare "a" {} "printf %2000s; : > $out""#),
            (1, r#"bare "a" { allowedReferences = []; } "echo $out > $out""#),
            (1, r#"bare "a" { outputs = ["out" "dev"]; } "echo $out > $dev; echo $dev > $out""#),
        ] {
            let options = ["-k", "--option", "max-build-log-size", "999"];
            let ended =
                build_alike(place, expression, &options, |ran| ran.status.unwrap().to_string());
            assert_eq!(ended, status.to_string(), "{expression}");
        }
    });
}
