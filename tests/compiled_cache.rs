//! The cache of compiled files changes nothing but speed.

use std::fs;
use std::path::PathBuf;

use crate::support::{Home, Run};

fn entries(home: &Home) -> Vec<PathBuf> {
    let folder = fs::read_dir(home.path().join(".cache/nix-exec/compiled")).unwrap();
    folder.map(|entry| entry.unwrap().path()).collect()
}

/// A file that is long enough to be cached.
fn write(home: &Home, name: &str, expression: &str) {
    home.write(name, format!("# {}\n{expression}", "-".repeat(1000)));
}

#[test]
fn a_warm_damaged_stale_or_unwritable_cache_gives_the_same_results() {
    let home = Home::new();
    write(&home, "a/value.nix", "\"one ${toString ./.} ${toString __curPos.line}\"");
    let run = || {
        home.script("io.print (import ./a/value.nix)")
            .succeeds()
            .replace(home.path().to_str().unwrap(), "")
    };
    assert_eq!(run(), "one /a 2");
    let [entry] = &entries(&home)[..] else { panic!("one file was compiled") };
    let good = fs::read(entry).unwrap();
    assert_eq!(run(), "one /a 2");

    let newer = [&good[..3], &[good[3] + 1], &good[4..]].concat();
    for damaged in [&good[..good.len() / 2], &[0; 5000][..], &newer] {
        fs::write(entry, damaged).unwrap();
        assert_eq!(run(), "one /a 2");
        assert_eq!(fs::read(entry).unwrap(), good);
    }

    write(&home, "a/value.nix", "\"two\"");
    assert_eq!(run(), "two");
    fs::remove_dir_all(home.path().join(".cache")).unwrap();
    home.write(".cache", "not a folder");
    assert_eq!(run(), "two");
}

#[test]
fn a_file_that_changes_after_it_was_compiled_ahead_is_read_again() {
    let home = Home::new();
    write(&home, "value.nix", "\"old\"");
    let steps = "(io.sleep 0.1) (io.run [ \"sed\" \"-i\" \"s/old/new/\" ./value.nix ]) (_: io.print (import ./value.nix))";
    write(&home, "script.nix", &format!("{{ args, lib }}: with lib; do [ {steps} ]"));
    assert_eq!(home.nix_exec().arg("script.nix").succeeds(), "new");
}

#[test]
fn runs_that_fill_one_cache_at_once_agree() {
    let home = Home::new();
    for number in 0..40 {
        write(&home, &format!("{number}.nix"), &format!("{number} + import ./{}.nix", number + 1));
    }
    home.write("40.nix", "0");
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                assert_eq!(home.script("io.print (toString (import ./0.nix))").succeeds(), "780")
            });
        }
    });
    assert_eq!(entries(&home).len(), 40);
}
