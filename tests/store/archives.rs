//! NARs and exports that must be refused, and damage to the store itself.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use bstr::ByteSlice;

use super::place::{Run, with_folder_store, with_plain_store};

/// Ways to spoil an archive of a folder with the files `aa` and `ab`, and the complaint about each.
fn spoilt(archive: &[u8]) -> Vec<(Vec<u8>, &'static str)> {
    let rename = |from: &str, to: &str| archive.replace(format!("\0{from}\0"), format!("\0{to}\0"));
    vec![
        (rename("aa", ".."), "invalid file name"),
        (rename("ab", "a/"), "invalid file name"),
        (rename("ab", "aa"), "repeated or out of order"),
        (archive[..archive.len() - 8].to_vec(), "unexpected end"),
        (archive[..archive.len() / 2].to_vec(), "unexpected end"),
    ]
}

#[test]
fn a_bad_nar_is_refused_and_leaves_nothing() {
    with_folder_store(|place| {
        place.write("tree/aa", "1");
        place.write("tree/ab", "2");
        let archive = place.nix_store(&["--dump", "tree"]).ok().bytes;
        for (bad, complaint) in spoilt(&archive) {
            place.nix_store(&["--restore", "tmp/copy"]).fed(&bad).fails(1, complaint);
            assert_eq!(fs::read_dir(place.home.join("tmp")).unwrap().count(), 1);
        }
        place.nix_store(&["--restore", "tmp/copy"]).fed(&archive).ok();
        assert_eq!(place.nix_store(&["--dump", "tmp/copy"]).ok().bytes, archive);
    });
}

#[test]
fn a_bad_export_is_refused_and_leaves_nothing() {
    with_folder_store(|place| {
        place.write("tree/aa", "1");
        place.write("tree/ab", "2");
        let derivation = place
            .tool_on("./other", "nix-instantiate")
            .with(&["-E", r#"(import ./prelude.nix).bare "x" { src = ./tree; } """#])
            .ok()
            .out;
        let other = |args: &[&str]| place.tool_on("./other", "nix-store").with(args).ok();
        let closure = other(&["-qR", &derivation]).out;
        let export =
            other(&[&["--export"], &closure.lines().collect::<Vec<_>>()[..]].concat()).bytes;

        let mut cases = spoilt(&export);
        cases.push((other(&["--export", &derivation]).bytes, "is not valid"));
        cases.push((export.replace("Derive(", "Devise("), "error parsing derivation"));
        cases.push((b"not an export".to_vec(), "doesn't look like"));
        for (bad, complaint) in cases {
            place.nix_store(&["--import"]).fed(&bad).fails(1, complaint);
            assert_eq!(place.contents(), [""; 0]);
            assert_eq!(place.nix_store(&["--dump-db"]).ok().out, "");
        }
        assert_eq!(place.nix_store(&["--import"]).fed(&export).ok().out, closure);
    });
}

#[test]
fn damage_is_found_and_repaired() {
    with_plain_store(|place| {
        let middle = place.build("middle").ok().out;
        let leaf = place.read(&middle).trim().to_owned();
        fs::set_permissions(&leaf, fs::Permissions::from_mode(0o644)).unwrap();
        fs::write(&leaf, "scribble").unwrap();
        place.nix_store(&["--verify"]).ok();
        place.nix_store(&["--verify", "--check-contents"]).fails(1, "was modified!");
        place.nix_store(&["--verify-path", &middle, &leaf]).fails(1, "was modified!");
        place.nix_store(&["--export", &leaf]).fails(1, "has changed");
        place.nix_store(&["--repair-path", &leaf]).ok();
        assert_eq!(place.read(&leaf), "leaf\n");

        fs::remove_file(&leaf).unwrap();
        place.nix_store(&["--verify"]).fails(1, "still has valid referrers");
        place.nix_store(&["--verify", "--repair", "--option", "sandbox", "false"]).ok();
        fs::remove_file(&middle).unwrap();
        assert!(place.nix_store(&["--verify"]).ok().err.contains("removing from database"));
        place.verify();
        assert_eq!(place.contents(), ["leaf", "leaf.drv", "middle.drv"]);
    });
}

#[test]
fn a_newer_schema_is_refused_and_left_alone() {
    with_folder_store(|place| {
        place.nix_store(&["--init"]).ok();
        let version = place.write("root/nix/var/nix/db/schema", "11");
        place.nix_store(&["--add", "prelude.nix"]).fails(1, "its schema is version 11");
        assert_eq!(fs::read(version).unwrap(), b"11");
        assert_eq!(place.contents(), [""; 0]);
    });
}
