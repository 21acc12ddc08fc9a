//! The tests of this folder that apply to a daemon, through real ones, and what only a daemon needs.

use std::io::Write;
use std::process::{Command, Stdio};

use super::place::{
    DAEMON, Place, Run, eventually, in_prelude, long_nap, nappers, with_folder_store,
};
use super::{builds, collection, eval_store, parity, scripts};
use crate::support::daemon::{Clients, Daemon, Release};
use crate::support::sshd::SshHost;

const SYSTEM_FOLDERS: &str = "/bin? /lib? /lib64? /usr? /etc/alternatives?";

/// How a daemon is reached.
#[derive(Clone, Copy, Debug)]
pub enum Way {
    /// By a user whom it does not trust: an ordinary one, if we are root.
    Socket(Release),
    Ssh(Release),
}

impl Way {
    pub fn release(self) -> Release {
        let (Self::Socket(release) | Self::Ssh(release)) = self;
        release
    }
}

/// The programs that stand in for a test's store.
pub struct Stand {
    _ssh: Option<SshHost>,
    _daemon: Daemon,
}

impl Stand {
    pub fn new(way: Way, place: &mut Place) -> Self {
        // A daemon knows no `__buildSystemDeps`, so every builder is shown the system's folders.
        let settings = format!(
            "sandbox-paths = {SYSTEM_FOLDERS}\nextra-experimental-features = dynamic-derivations"
        );
        let without_attribute = |text: &str| text.replace("__buildSystemDeps", "systemDeps");
        place.write("prelude.nix", without_attribute(include_str!("prelude.nix")));
        let host =
            place.write("host.nix", without_attribute(include_str!("../../share/nix/host.nix")));
        place.write("nix.conf", format!("nix-path = nix-exec/host={}", host.display()));

        let daemon = Daemon::with_settings(way.release(), Clients::Untrusted, &settings);
        let ssh = matches!(way, Way::Ssh(_)).then(|| SshHost::start(&daemon.nix, &[]));
        place.store = ssh.as_ref().map_or(daemon.uri(), SshHost::uri);
        place.store_folder = daemon.nix.root().join("nix/store");
        Self { _ssh: ssh, _daemon: daemon }
    }
}

/// Makes a module whose tests run the given ones through a daemon.
macro_rules! through {
    ($module:ident, $way:expr; $($($from:ident)?::$test:ident),* $(,)?) => {
        mod $module {$(
            #[test]
            #[ignore = "needs the reference Nix, Nix 2.8, sshd, a static BusyBox and user namespaces"]
            fn $test() {
                use super::*;
                DAEMON.set(Some($way));
                super::$($from::)?$test();
                DAEMON.set(None);
            }
        )*}
    };
}

macro_rules! through_socket {
    ($module:ident, $release:expr) => {
        through! { $module, Way::Socket($release);
            builds::a_wrong_hash_shows_both_and_the_right_one_needs_no_rebuild,
            builds::an_unchanged_floating_output_cuts_the_rebuild_off,
            builds::eight_processes_build_a_derivation_once,
            builds::nix_build_makes_links_that_are_roots,
            collection::a_running_script_keeps_what_it_built,
            eval_store::derivations_stay_in_the_store_of_the_evaluation,
            ::the_store_is_looked_after_from_here,
            scripts::a_derivation_can_be_shown_changed_and_added,
            scripts::build_takes_derivations_deriving_paths_and_lists,
            scripts::effects_read_and_run_store_paths,
            scripts::evaluation_builds_what_it_imports_or_reads,
            ::every_kind_of_derivation_is_built,
            ::failures_logs_and_our_own_attributes,
            ::fibers_share_a_build_and_cancelling_ends_it,
            ::fetched_files_are_added,
            ::many_files_are_added,
            ::auto_finds_the_socket_and_options_reach_the_daemon,
        }
    };
}

through_socket!(reference, Release::Reference);
through_socket!(oldest, Release::Oldest);
through! { ssh, Way::Ssh(Release::Reference);
    collection::a_running_script_keeps_what_it_built,
    scripts::effects_read_and_run_store_paths,
    scripts::evaluation_builds_what_it_imports_or_reads,
    ::failures_logs_and_our_own_attributes,
    ::fibers_share_a_build_and_cancelling_ends_it,
    ::fetched_files_are_added,
    ::many_files_are_added,
}

fn every_kind_of_derivation_is_built() {
    with_folder_store(|place| {
        let (way, args) = (DAEMON.get().unwrap(), parity::kinds(place));
        let is_old = matches!(way.release(), Release::Oldest);
        // Nix 2.8 has no text outputs, cannot discard references, and names the file of structured
        // attributes by where it lies outside the sandbox.
        if is_old {
            place.write("all.nix", include_str!("kinds.nix"));
            let some =
                r#"removeAttrs (import ./all.nix given) [ "text" "discarded" "structured" ]"#;
            place.write("kinds.nix", format!("{{ source, download }}@given: {some}"));
        }
        let build = |mut tool: Command| tool.args(&args).arg("--no-out-link").ok();
        let outputs = build(place.tool_on(&place.store, "nix-build")).out;
        let again = build(place.daemons_own(way, "nix-build"));
        assert!(outputs.lines().count() >= 27 && !again.err.contains("building"), "{}", again.err);
        assert_eq!(outputs, again.out);

        // Our runner agrees with today's Nix, which gives some floating outputs other paths than 2.8.
        if !is_old {
            let own = place.tool_on("./own", "nix-build");
            assert_eq!(
                build(own.with(&["--option", "sandbox-paths", SYSTEM_FOLDERS])).out,
                outputs
            );
            let records = |store| place.tool_on(store, "nix-store").arg("--dump-db").ok().out;
            assert_eq!(records(&place.store), records("./own"));
        }
    });
}

