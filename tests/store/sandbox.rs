//! What a builder can and cannot reach, and what happens where namespaces are forbidden.

use std::ffi::{OsStr, OsString};
use std::net::TcpListener;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use super::place::{Place, Run, with_embedded_store, with_folder_store};

/// Whether `attempt`, a bash command, succeeds in a builder with `attrs`.
fn builder_can(place: &Place, attrs: &str, options: &[&str], attempt: &str) -> bool {
    let script = r#"if bash -c \"$attempt\" >&2; then echo yes; else echo no; fi > $out"#;
    let expression = format!(r#"sh "probe" {{ attempt = ''{attempt}''; {attrs} }} "{script}""#);
    place.read(&place.build(&expression).with(options).ok().out) == "yes\n"
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn a_builder_reads_only_what_it_declares() {
    with_folder_store(|place| {
        let secret = place.write("private/secret", "x").display().to_string();
        let stranger = place.nix_store(&["--add", &secret]).ok().out;
        let can = |options: &[&str], attempt: &str| builder_can(place, "", options, attempt);
        assert!(can(&[], "cat $(cat ${middle})"));
        for path in
            [&secret, &stranger, &place.real(&stranger).display().to_string(), "/etc/shadow"]
        {
            assert!(!can(&[], &format!("test -e {path}")), "{path}");
        }
        assert!(!can(&[], &format!("test -e /proc/{}", std::process::id())));
        assert!(can(
            &["--option", "sandbox-paths", &format!("/given={secret} /absent? {stranger}")],
            &format!("cat /given {stranger}")
        ));

        let dependency =
            format!(r#"__buildSystemDeps = toString (systemFolders ++ [ "{secret}" ]);"#);
        let allow = ["--option", "extra-allowed-system-deps", &secret];
        assert!(builder_can(place, &dependency, &allow, &format!("cat {secret}")));
        assert!(!builder_can(place, &dependency, &allow, &format!("echo more >> {secret}")));

        // Without system dependencies there is a shell and nothing else.
        assert_eq!(
            place.read(&place.build(r#"bare "a" {} "echo /bin/* /usr/bin/* > $out""#).ok().out),
            "/bin/sh /usr/bin/*\n"
        );
    });
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn sandbox_paths_need_not_be_utf8() {
    with_folder_store(|place| {
        let plain = place.write("plain", "latin");
        let file = plain.with_file_name(OsStr::from_bytes(b"caf\xe9"));
        std::fs::rename(plain, &file).unwrap();
        let mut build = place.build(r#"sh "a" {} "cat /given > $out""#);
        let mut config = OsString::from("substituters =\nextra-sandbox-paths = /given=");
        config.push(file);
        assert_eq!(place.read(&build.env("NIX_CONFIG", config).ok().out), "latin");
    });
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn a_link_does_not_widen_the_allowed_system_dependencies() {
    with_folder_store(|place| {
        let allowed = place.write("allowed/.keep", "").with_file_name("");
        std::os::unix::fs::symlink(place.write("secret", "x"), allowed.join("link")).unwrap();
        let expression = r#"bare "a" { __buildSystemDeps = toString ./allowed/link; } ": > $out""#;
        let allow = ["--option", "allowed-system-deps", allowed.to_str().unwrap()];
        place.build(expression).with(&allow).fails(100, "outside 'allowed-system-deps'");
    });
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn a_builder_cannot_change_an_input() {
    with_folder_store(|place| {
        place.write("folder/file", "x");
        for attempt in [
            "chmod u+w ${leaf}",
            "echo more >> ${leaf}",
            "rm -f ${leaf}",
            "ln ${leaf} /build/alias",
            "chmod u+w ${./folder} && touch ${./folder}/new",
            "mv ${./folder} /nix/store/elsewhere",
            "test -w /usr",
            "test -w /proc/sys/kernel/core_pattern",
        ] {
            assert!(!builder_can(place, "", &[], attempt), "{attempt}");
        }
        assert!(builder_can(
            place,
            "",
            &[],
            "touch /build/a /tmp/a /dev/shm/a /nix/store/litter; echo > /dev/null > /dev/stderr"
        ));
        place.verify();
        assert!(!place.contents().contains(&"litter".to_owned()));
    });
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn only_fixed_outputs_and_those_who_ask_share_the_network() {
    with_folder_store(|place| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let connect =
            format!("exec 3<>/dev/tcp/127.0.0.1/{}", listener.local_addr().unwrap().port());
        // Loopback is up, so the answer is a refusal and not "unreachable".
        assert!(builder_can(place, "", &[], &format!("({connect}) 2>&1 | grep -q refused")));
        listener.set_nonblocking(true).unwrap();
        assert!(listener.accept().is_err());

        let fixed = r#"outputHashAlgo = "md5"; outputHash = builtins.hashString "md5" "yes\n";"#;
        for attrs in ["__network = 1;", fixed] {
            assert!(builder_can(place, attrs, &[], &connect));
            assert!(listener.accept().is_ok());
        }
    });
}

/// `command`, in a user namespace that may not have others below it.
fn without_namespaces(place: &Place, command: &Command) -> Command {
    let forbid = r#"echo 0 > /proc/sys/user/max_user_namespaces && exec "$@""#;
    let mut outer =
        place.program("unshare").with(&["--user", "--map-root-user", "sh", "-c", forbid, "sh"]);
    outer.arg(command.get_program()).args(command.get_args());
    outer
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn where_namespaces_are_forbidden_embedded_falls_back_and_says_so_once() {
    with_embedded_store(|place| {
        let script = |word| {
            let program = format!(
                r#"(import <nix-exec/host>).writeShellScript "{word}" "echo {word} $0; cat ${{leaf}}""#
            );
            without_namespaces(place, &place.script(&[], &format!("run [ ({program}) ]"))).ok()
        };
        let (first, second) = (script("first"), script("second"));
        assert!(
            first.out.starts_with(&format!(
                "first {}/.local/share/nix-exec/plain/",
                place.home.display()
            )),
            "{}",
            first.out
        );
        assert!(second.out.ends_with("-second\nleaf"), "{}", second.out);
        assert_eq!([first, second].map(|ran| ran.err.matches("forbids").count()), [1, 0]);

        let in_folder = place.tool_on("./root", "nix-build").with(&["prelude.nix", "-A", "leaf"]);
        without_namespaces(place, &in_folder).fails(1, "try '--store embedded'");
    });
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn a_partly_covered_proc_costs_neither_building_nor_running() {
    with_embedded_store(|place| {
        let covered = |options: &[&str]| {
            let program = r#"(import <nix-exec/host>).writeShellScript "a" "echo $0; cat ${leaf}""#;
            let script = place.script(options, &format!("run [ ({program}) ]"));
            let cover = r#"mount --bind /dev/null /proc/version && exec unshare -c "$@""#;
            let mut outer = place.program("unshare").with(&["-rm", "sh", "-c", cover, "sh"]);
            outer.arg(script.get_program()).args(script.get_args());
            outer
        };
        covered(&["--option", "sandbox-fallback", "false"]).fails(1, "its own /proc");
        let ran = covered(&[]).ok();
        assert!(ran.out.starts_with("/nix/store/") && ran.out.ends_with("\nleaf"), "{}", ran.out);
        assert_eq!(ran.err.matches("builders see the host's").count(), 1, "{}", ran.err);
    });
}
