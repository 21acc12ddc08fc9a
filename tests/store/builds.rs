//! The runner, with a sandbox where the machine allows one, and without.

use std::fs;
use std::net::TcpListener;
use std::process::Stdio;

use super::place::{
    FEATURES, Place, Run, eventually, in_prelude, long_nap, nappers, with_plain_store,
};

const NO_SANDBOX: [&str; 3] = ["--option", "sandbox", "false"];

pub fn builds_in(said: &str) -> usize {
    said.lines().filter(|line| line.starts_with("building '")).count()
}

/// Runs `test` with the options for each way of building.
pub fn both_ways(test: impl Fn(&Place, &[&str])) {
    with_plain_store(|place| test(place, &[]));
    with_plain_store(|place| test(place, &NO_SANDBOX));
}

#[test]
pub fn nix_build_makes_links_that_are_roots() {
    with_plain_store(|place| {
        let set = r#"{ n ? "1" }: { a = middle; b = bare "b" { outputs = [ "dev" "out" ]; } "echo ${n} > $dev; : > $out"; }"#;
        place.write("default.nix", in_prelude(set));
        let nix_build = |args: &[&str]| place.tool_on(&place.store, "nix-build").with(args);
        let link = |name| fs::read_link(place.home.join(name)).unwrap().display().to_string();
        assert!(nix_build(&["--dry-run"]).ok().err.contains("these 3 derivations will be built"));
        assert_eq!(nix_build(&[]).ok().out, [link("result"), link("result-2-dev")].join("\n"));
        assert_eq!(
            nix_build(&["-A", "b", "--argstr", "n", "2", "-o", "two"]).ok().out,
            link("two-dev")
        );
        assert_eq!(place.read(&link("two-dev")), "2\n");

        let derivation = place.nix_store(&["-qd", "result"]).ok().out;
        assert_eq!(nix_build(&[&derivation, "--no-out-link"]).ok().out, link("result"));
        nix_build(&["-A", "a", "-o", "default.nix"]).fails(1, "already exists");
        place.nix_store(&["--gc", "--option", "keep-derivations", "false"]).ok();
        assert_eq!(place.contents(), ["b-dev", "b-dev", "leaf", "middle"]);
    });
}

#[test]
fn a_failure_ends_with_its_log_and_leaves_nothing() {
    both_ways(|place, way| {
        let failing = r#"sh "bad" {} "mkdir $out; seq 100; printf unended; exit 3""#;
        let said = place
            .build(failing)
            .with(way)
            .with(&["--option", "log-lines", "3"])
            .fails(100, "failed with exit code 3")
            .err;
        assert!(said.ends_with("> 99\n> 100\n> unended"), "{said}");
        assert_eq!(place.contents(), ["bad.drv"]);
        assert_eq!(fs::read_dir(place.home.join("tmp")).unwrap().count(), 1);
        let log = place.nix_store(&["--read-log", &place.instantiate(failing).ok().out]).ok().out;
        assert_eq!(log.lines().count(), 101);
    });
}

