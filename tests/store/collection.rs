//! What the collector keeps.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use super::place::{Place, Run, with_plain_store};

#[test]
fn a_link_keeps_its_closure_until_it_goes() {
    with_plain_store(|place| {
        let derivation = place.instantiate("middle").ok().out;
        let link = place.nix_store(&["--realise", &derivation, "--add-root", "kept"]).ok().out;
        let leaf = fs::read_to_string(&link).unwrap().trim().to_owned();
        let loose = place.nix_store(&["--add", "prelude.nix"]).ok().out;
        place.write("store/stray/file", "");

        assert_eq!(place.nix_store(&["--gc", "--print-dead"]).ok().out, loose);
        assert!(
            place.nix_store(&["-q", "--roots", &leaf]).ok().out.starts_with(&format!("{link} -> "))
        );
        place.nix_store(&["--delete", &loose, &leaf]).fails(1, "still alive");
        assert!(place.nix_store(&["--gc"]).ok().out.starts_with("2 store paths deleted"));
        assert_eq!(place.contents(), ["leaf", "leaf.drv", "middle", "middle.drv"]);

        fs::remove_file(link).unwrap();
        place.nix_store(&["--delete", &leaf]).fails(1, "still alive");
        assert!(
            place
                .nix_store(&["--gc", "--max-freed", "1"])
                .ok()
                .out
                .starts_with("1 store paths deleted")
        );
        place.nix_store(&["--gc"]).ok();
        assert_eq!(place.contents(), [""; 0]);
    });
}

#[test]
fn any_process_keeps_what_it_has_open_or_in_its_environment() {
    with_plain_store(|place| {
        let add =
            |name| place.nix_store(&["--add", place.write(name, name).to_str().unwrap()]).ok().out;
        let [open, named, _loose] = ["open", "named", "loose"].map(add);
        let mut holder = place.program("cat");
        holder
            .env("NEEDS", format!("x:{named}/bin"))
            .stdin(Stdio::piped())
            .stdout(fs::File::open(open).unwrap());
        let mut running = holder.spawn().unwrap();
        drop(holder);
        place.nix_store(&["--gc"]).ok();
        assert_eq!(place.contents(), ["named", "open"]);
        running.wait().unwrap();
    });
}

#[test]
pub fn a_running_script_keeps_what_it_built() {
    with_plain_store(|place| {
        let body = r#"do [ { path = build middle; } (println "built") readLine ({ path }: run [ "sh" "-c" "cat $(cat ${path})" ]) ]"#;
        let mut script = place
            .script(&["--quiet"], body)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut said = BufReader::new(script.stdout.take().unwrap()).lines().map(Result::unwrap);
        assert_eq!(said.next().unwrap(), "built");
        place.nix_store(&["--gc"]).ok();
        assert!(script.wait().unwrap().success());
        assert_eq!(said.next().unwrap(), "leaf");
        place.nix_store(&["--gc"]).ok();
        assert_eq!(place.contents(), [""; 0]);
    });
}

#[test]
fn the_program_that_a_script_becomes_keeps_its_arguments() {
    with_plain_store(|place| {
        let body = format!(
            r#"exec [ "sh" "-c" "./nix-exec --as nix-store --store '{}' --gc >&2; cat $0" leaf ]"#,
            place.store
        );
        assert_eq!(place.script(&[], &body).ok().out, "leaf");
    });
}

#[test]
fn builds_succeed_while_the_collector_runs_again_and_again() {
    with_plain_store(|place| {
        let chain = r#"builtins.foldl' (last: n: sh "link" { inherit n; } "cat ${last} ${./prelude.nix} > $out") leaf (builtins.genList toString 8)"#;
        std::thread::scope(|scope| {
            let builder = scope.spawn(|| {
                ["true", "false", "true"]
                    .map(|sandbox| place.build(chain).with(&["--option", "sandbox", sandbox]).ok())
            });
            while !builder.is_finished() {
                place.nix_store(&["--gc"]).ok();
            }
        });
        place.verify();
    });
}

