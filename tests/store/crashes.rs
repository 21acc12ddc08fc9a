//! The store after `kill -9`, and after a full disk.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::time::Instant;

use super::place::{Place, Run, with_folder_store, with_plain_store};

const SEED: u64 = 0x2545_f491_4f6c_dd1d;

#[derive(Clone, Copy, PartialEq)]
enum Work {
    Add,
    Build,
    BuildOnHost,
    Optimise,
    Substitute,
    Repair,
    Collect,
}

const CYCLE: [Work; 7] = {
    use Work::*;
    [Add, Build, Optimise, BuildOnHost, Substitute, Repair, Collect]
};

/// A store with a rooted closure that must outlast everything, and a cache with another.
struct Scene<'a> {
    place: &'a Place,
    /// A folder in the rooted closure.
    kept: String,
    cached: String,
    cache: String,
}

impl<'a> Scene<'a> {
    fn new(place: &'a Place) -> Self {
        (0..20).for_each(|n| _ = place.write(&format!("tree/{n}"), "x".repeat(n * 100)));
        let copy = |name| {
            format!(
                r#"(sh "{name}" {{}} "cp -R ${{./tree}} $out; chmod u+w $out; echo ${{middle}} > $out/{name}")"#
            )
        };
        let kept = place.build(&copy("kept")).ok().out;
        place.nix_store(&["--realise", &kept, "--add-root", "kept"]).ok();
        let (home, dir) = (place.home.display(), place.store_folder.display());
        let cache = format!("file://{home}/cache?compression=none&trusted=true&store={dir}");
        let upload = format!(
            r#"bind (copyClosure "{cache}" (bare "cached" {{}} "echo ${{{}}} > $out")) print"#,
            copy("part")
        );
        Self { place, kept, cached: place.script(&[], &upload).ok().out, cache }
    }

    /// Each `round` has new work to do.
    fn prepare(&self, round: usize) -> Command {
        let place = self.place;
        let graph = format!(
            r#"let part = n: sh "part" {{ inherit n; outputs = [ "out" "dev" ]; }} "cp -R ${{./tree}} $out; echo $out {round} > $dev";
               in sh "whole" {{ parts = builtins.genList (n: (part n).dev) 3; }} "cat $parts > $out""#
        );
        let add = || {
            place.write("tree/0", round.to_string());
            place.nix_store(&["--add", "tree"])
        };
        match CYCLE[round % CYCLE.len()] {
            Work::Add => add(),
            Work::Build => place.build(&graph).with(&["-j2", "--auto-optimise-store"]),
            Work::BuildOnHost => {
                place.build(&graph).with(&["-j2", "--no-sandbox", "--min-free", "900T"])
            }
            Work::Optimise => {
                place.nix_store(&["--realise", &add().ok().out, "--add-root", "added"]).ok();
                place.nix_store(&["--optimise"])
            }
            Work::Substitute => {
                place.nix_store(&["--gc"]).ok();
                place.nix_store(&["--realise", &self.cached, "--substituters", &self.cache])
            }
            Work::Repair => {
                place.scribble(format!("{}/kept", self.kept), "damaged");
                place.nix_store(&["--repair-path", &self.kept])
            }
            Work::Collect => place.nix_store(&["--gc"]),
        }
    }

    /// Kills `count` runs at random moments, and has `verify` look at the store after each hundred.
    fn kill(&self, count: usize, verify: fn(&Place)) {
        let place = self.place;
        let closure = || place.nix_store(&["--query", "--requisites", "kept"]).ok().out;
        let time = |round| {
            let mut work = self.prepare(round);
            let start = Instant::now();
            work.ok();
            start.elapsed()
        };
        let (rooted, mut durations) = (closure(), Vec::from_iter((0..CYCLE.len()).map(time)));
        let (mut random, mut kills, mut round) = (SEED, 0, CYCLE.len());
        while kills < count {
            random ^= random << 13;
            random ^= random >> 7;
            random ^= random << 17;
            let (kind, mut work) = (round % CYCLE.len(), self.prepare(round));
            let mut victim = work.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
            std::thread::sleep(durations[kind].mul_f64((random % 1000) as f64 / 1000.0));
            victim.kill().unwrap();
            let status = victim.wait().unwrap();
            assert!(status.success() || status.signal() == Some(9), "round {round}: {status}");
            kills += usize::from(!status.success());
            // Even under repair it is whole: the old tree or the new one.
            assert_eq!(fs::read_dir(&self.kept).unwrap().count(), 21, "round {round}");
            if CYCLE[kind] == Work::Repair {
                work.ok();
            }
            place.verify();
            // The same work must succeed over whatever was left. Later kills aim by its duration.
            if round % 5 == 0 || kills == count {
                durations[kind] = time(round);
            }
            if !status.success() && (kills % 100 == 0 || kills == count) {
                verify(place);
                assert_eq!(closure(), rooted);
                place.nix_store(&["--verify-path", "added"]).ok();
            }
            round += 1;
        }
        ["kept", "added"]
            .into_iter()
            .for_each(|link| fs::remove_file(place.home.join(link)).unwrap());
        place.nix_store(&["--gc"]).ok();
        assert_eq!(place.contents(), [""; 0]);
    }
}

#[test]
fn the_store_survives_a_hundred_kills() {
    with_plain_store(|place| Scene::new(place).kill(100, Place::verify));
}

/// `KILLS` asks for more.
#[test]
#[ignore = "needs the reference Nix"]
fn the_reference_finds_the_store_sound_after_kills() {
    let count = std::env::var("KILLS").map_or(CYCLE.len(), |count| count.parse().unwrap());
    with_plain_store(|place| Scene::new(place).kill(count, Place::verify_by_reference));
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn the_store_survives_a_full_disk() {
    with_folder_store(|place| {
        place.write("disk/.keep", "");
        place.write("full-disk.sh", include_str!("full-disk.sh"));
        place
            .program("unshare")
            .with(&["--user", "--map-root-user", "--mount", "sh", "full-disk.sh"])
            .ok();
    });
}
