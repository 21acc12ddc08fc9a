//! Checking builds, repairing, optimising and registering.

use std::fs;
use std::os::unix::fs::MetadataExt;

use super::builds::{both_ways, builds_in};
use super::place::{FEATURES, Run, with_plain_store};

#[test]
fn a_check_finds_what_differs_and_changes_nothing() {
    both_ways(|place, way| {
        let check = |expression| place.build(expression).with(way).with(&["--check"]);
        let steady = r#"bare "steady" { outputs = [ "out" "dev" ]; } "echo $out $dev ${leaf} > $out; : > $dev""#;
        let unsteady = r#"sh "unsteady" {} "date +%N > $out""#;
        check(unsteady).fails(1, "not valid, so checking is not possible");
        let [first, varying] = [steady, unsteady].map(|it| place.build(it).with(way).ok().out);
        let before = place.read(&varying);
        assert_eq!(check(steady).ok().out, first);
        check(unsteady).fails(104, "may not be deterministic");
        check(unsteady).with(&["-K"]).fails(104, ".check'");
        assert_ne!(place.read(&format!("{varying}.check")), before);
        assert_eq!(place.read(&varying), before);
        place.verify();
    });
}

#[test]
fn a_floating_output_that_comes_out_at_another_path_fails_its_check() {
    with_plain_store(|place| {
        let build =
            |script| place.build(&format!(r#"floating "a" {{}} "{script}""#)).with(&FEATURES);
        let (steady, unsteady) = ("echo $out ${leaf} > $out", "date +%N > $out");
        assert_eq!(build(steady).ok().out, build(steady).with(&["--check"]).ok().out);
        let first = build(unsteady).ok().out;
        build(unsteady).with(&["--check"]).fails(104, "may not be deterministic");
        assert_eq!(build(unsteady).ok().out, first);
    });
}

#[test]
fn repairing_a_build_mends_its_sources_and_its_closure() {
    both_ways(|place, way| {
        place.write("source", "text");
        let top = r#"let pair = bare "pair" { outputs = [ "out" "dev" ]; } "echo $dev > $out; echo ${leaf} > $dev";
                     in bare "top" {} "echo ${pair} ${./source} > $out""#;
        let repair = || builds_in(&place.build(top).with(way).with(&["--repair"]).ok().err);
        let built = place.build(top).with(way).ok().out;
        assert_eq!(repair(), 0);
        let closure = place.nix_store(&["-qR", &built]).ok().out;
        let find = |name| closure.lines().find(|path| path.ends_with(name)).unwrap();
        let derivation = place.nix_store(&["-qd", find("-leaf")]).ok().out;
        for path in [find("-source"), find("-dev"), &derivation] {
            place.scribble(path, "bad");
        }
        fs::remove_file(find("-leaf")).unwrap();
        assert_eq!(repair(), 2);
        place.verify();
    });
}

#[test]
fn a_repair_that_fails_or_is_not_needed_leaves_the_path_alone() {
    with_plain_store(|place| {
        let built = place.build(r#"sh "unsteady" {} "date +%N > $out""#).ok().out;
        let before = place.read(&built);
        place.nix_store(&["--repair-path", &built]).ok();
        assert_eq!(place.read(&built), before);

        place.scribble(&built, "mostly right");
        let derivation = place.nix_store(&["-qd", &built]).ok().out;
        place.nix_store(&["--delete", &derivation]).ok();
        place.nix_store(&["--verify", "--check-contents", "--repair"]).fails(1, "cannot repair");
        assert_eq!(place.read(&built), "mostly right");
    });
}

/// A tree with a file, the same as a program, and a link.
fn tree(name: &str) -> String {
    format!(
        r#"sh "{name}" {{}} "mkdir -p $out/d; cd $out/d; echo same | tee f > x; chmod +x x; ln -s f l""#
    )
}

#[test]
#[ignore = "needs the reference Nix"]
fn optimising_links_equal_files_as_the_reference_does() {
    with_plain_store(|place| {
        let inodes = |tree: &str| {
            ["f", "x", "l"].map(|it| fs::symlink_metadata(format!("{tree}/d/{it}")).unwrap().ino())
        };
        let [a, b] = ["a", "b"].map(|name| place.build(&tree(name)).ok().out);
        assert!(place.nix_store(&["--optimise"]).ok().err.contains("hard-linking 3 files"));
        let c = place.build(&tree("c")).with(&["--auto-optimise-store"]).ok().out;
        assert_eq!([inodes(&b), inodes(&c)], [inodes(&a); 2]);
        assert_ne!(inodes(&a)[0], inodes(&a)[1]);
        for folder in [&a, &b, &c].map(|it| fs::metadata(format!("{it}/d")).unwrap()) {
            assert_eq!((folder.mode() & 0o777, folder.mtime()), (0o555, 1));
        }
        let said = place.reference(&place.store, "nix-store").arg("--optimise").ok().err;
        assert!(said.contains("hard-linking 0 files"), "{said}");
        place.verify_by_reference();
        place.nix_store(&["--gc"]).ok();
        assert_eq!(fs::read_dir(place.store_folder.join(".links")).unwrap().count(), 0);
    });
}

#[test]
fn a_damaged_link_does_not_spread() {
    with_plain_store(|place| {
        let build = |name| place.build(&tree(name)).with(&["--auto-optimise-store"]).ok();
        let [a, b] = ["a", "b"].map(|name| build(name).out);
        place.scribble(format!("{a}/d/f"), "SAME\n");
        let c = build("c");
        assert!(c.err.contains("removing corrupted link"), "{}", c.err);
        let read = |tree| fs::read_to_string(format!("{tree}/d/f")).unwrap();
        assert_eq!([&b, &c.out].map(read), ["SAME\n", "same\n"]);
        place.nix_store(&["--verify", "--check-contents", "--repair"]).ok();
        assert_eq!([&a, &b].map(read), ["same\n"; 2]);
    });
}

#[test]
#[ignore = "needs the reference Nix"]
fn registered_paths_and_their_graph_are_the_references() {
    with_plain_store(|place| {
        let put = |name| {
            place.write(&format!("store/{}-{name}", "a".repeat(32)), name).display().to_string()
        };
        let [low, high] = ["low-1", "high"].map(put);
        let register =
            |text: String| place.nix_store(&["--register-validity"]).fed(text.as_bytes());
        register(format!("{high}\n\n1\n{low}\n")).fails(1, "is not valid");
        register(format!("{high}\n\n2\n{low}\n{high}\n{low}\n\n0\n")).ok();
        assert_eq!(fs::metadata(&low).unwrap().mode() & 0o777, 0o444);
        let graph = ["--query", "--graphml", &high];
        let ours = place.nix_store(&graph).ok().out;
        assert_eq!(ours, place.reference(&place.store, "nix-store").args(graph).ok().out);
        place.verify_by_reference();
    });
}