fn failures_logs_and_our_own_attributes() {
    with_folder_store(|place| {
        let failing = r#"bare "bad" {} "echo why; exit 3""#;
        let said = place
            .script(&[], &format!("build ({failing})"))
            .fails(100, "failed with exit code 3")
            .err;
        assert!(said.contains("> why") && !said.contains(['\x1b']), "{said}");
        let chatty = r#"bare "chatty" {} "echo relayed; : > $out""#;
        assert!(place.build(chatty).ok().err.lines().any(|line| line == "relayed"));
        for attribute in [r#"__buildSystemDeps = "/usr";"#, "__network = true;"] {
            let user = format!(
                r#"bare "user" {{}} "echo ${{bare "ours" {{ {attribute} }} ": > $out"}} > $out""#
            );
            place.build(&user).fails(1, "try '--store embedded'");
        }
    });
}

fn fibers_share_a_build_and_cancelling_ends_it() {
    with_folder_store(|place| {
        let slow = r#"sh "slow" {} "sleep 0.3; echo ${middle} > $out""#;
        let said = place
            .script(&[], &format!("parallel 4 (builtins.genList (_: build ({slow})) 4)"))
            .ok()
            .err;
        assert_eq!(said.matches("building '").count(), 3, "{said}");

        let nap = long_nap(place);
        let race = format!(
            r#"parallel 2 [ (build (sh "endless" {{}} "sleep {nap}")) (bind readLine fail) ]"#
        );
        let mut script = place.script(
            &["--quiet"],
            &format!("do [ (try ({race})) readLine (bind (readFile leaf) print) ]"),
        );
        let mut script = script.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        eventually("the builder started", || nappers(&nap) == 1);
        writeln!(script.stdin.as_mut().unwrap(), "stop").unwrap();
        eventually("the daemon ended the builder", || nappers(&nap) == 0);
        assert_eq!(script.wait_with_output().unwrap().stdout, b"leaf\n");
    });
}

fn fetched_files_are_added() {
    with_folder_store(|place| {
        place.write("tree/default.nix", "readFile: readFile ./word");
        place.write("tree/word", "word");
        place.program("tar").with(&["-czf", "tree.tar.gz", "tree"]).ok();
        let body = r#"with builtins; println (toString [
            (import (fetchTarball "file://${toString ./tree.tar.gz}") builtins.readFile)
            (builtins.readFile (fetchurl "file://${toString ./tree/word}"))
            (builtins.readFile (path { path = ./tree/word; recursive = false; name = "flat"; }))
        ])"#;
        assert_eq!(place.script(&[], body).ok().out, "word word word");
    });
}

fn many_files_are_added() {
    with_folder_store(|place| {
        place.write("large", vec![7; 2 << 20]);
        let chain = r#"builtins.foldl' (last: n: builtins.toFile "link" "${last}") "${./large}" (builtins.genList (n: n) 300)"#;
        let last = place.script(&[], &format!("println ({chain})")).ok().out;
        assert_eq!(place.nix_store(&["-qR", &last]).ok().out.lines().count(), 301);
    });
}

fn auto_finds_the_socket_and_options_reach_the_daemon() {
    with_folder_store(|place| {
        let socket = place.store.trim_start_matches("unix://").split('?').next().unwrap();
        let graph = in_prelude(r#"[ (bare "bad" {} "exit 1") middle ]"#);
        let mut build =
            place.tool_on("auto", "nix-build").with(&["--no-out-link", "-k", "-E", &graph]);
        build.env("NIX_DAEMON_SOCKET_PATH", socket).fails(100, "bad.drv");
        assert!(place.contents().contains(&"middle".to_owned()));
        place
            .build(r#"sh "slow" {} "sleep 600""#)
            .with(&["--timeout", "1"])
            .fails(101, "timed out");
    });
}

fn the_store_is_looked_after_from_here() {
    with_folder_store(|place| {
        let nix_store = |args: &[&str]| place.tool_on(&place.store, "nix-store").with(args);
        let unsteady = r#"sh "unsteady" {} "date +%N > $out""#;
        let (middle, loose) = (place.build("middle").ok().out, place.build(unsteady).ok().out);
        place.build("middle").with(&["--check"]).ok();
        place.build(unsteady).with(&["--check"]).fails(104, "may not be deterministic");

        let link = nix_store(&["--realise", &middle, "--add-root", "kept"]).ok().out;
        let root = format!("{link} -> {middle}");
        assert!(nix_store(&["--query", "--roots", &middle]).ok().out.contains(&root));
        assert!(nix_store(&["--gc", "--print-live"]).ok().out.contains(&middle));
        // The daemon drops a client's roots a moment after that has ended.
        eventually("it is dead", || nix_store(&["--gc", "--print-dead"]).ok().out.contains(&loose));
        nix_store(&["--delete", &middle]).fails(1, "still alive");
        assert!(nix_store(&["--delete", &loose]).ok().out.starts_with("1 store paths"));
        nix_store(&["--optimise"]).ok();
        nix_store(&["--verify", "--check-contents"]).ok();
        place.scribble(place.real(&middle), "bad");
        nix_store(&["--verify", "--check-contents"]).fails(1, "was modified");
        nix_store(&["--verify", "--repair"]).fails(1, "not privileged");
    });
}
