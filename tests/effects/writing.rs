//! What writing a file must do where the generated trees do not reach: on a full disk, beside other
//! commands, and for files that are open.

use std::fs;
use std::path::Path;

use super::differences::intended;
use super::namespace::{Namespace, in_mount_namespace};
use crate::support::{Home, Run, assert_contains};

/// Each puts the contents of the file `large`, which lies one directory up, into `d/file`.
const WRITERS: &[&str] = &[
    r#"bind (io.readFile "../large") (io.writeFile "d/file")"#,
    r#"io.copy "../large" "d/file""#,
    r#"io.copy "../tree" "d""#,
    r#"io.run { argv = [ "cat" "../large" ]; stdout.file = "d/file"; stderr = "null"; }"#,
    r#"io.capture { argv = [ "sh" "-c" "cat ../large; true" ]; stdout.file = "d/file"; }"#,
    r#"io.exec { argv = [ "cat" "../large" ]; stdout.file = "d/file"; stderr = "null"; }"#,
];

/// Runs each writer under a `parent` that makes it fail, both where a rename is possible and where not.
fn assert_old_contents_stay(
    namespace: &Namespace,
    mount_options: &str,
    parent: &str,
    reason: &str,
) {
    let large = "new\n".repeat(100_000);
    fs::create_dir_all(namespace.path().join("tree")).unwrap();
    for name in ["large", "tree/file", "tree/added"] {
        fs::write(namespace.path().join(name), if name == "tree/added" { "" } else { &large })
            .unwrap();
    }
    for writer in WRITERS {
        for is_in_place in [false, true] {
            let system = namespace.mount("system", mount_options);
            let shell = |script: &str| {
                let mut command = namespace.command("sh", system.path());
                command.args(["-c", script, "sh"]);
                command
            };
            shell("mkdir d; echo good >d/file").succeeds();
            let script = namespace.script(writer, Path::new("."));
            // A file that is open as a descriptor of the script is written in place.
            let held = if is_in_place { "3<d/file" } else { "" };
            let mut parent = shell(&format!(r#"{parent} "$@" {held}"#));
            assert_contains(
                &parent.arg(script.get_program()).args(script.get_args()).fails_with(1),
                reason,
            );
            assert_eq!(shell("ls -A d; cat d/file").succeeds(), "file\ngood\n", "{writer} {held}");
        }
    }
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn a_full_disk_or_a_size_limit_leaves_the_old_contents() {
    intended("Writing in place");
    in_mount_namespace(|namespace| {
        assert_old_contents_stay(namespace, "size=200k", "exec", "No space left on device");
        assert_old_contents_stay(
            namespace,
            "",
            "trap '' XFSZ; ulimit -f 100; exec",
            "File too large",
        );
    });
}

#[test]
fn a_file_that_the_script_has_open_stays_the_same_file() {
    let home = Home::new();
    let is_locked = r#"(bind (io.capture [ "flock" "-n" "held" "true" ]) (result: io.print (toString result.status)))"#;
    let writers = format!(
        r#"do [ (io.writeFile "held" "1") {is_locked} (io.writeFile "other" "2") (io.copy "other" "held") {is_locked}
            (io.run {{ argv = [ "echo" 3 ]; stdout.file = "held"; }}) {is_locked} ]"#
    );
    assert_eq!(home.script(&format!(r#"io.withLock "held" ({writers})"#)).succeeds(), "111");
    let script = home.script(&writers);
    assert_eq!(
        home.command("flock")
            .arg("held")
            .arg(script.get_program())
            .args(script.get_args())
            .succeeds(),
        "111"
    );

    let log = fs::File::options().append(true).open(home.write("log", "old\n")).unwrap();
    let mut script = home.script(r#"do [ (io.writeFile "log" "emptied\n") (io.println "later") ]"#);
    script.stdout(log).succeeds();
    assert_eq!(fs::read_to_string(home.path().join("log")).unwrap(), "emptied\nlater\n");
}

#[test]
fn every_name_of_a_descriptor_shares_its_position() {
    intended("Names of descriptors");
    let home = Home::new();
    std::os::unix::fs::symlink("/dev/stdout", home.path().join("access.log")).unwrap();
    home.write("source", "copied ");
    for name in ["/dev/stdout", "/dev/fd/1", "/proc/self/fd/1", "/dev/./stdout", "access.log"] {
        let io = format!(
            r#"do [ (io.print "first ") (io.writeFile "{name}" "written ") (io.appendFile "{name}" "appended ")
                (io.copy "source" "{name}") (io.print "last") ]"#
        );
        home.script(&io).stdout(fs::File::create(home.path().join("out")).unwrap()).succeeds();
        let output = fs::read_to_string(home.path().join("out")).unwrap();
        assert_eq!(output, "first written appended copied last", "{name}");
    }
}

#[test]
fn a_descriptor_of_nix_exec_itself_cannot_be_written() {
    let home = Home::new();
    let lock = home.write("lock", "kept");
    let io = r#"io.withLock "lock" (bind (io.output [ "sh" "-c" "find /proc/$PPID/fd -lname '*/lock' -printf %f" ])
        (number: io.writeFile "/dev/fd/${number}" "lost"))"#;
    assert_contains(&home.script(io).fails_with(1), "No such file");
    assert_eq!(fs::read_to_string(lock).unwrap(), "kept");
}

#[test]
fn a_file_in_proc_is_written_in_place() {
    let io = r#"do [ (io.writeFile "/proc/self/oom_score_adj" "999") (io.run [ "cat" "/proc/self/oom_score_adj" ]) ]"#;
    assert_eq!(Home::new().script(io).succeeds(), "999\n");
}

#[test]
fn a_command_does_not_see_its_own_output_before_it_has_exited() {
    let home = Home::new();
    home.write("site/page", "");
    let io = r#"io.run { argv = [ "ls" "-A" "site" ]; stdout.file = "site/list"; }"#;
    home.script(io).succeeds();
    assert_eq!(fs::read_to_string(home.path().join("site/list")).unwrap(), "page\n");
}

/// The programs are started by a shell, so trying again in nix-exec would not help.
#[test]
fn a_program_that_has_just_been_written_is_not_busy() {
    let home = Home::new();
    let io = r##"let text = "#!/bin/sh\n";
        writers = name: [
            (io.writeFileWith { mode = "755"; } name text)
            (do [ (io.appendFile name text) (io.chmod "+x" name) ])
            (io.copy "model" name) ];
        job = number: let name = "./job${toString number}"; in
            do [ (builtins.elemAt (writers name) (number - number / 3 * 3)) (io.run [ "sh" "-c" name ]) ];
        in do [ (io.writeFileWith { mode = "755"; } "model" text) (parallel 16 (builtins.genList job 900)) ]"##;
    home.script(io).succeeds();
}

#[test]
fn a_directory_that_holds_the_store_is_not_copied_into_it() {
    let home = Home::new();
    home.write("large", vec![0; 8 << 20]);
    let io = r#"do [ (io.readFile (builtins.toFile "a" "")) (_: io.readDir "${builtins.path { path = ./.; name = "home"; }}") ]"#;
    assert_contains(&home.script(io).fails_with(1), "because it holds the store");
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn a_disk_that_another_command_has_filled_for_a_while_leaves_the_old_contents() {
    in_mount_namespace(|namespace| {
        let system = namespace.mount("system", "size=256k");
        let io = r#"let
          sh = script: file: io.run { argv = [ "sh" "-c" script ]; stdout = { inherit file; }; stderr = "null"; };
          until = file: "until [ -e ${file} ]; do sleep 0.01; done";
        in do [
          (io.writeFile "filled" "good") (io.writeFile "starved" "good")
          (parallel 2 [
            (do [ (try (sh "head -c 1M /dev/zero; >full; ${until "tried"}" "filled")) (io.writeFile "free" "") ])
            (try (sh "${until "full"}; echo new; >tried; ${until "free"}" "starved"))
          ])
          (bind (io.readFile "starved") io.print)
        ]"#;
        assert_eq!(namespace.script(io, system.path()).succeeds(), "good");
    });
}

#[test]
fn the_log_of_a_running_command_can_be_emptied() {
    let home = Home::new();
    let io = r#"io.withProcess {
        argv = [ "sh" "-c" "until [ -e rotated ]; do sleep 0.01; done; echo later" ];
        stdout = { file = "log"; append = true; };
      } (server: do [ (io.writeFile "log" "") (io.writeFile "rotated" "") server.wait ])"#;
    home.script(io).succeeds();
    assert_eq!(fs::read_to_string(home.path().join("log")).unwrap(), "later\n");
}

#[test]
fn a_copy_does_not_write_its_own_source_through_a_link() {
    for link in ["ln -s ../s/inner/b d/a", "ln s/inner/b d/a"] {
        let home = Home::new();
        let setup = format!("mkdir -p s/inner d; echo A >s/a; echo B >s/inner/b; {link}");
        home.command("sh").args(["-c", &setup]).succeeds();
        // The lock makes it write in place.
        let message = home.script(r#"io.withLock "d/a" (io.copy "s" "d")"#).fails_with(1);
        assert_contains(&message, "of the same copy");
        assert_eq!(fs::read_to_string(home.path().join("s/inner/b")).unwrap(), "B\n");
    }
}

#[test]
fn a_link_that_would_lead_to_itself_replaces_no_file() {
    for effect in ["copy", "rename"] {
        let home = Home::new();
        home.command("sh").args(["-c", "echo A >g; mkdir x; ln -s g x/g"]).succeeds();
        home.script(&format!(r#"io.{effect} "x/g" "g""#)).fails_with(1);
        assert_eq!(fs::read_to_string(home.path().join("g")).unwrap(), "A\n");
    }
}
