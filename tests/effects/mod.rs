//! Tests of commands and files that the transcripts in `cases/io` cannot hold.
//!
//! `files`, `globs` and `pipes` compare generated cases with GNU coreutils and bash. `CASES` sets how
//! many, and `SEED` where to start.

mod differences;
mod files;
mod globs;
mod namespace;
mod parents;
mod pipes;
mod terminal;
mod writing;

pub use differences::Tally;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;

use fastrand::Rng;
use rustix::process::{Pid, Signal, kill_process};

use crate::fetch::origin::{Answer, Server};
use crate::support::{Home, Run, assert_contains, wait_until};

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn one_in(rng: &mut Rng, count: u32) -> bool {
    rng.u32(..count) == 0
}

#[test]
fn bad_arguments_are_named_and_change_nothing() {
    let home = Home::new();
    let touch = r#"[ "touch" "made" ]"#;
    for (io, phrase) in [
        (r#"io.run { argv = T; stdout = "captur"; }"#, "'capture'"),
        (r#"io.run { argv = T; stdout = "stdout"; }"#, r#"expected "inherit", "null""#),
        (r#"io.run { argv = T; stderr = ./made; }"#, "{ file = …; }"),
        (r#"io.run { argv = T; stdout.path = "made"; }"#, "unsupported argument 'path'"),
        (r#"io.run { argv = T; pipe = [ T ]; }"#, "not both"),
        (r#"io.run { pipe = [ ]; }"#, "at least one command"),
        (r#"io.run { pipe = T; }"#, "expected a command"),
        (r#"io.run { pipe = [ T { argv = T; stdin = ""; } ]; }"#, "command 2 of this pipe"),
        (r#"io.run { pipe = [ { argv = T; stdout = "tee"; } T ]; }"#, "command 1 of this pipe"),
        (r#"io.run (let it = { pipe = [ it ]; }; in it)"#, "stack overflow"),
        (r#"io.exec { argv = T; stdout = "capture"; }"#, "cannot capture"),
        (r#"io.withProcess T 1"#, "expected a function"),
        (r#"io.withProcess [ "true" ] (it: it.kill "TREM")"#, "'TREM' is not a signal"),
        (r#"io.foldLines unit null T"#, "{ command; }"),
        (r#"io.chmod 600 "made""#, r#"a string like "600""#),
        (r#"io.chmod "u+z" "made""#, "'u+z' is not a mode"),
        (r#"io.chmod "17777" "made""#, "is not a mode"),
        (r#"io.writeFileWith { mode = "u+x"; } "made" """#, "in octal"),
        (r#"io.glob (toString (builtins.genList (_: "{a,b}") 40))"#, "only 1024 alternatives"),
        (r#"io.http { url = "http://127.0.0.1:1"; attempts = 0; }"#, "1 or more"),
        (r#"race [ ]"#, "would never end"),
        (r#"fail { kind = "a"; message = "b"; more = 1; }"#, "not 'more'"),
    ] {
        let io = io.replace(" T", &format!(" {touch}"));
        assert_contains(&home.script(&io).fails_with(1), phrase);
        assert!(!home.path().join("made").exists(), "{io}");
    }
}

#[test]
fn a_signal_leaves_no_process_lock_or_half_written_file() {
    let home = Home::new();
    home.write("out", "old");
    let io = r#"
        let waiting = name: [ "sh" "-c" "echo half; echo $$ > new-${name}; mv new-${name} ${name}; exec sleep 600" ]; in
        io.withLock "lock" (io.withProcess (waiting "a") (_: parallel 2 [
          (io.run { pipe = [ (waiting "b") [ "cat" ] ]; stdout.file = "out"; })
          (io.foldLines (_: unit) null { command = waiting "c"; })
        ]))"#;
    let mut script = home.script(io).spawn().unwrap();
    let files = ["a", "b", "c"].map(|name| home.path().join(name));
    wait_until("all had started", || files.iter().all(|file| file.exists()));
    kill_process(Pid::from_child(&script), Signal::TERM).unwrap();
    assert_eq!(script.wait().unwrap().signal(), Some(Signal::TERM.as_raw()));
    for file in files {
        let pid = fs::read_to_string(file).unwrap();
        assert!(!fs::exists(format!("/proc/{}", pid.trim())).unwrap());
    }
    assert_eq!(fs::read_to_string(home.path().join("out")).unwrap(), "old");
    assert_eq!(
        home.command("sh").args(["-c", "flock -n lock ls -A"]).succeeds(),
        "a\nb\nc\nlock\nout\n"
    );
}

#[test]
fn a_cancelled_copy_leaves_nothing() {
    let home = Home::new();
    // The tree has one file under many names, so it takes little room and long to copy.
    let large = home.write("from/large", vec![1; 64 << 20]);
    for number in 0..200 {
        fs::hard_link(&large, large.with_extension(number.to_string())).unwrap();
    }
    home.write("merged/large", "old");
    let has_draft =
        r#"wait = bind (io.glob "{.,merged}/.nix-exec-*") (found: when (found == [ ]) wait);"#;
    for to in ["to", "merged"] {
        home.script(&format!(r#"let {has_draft} in race [ (io.copy "from" "{to}") wait ]"#))
            .succeeds();
        let left = home.command("sh").args(["-c", "ls -A . merged; cat merged/large"]).succeeds();
        assert_eq!(left, ".:\nfrom\nmerged\n\nmerged:\nlarge\nold");
    }
}

#[test]
fn any_bytes_are_a_name() {
    let home = Home::new();
    let name = OsStr::from_bytes(b"-\xff \n*");
    home.write(name, "text");
    let io = r#"let name = builtins.elemAt args 1; in do [
        (io.mkdir "d") (io.copy name "d/${name}") (io.chmod "600" "d/${name}") (io.copy "d" "e")
        { found = io.glob "e/-?*"; }
        ({ found }: io.withLock name (io.output { argv = [ "cat" ]; stdin.file = builtins.head found; }))
    ]"#;
    let io = format!("bind ({io}) io.print");
    assert_eq!(home.script(&io).arg(name).succeeds(), "text");
    assert!(home.path().join("e").join(name).exists());
}

#[test]
fn trees_may_be_deeper_than_a_path_can_be_long() {
    let home = Home::new();
    let make = "mkdir d; cd d; for i in $(seq 60); do mkdir $0; cd -P $0; done; echo found > end";
    home.command("bash").args(["-c", make, &"n".repeat(100)]).succeeds();
    let io = r#"do [ (io.copy "d" "e") (io.copy "d" "e") (bind (io.glob "e/**/end") (it: io.print (toString it))) ]"#;
    assert_eq!(home.script(io).succeeds(), format!("e/{}end", ("n".repeat(100) + "/").repeat(60)));
}

#[test]
fn http_is_tried_as_often_as_asked() {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
    static ASKED: AtomicUsize = AtomicUsize::new(0);
    let server = Server::http(|_| {
        ASKED.fetch_add(1, SeqCst);
        Answer::new(503, &b""[..])
    });
    for (method, attempts) in [("GET", 1), ("POST", 2)] {
        let url = &server.url;
        let io =
            format!(r#"io.http {{ url = "{url}"; method = "{method}"; attempts = {attempts}; }}"#);
        Home::new().script(&io).succeeds();
        assert_eq!(ASKED.swap(0, SeqCst), attempts);
    }
}

#[test]
fn a_failed_build_that_is_passed_on_keeps_its_status() {
    let failing = r#"derivation { name = "a"; system = builtins.currentSystem; builder = "/bin/sh"; args = [ "-c" "exit 1" ]; }"#;
    let io = format!("bind (try (io.build ({failing}))) (it: fail it.error)");
    Home::new().script(&io).fails_with(100);
}

#[test]
fn a_background_command_that_has_failed_is_shown_when_its_user_fails() {
    let home = Home::new();
    let with = |body: &str| {
        let command = r#"[ "sh" "-c" "echo no port >&2; exit 3" ]"#;
        let settled = r#"retry { attempts = 500; delay = 0.01; factor = 1; }
            (bind (io.pathExists "/proc/${toString it.pid}") (is: when is (fail "alive")))"#;
        let io = format!("io.withProcess {command} (it: do [ ({settled}) (io.sleep 0.2) {body} ])");
        String::from_utf8(home.script(&io).output().unwrap().stderr).unwrap()
    };
    assert_contains(&with(r#"(fail "no answer")"#), "exited with status 3\n> no port");
    assert!(!with(r#"it.wait (fail "no answer")"#).contains("> no port"));
    assert_eq!(with(""), "");
}

#[test]
fn a_step_of_fold_lines_that_gives_a_plain_value_is_told_of_unit() {
    let home = Home::new();
    home.write("lines", "a\n");
    let error = home.script(r#"io.foldLines (count: _: count + 1) 0 "lines""#).fails_with(1);
    assert_contains(&error, "give it to 'lib.unit'");
}
