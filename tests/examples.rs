//! The everyday scripts in `examples/`.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use crate::fetch::origin::{Answer, Repo, Server};
use crate::support::{Home, Run, assert_contains, checkout, text};

fn example(home: &Home, name: &str, arguments: &[&str]) -> Command {
    let mut command = home.nix_exec();
    command.arg(checkout("examples").join(name)).args(arguments);
    command
}

#[test]
fn the_tool_has_subcommands_and_asks() {
    let home = Home::new();
    let todo = |arguments: &[&str]| example(&home, "todo.nix", arguments);
    let answering = |answer| {
        todo(&["clear"]).stdin(File::open(home.write("answer", answer)).unwrap()).succeeds()
    };
    assert_eq!(todo(&["list"]).succeeds(), "");
    todo(&["add", "buy milk", "--", "-5 degrees"]).succeeds();
    for answer in ["no\n", ""] {
        assert_eq!(answering(answer), "Empty todo.txt? [y/N] ");
        assert_eq!(todo(&["list"]).succeeds(), "1. buy milk\n2. -5 degrees\n");
    }
    answering("Yes\n");
    assert_eq!(todo(&["list"]).succeeds(), "");
}

#[test]
fn the_log_is_summarised_from_a_file_a_stream_or_a_command() {
    let home = Home::new();
    let line = |rest| format!("::1 - - [01/Jan/2025:00:00:00 +0000] \"GET / HTTP/1.1\" {rest}\n");
    let log = home
        .write("log", [line("200 10"), line("304 -"), line("200 5 \"-\""), "?".into()].concat());
    home.command("gzip").args(["-k", "log"]).succeeds();
    for arguments in [&["log"][..], &["log.gz"], &[]] {
        let mut command = example(&home, "summarise-log.nix", arguments);
        if arguments.is_empty() {
            command.stdin(File::open(&log).unwrap());
        }
        assert_eq!(
            command.succeeds(),
            "200: 2 requests, 15 bytes\n304: 1 requests, 0 bytes\nunreadable: 1 requests, 0 bytes\n"
        );
    }
}

#[test]
fn backups_are_rotated() {
    let home = Home::new();
    let rotate =
        |file| example(&home, "rotate-backups.nix", &["--into=old", "--keep=2", "--", file]);
    let other = home.write("old/-a b.notes", "not a backup");
    for day in 0..3 {
        let file = File::open(home.write("-a b", day.to_string())).unwrap();
        file.set_modified(UNIX_EPOCH + Duration::from_secs(day * 86_400)).unwrap();
        assert_eq!(rotate("-a b").succeeds(), format!("old/-a b.1970010{}T000000Z\n", day + 1));
    }
    assert_eq!(rotate("-a b").succeeds(), "", "it has not changed");
    let copy = |day: u32| home.path().join(format!("old/-a b.1970010{day}T000000Z"));
    assert_eq!(
        [1, 2, 3].map(|day| fs::read_to_string(copy(day)).ok()),
        [None, Some("1".into()), Some("2".into())]
    );
    assert_eq!(copy(3).metadata().unwrap().permissions().mode() & 0o777, 0o400);
    assert!(other.exists());
    assert_contains(&rotate("absent").fails_with(1), "absent is not a file");
}

#[test]
fn a_release_is_tested_packed_and_uploaded_until_that_works() {
    let home = Home::new();
    let repo = Repo::init(home.path().join("repo"));
    repo.write("README", "hello").commit();
    repo.git(&["tag", "v1"]);
    let uploads = Arc::new(Mutex::new(Vec::new()));
    let seen = uploads.clone();
    let server = Server::http(move |asked| {
        let mut seen = seen.lock().unwrap();
        seen.push((asked.target.clone(), asked.body.clone()));
        Answer::new(if seen.len() == 1 { 503 } else { 201 }, "")
    });
    let release = |file| {
        let mut command = example(&home, "release.nix", &["--to", &server.url, "ls", file]);
        command.current_dir(&repo.path);
        command
    };
    let log = || fs::read_to_string(repo.path.join("tests.log")).unwrap();

    assert_contains(&release("absent").fails_with(1), "the tests failed");
    assert_contains(&log(), "absent");
    assert_eq!(release("README").succeeds(), "README\nreleased release-v1.tar.gz\n");
    assert_eq!(log(), "README\n");

    let uploads = uploads.lock().unwrap();
    assert_eq!(Vec::from_iter(uploads.iter().map(|it| &it.0)), ["/release-v1.tar.gz"; 2]);
    let archive = home.write("uploaded.tar.gz", &uploads[1].1);
    assert_eq!(home.command("tar").arg("-xzOf").arg(archive).succeeds(), "hello");
}

#[test]
#[cfg_attr(not(has = "python3"), ignore = "needs python3")]
fn the_server_is_tested_and_stopped() {
    let home = Home::new();
    let output = example(&home, "test-server.nix", &[]).env("TMPDIR", home.path()).succeeds();
    assert_eq!(output, "ok /hello.txt\nok /absent.txt\n");
    let folders = fs::read_dir("/proc").unwrap().flatten();
    let mut folders = folders.filter_map(|process| fs::read_link(process.path().join("cwd")).ok());
    assert!(!folders.any(|folder| folder.starts_with(home.path())));
}

#[test]
fn only_changed_c_files_are_compiled_again() {
    let home = Home::new();
    home.write("src/answer.h", "int answer(void);");
    home.write("src/main.c", "#include \"answer.h\"\nint main(void) { return answer(); }");
    let build = |answer| {
        home.write("src/answer.c", format!("int answer(void) {{ return {answer}; }}"));
        let output = example(&home, "build-c.nix", &["src", "program"]).output().unwrap();
        assert!(output.status.success(), "{}", text(&output.stderr));
        home.command(home.path().join("program")).fails_with(answer);
        ["main.o.drv", "answer.o.drv"].map(|name| text(&output.stderr).contains(name))
    };
    assert_eq!(build(41), [true, true]);
    assert_eq!(build(42), [false, true]);
    assert_eq!(build(42), [false, false]);
}