#[test]
fn a_root_outlives_the_folders_that_it_was_named_through() {
    with_plain_store(|place| {
        let scratch = place.write("scratch/.keep", "").with_file_name("");
        place.write("real/.keep", "");
        std::os::unix::fs::symlink("../real", scratch.join("alias")).unwrap();
        let add =
            |name| place.nix_store(&["--add", place.write(name, name).to_str().unwrap()]).ok().out;
        for (name, link) in [("a", "../up"), ("b", "alias/in"), ("c", "alias/new/../more/in")] {
            place.nix_store(&["-r", &add(name), "--add-root", link]).current_dir(&scratch).ok();
        }
        let relative = add("d").replace(place.home.to_str().unwrap(), "../..");
        std::os::unix::fs::symlink(relative, place.home.join("state/gcroots/by-hand")).unwrap();
        let loose = add("loose");
        std::os::unix::fs::symlink("../store", scratch.join("store")).unwrap();
        place.nix_store(&["-r", &loose, "--add-root", "scratch/store/x"]).fails(1, "forbidden");

        fs::remove_dir_all(scratch).unwrap();
        place.nix_store(&["--gc"]).ok();
        assert_eq!(place.contents(), ["a", "b", "c", "d"]);
    });
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn what_cannot_be_removed_does_not_stop_the_rest() {
    with_plain_store(|place| {
        place.build("middle").ok();
        let [before, _, after] =
            ["a", "busy/file", "z"].map(|name| place.write(&format!("store/stray/{name}"), ""));
        let collect = place.nix_store(&["--gc"]);
        let pin = r#"mount -t tmpfs none store/stray/busy && exec "$@""#;
        let mut pinned = place.program("unshare").with(&["-rm", "sh", "-c", pin, "sh"]);
        pinned.arg(collect.get_program()).args(collect.get_args()).fails(1, "stray/busy'");
        assert_eq!(place.contents(), ["stray"]);
        assert!(!before.exists() && !after.exists());
    });
}

/// The collector is held up in mid-run by a reader of its messages who does not read.
fn while_the_collector_is_stuck(place: &Place, mut collector: Command, work: impl Fn()) {
    (0..600).for_each(|n| _ = place.write(&format!("store/{n}{}", "-".repeat(200)), ""));
    let mut collector = collector.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let mut said = BufReader::new(collector.stderr.take().unwrap()).lines().map(Result::unwrap);
    said.find(|line| line.starts_with("deleting '")).unwrap();
    work();
    assert!(collector.try_wait().unwrap().is_none());
    said.for_each(drop);
    assert!(collector.wait().unwrap().success());
}

#[test]
fn a_build_goes_on_while_the_collector_runs_and_keeps_what_it_needs() {
    with_plain_store(|place| {
        let middle = place.build("middle").ok().out;
        place.build(r#"bare "loose" {} ": > $out""#).ok();
        while_the_collector_is_stuck(place, place.nix_store(&["--gc"]), || {
            place.nix_store(&["--realise", &middle]).ok();
            place.build(r#"bare "new" {} ": > $out""#).ok();
        });
        assert_eq!(place.contents(), ["leaf", "middle", "new", "new.drv"]);
        place.verify();
    });
}

#[test]
#[ignore = "needs the reference Nix"]
fn the_references_collector_and_ours_hear_each_others_clients() {
    with_plain_store(|place| {
        let reference = |args: &[&str]| place.reference(&place.store, "nix-store").with(args);
        let add = ["--add", "prelude.nix"];
        place.nix_store(&add).ok();
        while_the_collector_is_stuck(place, place.nix_store(&["--gc"]), || {
            _ = reference(&add).ok()
        });
        assert_eq!(place.contents(), ["prelude.nix"]);
        place.hand_over("");
        while_the_collector_is_stuck(place, reference(&["--gc"]), || {
            place.nix_store(&["--add", place.write("new", "").to_str().unwrap()]).ok();
        });
        assert_eq!(place.contents(), ["new"]);
    });
}

#[test]
fn a_short_disk_is_collected_but_for_what_is_in_use() {
    with_plain_store(|place| {
        place.nix_store(&["--add", "prelude.nix"]).ok();
        place.build("leaf").with(&["--min-free", "1"]).ok();
        place.build("middle").with(&["--min-free", "900T", "--max-free", "1"]).ok();
        assert!(place.contents().contains(&"prelude.nix".to_owned()));

        let chain = r#"bare "top" {} "echo ${bare "next" {} "echo ${leaf} > $out"} > $out""#;
        let short = ["--min-free", "900T", "--min-free-check-interval", "0"];
        assert!(place.build(chain).with(&short).ok().err.contains("running auto-GC"));
        assert_eq!(place.contents(), ["leaf", "leaf.drv", "next", "next.drv", "top", "top.drv"]);
        place.verify();
    });
}
