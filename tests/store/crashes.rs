//! The store after `kill -9`, and after a full disk.

use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::time::Instant;

use super::place::{Place, Run, with_folder_store, with_plain_store};

const SEED: u64 = 0x2545_f491_4f6c_dd1d;

/// Adding, building with a sandbox and without, and collecting. Each `round` has new work to do.
fn work(place: &Place, round: usize) -> Command {
    let graph = format!(
        r#"let part = n: sh "part" {{ inherit n; outputs = [ "out" "dev" ]; }} "cp -R ${{./tree}} $out; echo $out {round} > $dev";
           in sh "whole" {{ parts = builtins.genList (n: (part n).dev) 3; }} "cat $parts > $out""#
    );
    match round % 4 {
        0 => {
            place.write("tree/0", round.to_string());
            place.nix_store(&["--add", "tree"])
        }
        1 => place.build(&graph).with(&["-j2"]),
        2 => place.build(&graph).with(&["-j2", "--option", "sandbox", "false"]),
        _ => place.nix_store(&["--gc"]),
    }
}

#[test]
fn the_store_survives_a_hundred_kills() {
    with_plain_store(|place| {
        (0..20).for_each(|n| _ = place.write(&format!("tree/{n}"), "x".repeat(n * 100)));
        let time = |round| {
            let start = Instant::now();
            work(place, round).ok();
            start.elapsed()
        };
        let mut durations: Vec<_> = (0..4).map(time).collect();
        let (mut random, mut kills, mut round) = (SEED, 0, 4);
        while kills < 100 {
            random ^= random << 13;
            random ^= random >> 7;
            random ^= random << 17;
            let mut victim =
                work(place, round).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
            std::thread::sleep(durations[round % 4].mul_f64((random % 1000) as f64 / 1000.0));
            victim.kill().unwrap();
            let status = victim.wait().unwrap();
            assert!(status.success() || status.signal() == Some(9), "round {round}: {status}");
            kills += usize::from(!status.success());
            place.verify();
            // The same work must succeed over whatever was left. Later kills aim by its duration.
            if round % 5 == 0 || kills == 100 {
                durations[round % 4] = time(round);
            }
            round += 1;
        }
        place.nix_store(&["--gc"]).ok();
        assert_eq!(place.contents(), [""; 0]);
    });
}

#[test]
#[ignore = "needs user namespaces"]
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
