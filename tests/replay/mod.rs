//! `--record` and `--replay`.

mod examples;
mod random;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::support::{Home, Run, assert_contains, text};

/// Runs `main.nix`, with an IO value in which the attributes of `lib` are in scope.
fn taped(home: &Home, flag: &str, io: &str) -> Command {
    home.write("main.nix", format!("{{ args, lib }}: with lib;\n{io}"));
    let mut command = home.nix_exec();
    command.args([flag, "tape", "main.nix"]);
    command
}

fn tape(home: &Home) -> String {
    fs::read_to_string(home.path().join("tape")).unwrap()
}

/// Another user, who has the recording and no programs.
fn elsewhere(home: &Home, io: &str) -> (Home, Command) {
    let other = Home::new();
    other.write("tape", tape(home));
    let mut command = taped(&other, "--replay", io);
    command.env("PATH", "/no/programs");
    (other, command)
}

#[test]
fn a_replay_only_prints_and_works_in_another_folder() {
    let io = r#"do [
        (io.writeFile ./made "${toString ./.}")
        { bytes = io.output [ "printf" "\\377" ]; } ({ bytes }: io.print bytes)
        (io.withTempDir (it: io.run [ "touch" "${it}/a" (toString ./touched) ]))
        { failed = try (io.run [ "sh" "-c" "exit 3" ]); }
        ({ failed }: io.println "${failed.error.kind} ${toString failed.error.status}")
        { cwd = io.cwd; } ({ cwd }: io.println (toString (builtins.pathExists "${cwd}/main.nix")))
        (io.exit 7) ]"#;
    let home = Home::new();
    fs::set_permissions(home.write("tape", ""), PermissionsExt::from_mode(0o644)).unwrap();
    let recorded = taped(&home, "--record", io).output().unwrap();
    assert_eq!(
        (recorded.status.code(), &recorded.stdout[..]),
        (Some(7), &b"\xffprocess 3\n1\n"[..])
    );
    assert_eq!(home.path().join("tape").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let (other, mut replay) = elsewhere(&home, io);
    assert_eq!(replay.output().unwrap(), recorded);
    assert!(!other.path().join("made").exists() && !other.path().join("touched").exists());
}

#[test]
fn a_recording_can_be_written_by_hand_and_no_sleep_is_waited_for() {
    let home = Home::new();
    home.write(
        "tape",
        r#"{"format":"nix-exec-recording","version":1}
        {"effect":"sleep","request":{"seconds":3600}}
        {"effect":"timeout"}
        {"effect":"readLine","end":"cancelled","fiber":"1","waited":true}
        {"effect":"readFile","request":{"path":"a"},"response":"edited"}
        {"effect":"print","request":{"text":"edited"}}"#,
    );
    let io = r#"do [ (io.sleep 3600) (try (timeout 3600 io.readLine)) (bind (io.readFile "a") io.print) ]"#;
    assert_eq!(taped(&home, "--replay", io).succeeds(), "edited");
}