#[test]
fn each_way_to_fail_is_named() {
    both_ways(|place, way| {
        for (expression, status, complaint) in [
            (
                r#"bare "a" { outputs = [ "out" "dev" ]; } ": > $out""#,
                1,
                "failed to produce output path for output 'dev'",
            ),
            (r#"bare "a" { builder = "/no/such"; } """#, 100, "executing '/no/such': No such file"),
            (
                r#"bare "a" { system = "mips-plan9"; } """#,
                1,
                "a 'mips-plan9' with features {} is required",
            ),
            (
                r#"bare "a" { requiredSystemFeatures = [ "magic" ]; } """#,
                1,
                "with features {magic} is required",
            ),
            (r#"sh "a" {} "mkfifo $out""#, 1, "unsupported type"),
            (
                r#"bare "a" { outputs = [ "out" "dev" ]; } "echo $out > $dev; echo $dev > $out""#,
                1,
                "cycle detected",
            ),
            (r#"fixed "a" "flat" "md5" "" "mkdir $out""#, 1, "non-executable regular file"),
            (
                r#"fixed "a" "recursive" "sha256" "" "echo ${leaf} > $out""#,
                1,
                "must not reference store paths",
            ),
            (
                r#"bare "a" { allowedReferences = []; } "echo ${leaf} > $out""#,
                1,
                "not allowed to refer",
            ),
            (
                r#"bare "a" { allowedRequisites = [ middle ]; } "echo ${middle} > $out""#,
                1,
                "not allowed to refer",
            ),
            (
                r#"bare "a" { disallowedReferences = [ leaf ]; } "echo ${leaf} > $out""#,
                1,
                "not allowed to refer",
            ),
            (
                r#"bare "a" { disallowedRequisites = [ leaf ]; } "echo ${middle} > $out""#,
                1,
                "not allowed to refer",
            ),
            (
                r#"bare "a" { __structuredAttrs = true; outputChecks.out.maxSize = 9; } ": > ${placeholder "out"}""#,
                1,
                "too large",
            ),
            (
                r#"bare "a" { __buildSystemDeps = "/usr/no-such"; } ": > $out""#,
                100,
                "'/usr/no-such' is missing",
            ),
            (
                r#"bare "a" { __buildSystemDeps = "/usr/../etc"; } ": > $out""#,
                100,
                "outside 'allowed-system-deps'",
            ),
            (r#"floating "a" {} ": > $out""#, 1, "'ca-derivations' is disabled"),
        ] {
            place.build(expression).with(way).fails(status, complaint);
        }
        assert!(
            place
                .contents()
                .iter()
                .all(|name| name.ends_with(".drv") || name == "leaf" || name == "middle")
        );
    });
}

#[test]
pub fn a_wrong_hash_shows_both_and_the_right_one_needs_no_rebuild() {
    with_plain_store(|place| {
        let fixed =
            |hash| place.build(&format!(r#"fixed "a" "flat" "md5" "{hash}" "printf abc > $out""#));
        let (wanted, got) = ("md5-1B2M2Y8AsgTpgAmY7PhCfg==", "md5-kAFQmDzST7DWlj99KOF/cg==");
        let said = fixed(wanted).fails(102, "hash mismatch").err;
        assert!(
            said.contains(&format!("specified: {wanted}"))
                && said.contains(&format!("got:    {got}")),
            "{said}"
        );
        assert_eq!(builds_in(&fixed(got).ok().err), 0);
    });
}

#[test]
fn the_builtin_fetcher_checks_fails_and_gives_up() {
    with_plain_store(|place| {
        let fetch = |url: &str, more: &str| {
            place.build(&format!(r#"import <nix/fetchurl.nix> {{ url = "{url}"; {more} }}"#))
        };
        let url = format!("file://{}", place.write("tool", "#!/bin/sh\necho ran").display());
        let said = fetch(&url, "executable = true;").fails(102, "hash mismatch").err;
        let right = format!(r#"executable = true; hash = "{}";"#, said.rsplit(' ').next().unwrap());
        assert_eq!(place.program(fetch(&url, &right).ok().out).ok().out, "ran");

        fetch(&format!("{url}-gone"), "").fails(1, "unable to download");
        let silent = TcpListener::bind("127.0.0.1:0").unwrap();
        fetch(&format!("http://{}/a", silent.local_addr().unwrap()), "")
            .with(&["--timeout", "1"])
            .fails(101, "timed out");
    });
}

#[test]
fn the_log_of_a_resolved_derivation_is_found_by_the_original() {
    with_plain_store(|place| {
        let expression = r#"floating "a" {} "echo said; echo ${leaf} > $out""#;
        place.build(expression).with(&FEATURES).ok();
        let original = place.instantiate(expression).with(&FEATURES).ok().out;
        assert_eq!(place.nix_store(&["--read-log", &original]).ok().out, "said");
    });
}

#[test]
fn keep_going_and_keep_failed() {
    with_plain_store(|place| {
        let graph = r#"let bad = bare "bad" {} "echo clue > trace; exit 1"; in [ bad (bare "after" {} "echo ${bad} > $out") middle ]"#;
        place.build(graph).fails(100, "bad.drv");
        assert!(!place.contents().contains(&"middle".to_owned()));
        let said = place.build(graph).with(&["-k", "-K"]).fails(100, "bad.drv").err;
        assert_eq!(
            place.contents(),
            ["after.drv", "bad.drv", "leaf", "leaf.drv", "middle", "middle.drv"]
        );
        let kept =
            said.split("keeping build directory '").nth(1).unwrap().split('\'').next().unwrap();
        assert_eq!(fs::read(format!("{kept}/trace")).unwrap(), b"clue\n");
    });
}

#[test]
fn jobs_run_side_by_side_up_to_the_limit() {
    with_plain_store(|place| {
        place.write("meeting/.keep", "");
        // Each waits until two have come, and then counts how many are there at once.
        let jobs = r#"builtins.genList (n: sh "job" { inherit n; dir = toString ./meeting; } ''
            : > $dir/came$n; : > $dir/here$n
            until [ "$(ls $dir | grep -c came)" -ge 2 ]; do sleep 0.01; done
            echo $NIX_BUILD_CORES $(ls $dir | grep -c here) > $out; sleep 0.05; rm $dir/here$n
        '') 5"#;
        let outputs = place
            .build(jobs)
            .with(&NO_SANDBOX)
            .with(&["-j2", "--cores", "7", "--timeout", "60"])
            .ok()
            .out;
        assert_eq!(outputs.lines().map(|path| place.read(path)).max().unwrap(), "7 2\n");
    });
}

#[test]
fn nothing_outlives_a_builder() {
    both_ways(|place, way| {
        let nap = long_nap(place);
        let spawner = |rest| {
            let script = format!(
                "setsid sh -c ': > up; exec sleep {nap}' & until [ -e up ]; do sleep 0.01; done; {rest}"
            );
            place.build(&format!(r#"sh "spawner" {{}} "{script}""#)).with(way)
        };
        spawner(": > $out").ok();
        assert_eq!(nappers(&nap), 0);
        spawner("exec >&- 2>&-; wait")
            .with(&["--timeout", "1"])
            .fails(101, "timed out after 1 seconds");
        assert_eq!(nappers(&nap), 0);
        for signal in ["-TERM", "-KILL"] {
            let mut runner = spawner("wait").stderr(Stdio::null()).spawn().unwrap();
            eventually("the builder started", || nappers(&nap) == 1);
            place.program("/bin/sh").with(&["-c", &format!("kill {signal} {}", runner.id())]).ok();
            assert_eq!(runner.wait().unwrap().code(), None);
            eventually("the builder ended", || nappers(&nap) == 0);
        }
    });
}

#[test]
fn one_lost_output_is_rebuilt_beside_its_sibling() {
    both_ways(|place, way| {
        let pair = r#"(bare "pair" { outputs = [ "out" "dev" ]; } "echo $out > $out; echo $out $dev > $dev").dev"#;
        let dev = place.build(pair).with(way).ok().out;
        let before = place.read(&dev);
        place.nix_store(&["--delete", &dev]).ok();
        assert_eq!(builds_in(&place.build(pair).with(way).ok().err), 1);
        assert_eq!(place.read(&dev), before);
        assert_eq!(place.contents(), ["pair", "pair-dev", "pair.drv"]);
        place.verify();
    });
}

#[test]
pub fn an_unchanged_floating_output_cuts_the_rebuild_off() {
    both_ways(|place, way| {
        let chain = |comment| {
            let base = format!(r#"floating "base" {{}} "echo $out > $out # {comment}""#);
            let expression = format!(
                r#"sh "top" {{}} "cat ${{floating "next" {{}} "cat ${{{base}}} > $out"}} > $out""#
            );
            place.build(&expression).with(way).with(&FEATURES).ok()
        };
        let (first, second, third) = (chain("one"), chain("two"), chain("two"));
        assert_eq!([&first, &second, &third].map(|ran| builds_in(&ran.err)), [3, 1, 0]);
        assert_eq!(first.out, second.out);
        let base = place.read(&first.out);
        assert_eq!(place.read(base.trim()), base);
    });
}

#[test]
fn a_derivation_that_is_an_output_can_be_built() {
    with_plain_store(|place| {
        let maker = r#"floating "leaf.drv" { outputHashMode = "text"; } "cp ${builtins.unsafeDiscardOutputDependency leaf.drvPath} $out""#;
        let user = format!(
            r#"sh "user" {{}} "cat ${{builtins.outputOf ({maker}).outPath "out"}} > $out""#
        );
        assert_eq!(place.read(&place.build(&user).with(&FEATURES).ok().out), "leaf\n");
        let maker = place.instantiate(maker).with(&FEATURES).ok().out;
        for steps in ["^out^out", "!out!out"] {
            let target = format!("{maker}{steps}");
            assert_eq!(
                place.read(&place.nix_store(&["-r", &target]).with(&FEATURES).ok().out),
                "leaf\n"
            );
            place.nix_store(&["-r", &target]).fails(1, "'dynamic-derivations' is disabled");
        }
    });
}

#[test]
fn zbs_environment_never_overrides_the_derivation() {
    with_plain_store(|place| {
        let script = r#"bare "env" { TMPDIR = "mine"; } "echo $HOME $TMPDIR $ZB_BUILD_CORES $ZB_STORE > $out; [ $ZB_BUILD_TOP = $TMP ]""#;
        let out =
            place.build(script).with(&["--option", "builder-env", "zb", "--cores", "5"]).ok().out;
        assert_eq!(
            place.read(&out),
            format!("/home-not-set mine 5 {}\n", place.store_folder.display())
        );
    });
}

#[test]
pub fn eight_processes_build_a_derivation_once() {
    both_ways(|place, way| {
        let slow = r#"sh "slow" {} "sleep 0.3; echo ${middle} > $out""#;
        let runs: Vec<_> = std::thread::scope(|scope| {
            [(); 8]
                .map(|()| scope.spawn(|| place.build(slow).with(way).ok()))
                .map(|thread| thread.join().unwrap())
                .into()
        });
        assert!(runs.iter().all(|run| run.out == runs[0].out));
        assert_eq!(runs.iter().map(|run| builds_in(&run.err)).sum::<usize>(), 3);
        place.verify();
    });
}

#[test]
fn closing_its_output_ends_a_builder() {
    with_plain_store(|place| {
        let nap = long_nap(place);
        let quiet = format!(r#"sh "quiet" {{}} ": > $out; exec >/dev/null 2>&1; sleep {nap}""#);
        let start = |way: &[&str]| place.build(&quiet).with(way).fails(100, "but went on");
        std::thread::scope(|scope| {
            scope.spawn(|| place.build(&quiet.replace("quiet", "other")).fails(100, "but went on"));
            start(&NO_SANDBOX);
        });
        assert_eq!((nappers(&nap), place.contents().len()), (0, 2));
    });
}

#[test]
#[ignore = "needs the reference Nix"]
fn logs_are_compressed_as_the_reference_reads_them() {
    with_plain_store(|place| {
        for (flag, extension) in
            [("--compress-build-log", "bz2"), ("--no-compress-build-log", "drv")]
        {
            let talker = format!(r#"bare "talker" {{}} "echo {flag} >&2; : > $out""#);
            let derivation =
                place.nix_store(&["-qd", &place.build(&talker).with(&[flag]).ok().out]).ok().out;
            let shard = place
                .home
                .join("state/log/drvs")
                .join(&derivation.rsplit('/').next().unwrap()[..2]);
            let mut logs = fs::read_dir(shard).unwrap().map(|entry| entry.unwrap().path());
            assert!(logs.any(|log| log.extension().unwrap() == extension));
            assert_eq!(place.nix_store(&["-l", &derivation]).ok().out, flag);
            let store = format!("{}&log={}/state/log", place.store, place.home.display());
            assert_eq!(
                place.reference(&store, "nix-store").args(["-l", &derivation]).ok().out,
                flag
            );
            place.hand_over("");
        }
    });
}

const IMPURE: [&str; 2] = ["--extra-experimental-features", "impure-derivations ca-derivations"];

/// `clock` is impure, and `copy` reads it twice.
const CLOCKS: &str = r#"let
    clock = sh "clock" { __impure = true; outputs = [ "out" "dev" ]; } "date +%N > $out; cat $out > $dev";
    copy = attrs: sh "copy" attrs "cmp ${clock} ${clock.dev}; printf $word > $out"; in"#;

#[test]
fn an_impure_derivation_is_built_once_for_each_request() {
    with_plain_store(|place| {
        let build = |it: &str| place.build(&format!("{CLOCKS} {it}")).with(&IMPURE);
        assert_ne!(build("clock").ok().out, build("clock").ok().out);
        let impure = r#"copy { __impure = true; word = "a"; }"#;
        assert_eq!([(); 2].map(|()| builds_in(&build(impure).ok().err)), [2, 2]);
        let fixed = r#"copy { word = "b"; outputHashAlgo = "md5"; outputHash = builtins.hashString "md5" "b"; }"#;
        assert_eq!([(); 2].map(|()| builds_in(&build(fixed).ok().err)), [2, 0]);
        build(r#"copy { word = "c"; }"#).fails(1, "depends on impure derivation");
        place.build(&format!("{CLOCKS} clock")).fails(1, "'impure-derivations' is disabled");

        let url = place.write("news", "today").display().to_string();
        let fetch =
            format!(r#"import <nix/fetchurl.nix> {{ url = "file://{url}"; impure = true; }}"#);
        assert_eq!(place.read(&build(&fetch).ok().out), "today");
    });
}

#[test]
#[ignore = "needs the reference Nix"]
fn impure_derivations_and_their_users_have_the_references_paths() {
    with_plain_store(|place| {
        let all = format!(
            r#"{CLOCKS} [ clock (copy {{ __impure = true; __structuredAttrs = true; maxSize = 1; }}) (copy {{ }})
                (copy {{ __impure = true; outputHashAlgo = "md5"; outputHash = builtins.hashString "md5" ""; }}) ]"#
        );
        let ours = place.instantiate(&all).with(&IMPURE).ok();
        let mut reference = place.reference(&place.store, "nix-instantiate");
        let theirs = reference.args(IMPURE).args(["-E", &in_prelude(&all)]).ok();
        assert_eq!(ours.out, theirs.out);
        let warning =
            |said: &str| said.lines().find(|it| it.contains("maxSize")).unwrap().to_owned();
        assert_eq!(warning(&ours.err), warning(&theirs.err));
    });
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn supplementary_groups_are_dropped_where_they_may_be() {
    with_plain_store(|place| {
        let groups = r#"sh "groups" {} "id -G > $out""#;
        let within = |wrapper: &[&str], options: &[&str]| {
            let build = place.build(groups).with(options);
            let mut outer = place.program(wrapper[0]).with(&wrapper[1..]);
            outer.arg(build.get_program()).args(build.get_args());
            outer
        };
        let required = ["--require-drop-supplementary-groups"];
        within(&["unshare", "-r"], &required).fails(1, "setgroups failed");
        let mut build = match place.program("id").with(&["-u"]).ok().out.as_str() {
            "0" => within(&["setpriv", "--groups", "7,8"], &required),
            _ => return drop(place.build(groups).ok()),
        };
        assert_eq!(place.read(&build.ok().out), "100\n");
    });
}