#[test]
fn a_difference_or_a_leftover_is_an_error_that_nothing_catches() {
    let home = Home::new();
    taped(&home, "--record", r#"do [ (io.mkdir "a") (io.mkdir "b") ]"#).succeeds();
    let mkdir = |name: &str| format!(r#"mkdir {{"path":"{name}"}}"#);
    for (steps, recorded, now) in [
        (r#"(try (io.mkdir "c")) (io.print "on")"#, format!("{} (tape:3)", mkdir("b")), mkdir("c")),
        (r#"(io.mkdir "b") (io.mkdir "c")"#, "nothing more".into(), mkdir("c")),
        ("", mkdir("b"), "it has ended".into()),
        (r#"(parallel 1 [ (io.mkdir "b") ])"#, "nothing more".into(), mkdir("b") + " in fiber 1"),
    ] {
        let output =
            taped(&home, "--replay", &format!("do [ (io.mkdir \"a\") {steps} ]")).output().unwrap();
        assert_eq!((output.status.code(), &output.stdout[..]), (Some(1), &b""[..]));
        for part in
            [format!("recorded: {recorded}"), format!("now:      {now}"), "main.nix:2:".into()]
        {
            assert_contains(&text(&output.stderr), &part);
        }
    }
}

#[test]
fn an_order_that_the_fibers_cannot_follow_is_an_error() {
    let home = Home::new();
    let io = "do [ (parallel 2 [ (io.sleep 0) ]) io.now ]";
    taped(&home, "--record", io).succeeds();
    let mut lines = Vec::from_iter(tape(&home).lines().map(String::from));
    lines.swap(1, 2);
    home.write("tape", lines.join("\n"));
    assert_contains(&taped(&home, "--replay", io).fails_with(1), "does not come to it");
}

#[test]
fn a_recording_is_whole_after_a_crash_and_a_bad_one_is_an_error() {
    let home = Home::new();
    let io = r#"do [ (io.print "before") (io.run [ "sh" "-c" "kill -9 $PPID" ]) ]"#;
    assert_eq!(taped(&home, "--record", io).output().unwrap().status.code(), None);
    let whole = tape(&home);
    home.write("tape", whole.clone() + "{\"effect\":\"ru");
    assert_eq!(taped(&home, "--replay", r#"io.print "before""#).succeeds(), "before");
    for (contents, why) in [
        (String::new(), "not that of a recording"),
        (whole.replace("\"version\":1", "\"version\":2"), "it has version 2"),
        (whole.replace("request", "reqest"), "line 2"),
        (whole.replace("}}", "},\"response\":1}"), "that 'print' cannot give"),
    ] {
        home.write("tape", contents);
        assert_contains(&taped(&home, "--replay", r#"io.print "before""#).fails_with(1), why);
    }
    assert_contains(
        &home.nix_exec().args(["--record", "main.nix", "a"]).fails_with(1),
        "looks like a script",
    );
    let full = home.nix_exec().args(["--record", "/dev/full", "main.nix"]).fails_with(1);
    assert_contains(&full, "cannot write the recording");
}

#[test]
fn a_replay_ends_where_the_script_was_replaced() {
    let io = r#"bracket (unit 1) (_: io.print "released") (_: do [
        (try (io.exec [ "no-such-program" ])) (io.print "on") (io.exec [ "touch" "made" ]) ])"#;
    let home = Home::new();
    assert_eq!(taped(&home, "--record", io).succeeds(), "on");
    let (other, mut replay) = elsewhere(&home, io);
    assert_eq!(replay.succeeds(), "on");
    assert!(home.path().join("made").exists() && !other.path().join("made").exists());
}

#[test]
fn a_timeout_ends_busy_fibers_and_evaluation_in_both() {
    let io = r#"let
        spin = n: bind (unit n) (n: spin (n + 1));
        poll = n: bind (io.sleep 0) (_: poll (n + 1));
        slow = n: if n == 0 then 0 else slow (n - 1) + slow (n - 1);
        nested = bind (unit 1) (_: lib.builtins.unsafe-perform-io (io.sleep 100));
        show = m: bind (try (timeout 0.02 m)) (it: io.println it.error.kind);
        in mapM show [ (spin 0) (poll 0) (bind (unit 60) (n: when (slow n == 1) (unit 1))) nested ]"#;
    let home = Home::new();
    for flag in ["--record", "--replay"] {
        assert_eq!(taped(&home, flag, io).succeeds(), "timeout\n".repeat(4));
    }
}

#[test]
fn recording_replaces_only_a_recording_and_only_once_the_run_has_begun() {
    let home = Home::new();
    taped(&home, "--record", r#"io.print "one""#).succeeds();
    let recorded = tape(&home);
    home.nix_exec().args(["--record", "tape", "mistyped.nix"]).fails_with(1);
    taped(&home, "--record", "throw \"early\"").fails_with(1);
    assert_eq!(tape(&home), recorded);

    home.write("tape", format!("\u{feff}{recorded}"));
    assert_eq!(taped(&home, "--replay", r#"io.print "one""#).succeeds(), "one");
    taped(&home, "--record", r#"io.print "two""#).succeeds();
    assert_contains(&tape(&home), "two");

    home.write("tape", "my notes");
    assert_contains(&taped(&home, "--record", "unit 1").fails_with(1), "is not a recording");
    assert_eq!(tape(&home), "my notes");
}

#[test]
fn a_mismatch_shows_no_secret() {
    for io in [
        r#"io.http { url = "http://127.0.0.1:1/"; attempts = 1; headers.Authorization = token; }"#,
        r#"io.http { url = "http://me:${token}@127.0.0.1:1/"; attempts = 1; }"#,
        r#"io.run { argv = [ "true" ]; env.TOKEN = token; }"#,
        r#"io.run { argv = [ "true" ]; stdin = token; }"#,
        r#"io.writeFile "file" token"#,
        r#"io.run [ "true" "https://me:${token}@127.0.0.1:1/" ]"#,
    ] {
        let home = Home::new();
        let io = format!(r#"let token = builtins.getEnv "TOKEN"; in try ({io})"#);
        taped(&home, "--record", &io).env("TOKEN", "hunter1").succeeds();
        let error = taped(&home, "--replay", &io).env("TOKEN", "hunter2").fails_with(1);
        assert!(error.contains("may be secret") && !error.contains("hunter"), "{error}");
    }
}

#[test]
fn a_path_moves_with_the_folder_that_its_request_names() {
    let home = Home::new();
    let script = r#"{ args, lib }: with lib; mapM (path: bind (io.realPath path) (real: io.println (toString real))) [ ./s.nix "s.nix" ]"#;
    home.write("tool/s.nix", script);
    let mut record = home.nix_exec();
    record.args(["--record", "../tape", "s.nix"]).current_dir(home.path().join("tool")).succeeds();
    let replayed = home.nix_exec().args(["--replay", "tape", "tool/s.nix"]).succeeds();
    assert_eq!(replayed, format!("{0}/tool/s.nix\n{0}/s.nix\n", home.path().display()));
}

#[test]
fn a_replay_writes_no_lock_file() {
    let home = Home::new();
    home.write("input/file", "");
    let input = format!(
        r#"inputs.a = {{ url = "path:{}/input"; flake = false; }};"#,
        home.path().display()
    );
    home.write(
        "flake/flake.nix",
        format!(r#"{{ {input} outputs = _: {{ nixExec.default = {{ args, lib }}: lib.io.print "ran"; }}; }}"#),
    );
    let run = |flag| home.nix_exec().args([flag, "tape", "--flake", "./flake"]).succeeds();
    let lock = home.path().join("flake/flake.lock");
    run("--record");
    fs::write(&lock, format!("\u{feff}{}", fs::read_to_string(&lock).unwrap())).unwrap();
    assert_eq!(run("--replay"), "ran");
    fs::remove_file(&lock).unwrap();
    assert_eq!(run("--replay"), "ran");
    assert!(!lock.exists());
}
