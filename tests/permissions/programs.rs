//! The kernel holds a program to the script's permissions.
#![expect(unsafe_code)]

use std::os::unix::net::UnixListener;
use std::os::unix::process::CommandExt;

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use super::{assert_refused, home, restricted};
use crate::fetch::origin::{Answer, Repo, Server};
use crate::support::{Run, assert_contains};

#[test]
#[cfg_attr(not(has = "Landlock"), ignore = "needs Landlock")]
fn a_program_has_the_same_files_however_it_is_started() {
    let home = home();
    let grants = ["run=sh", "read=open", "write=open"];
    let command = |text: &str| format!(r#"[ "sh" "-c" "{text}" ]"#);
    let io = format!("io.run {}", command("cat open/file >open/new; cat open/new >/dev/stdout"));
    assert_eq!(restricted(&home, &grants, &io).succeeds(), "open");
    for text in [
        "cat closed/file",
        "ls closed",
        ": >closed/file",
        "rm closed/file",
        "ln -sf ../closed/file open/link; cat open/link",
        "mv closed/file open/moved",
        "cat /proc/$PPID/environ",
    ] {
        assert_contains(
            &restricted(&home, &grants, &format!("io.run {}", command(text))).fails_with(1),
            "Permission denied",
        );
    }
    let peek = command("cat closed/file");
    for io in [
        format!("io.exec {peek}"),
        format!("io.foldLines (_: io.println) 0 {{ command = {peek}; }}"),
        format!("io.run {{ pipe = [ {peek} {} ]; }}", command("cat")),
    ] {
        assert_contains(&restricted(&home, &grants, &io).fails_with(1), "Permission denied");
    }
    home.write("open/successor", "#!/bin/sh\ncat closed/file");
    home.command("chmod").args(["+x", "open/successor"]).succeeds();
    let reexec = r#"lib.builtins.reexec "open/successor""#;
    assert_contains(&restricted(&home, &["run=./open"], reexec).fails_with(1), "Permission denied");
    assert_eq!(std::fs::read(home.path().join("closed/file")).unwrap(), b"secret");
}

#[test]
fn a_grant_is_of_a_program_and_not_of_its_name_or_its_streams() {
    let home = home();
    home.write("open/sh", "#!/bin/sh");
    home.command("chmod").args(["+x", "open/sh"]).succeeds();
    for (set, flag) in [
        (r#"env.PATH = "open";"#, "run=~/open/sh"),
        (r#"stdin.file = "closed/file";"#, "read=~/closed/file"),
        (r#"stderr.file = "closed/file";"#, "write=~/closed/file"),
    ] {
        assert_refused(
            &home,
            &["run=sh"],
            &format!(r#"io.run {{ argv = [ "sh" ]; {set} }}"#),
            flag,
        );
    }
}

#[test]
#[cfg_attr(not(has = "Landlock"), ignore = "needs Landlock")]
fn a_program_has_only_the_granted_variables() {
    let (home, io) = (home(), r#"io.run { argv = [ "env" ]; env.OWN = "3"; }"#);
    let mut command = restricted(&home, &["run=env", "env=GIVEN"], io);
    let output = command.env("GIVEN", "1").env("KEPT", "2").succeeds();
    let (others, temporary) = output.trim().split_once("TMPDIR=").unwrap();
    assert_eq!(others, "GIVEN=1\nOWN=3\nPATH=/usr/local/bin:/usr/bin:/bin\n");
    assert!(!std::path::Path::new(temporary).exists(), "{temporary} is left behind");
}

#[test]
#[cfg_attr(not(all(has = "Landlock", has = "python3")), ignore = "needs Landlock and python3")]
fn a_program_has_only_the_granted_ports_and_no_local_service() {
    let home = home();
    let [open, closed] = [(); 2].map(|()| Server::http(|_| Answer::new(200, "")));
    let _service = UnixListener::bind(home.path().join("open/socket")).unwrap();
    let python = |grants: &[&str], code: &str| {
        let io = format!(
            r#"io.run [ "/usr/bin/python3" "-c" "from socket import *; import os; {code}" ]"#
        );
        restricted(&home, &[&["run", "read=open", "write=open"], grants].concat(), &io)
    };
    let connect = |server: &Server| format!("socket().connect(('127.0.0.1', {}))", server.port);
    let grant = format!("net=127.0.0.1:{}", open.port);
    python(&[&grant], &connect(&open)).succeeds();
    for (grants, code) in [
        (&[][..], &*connect(&open)),
        (&[], "socket(type=SOCK_DGRAM)"),
        (&[&*grant], &connect(&closed)),
        (
            &[&grant],
            &format!("socket().sendto(b'a', MSG_FASTOPEN, ('127.0.0.1', {}))", closed.port),
        ),
        (&["net"], "socket(AF_UNIX).connect('open/socket')"),
        (&["net"], "socketpair(type=SOCK_DGRAM)"),
        (&[], "import fcntl, termios; fcntl.ioctl(0, termios.TIOCSTI, b'y')"),
        (&[], "os.kill(os.getppid(), 0)"),
    ] {
        assert_contains(&python(grants, code).fails_with(1), "PermissionError");
    }
    assert_eq!(closed.connections(), 0);
    let output = python(&["net=127.0.0.1"], &connect(&open)).output().unwrap();
    assert!(output.status.success());
    assert_contains(&crate::support::text(&output.stderr), "programs can reach any host");
}

#[test]
fn without_landlock_programs_and_repositories_are_used_only_if_the_user_waives_it() {
    let home = home();
    let without_landlock = |grants: &[&str], io: &str| {
        let calls = [(libc::SYS_landlock_create_ruleset, Vec::new())].into();
        let (missing, machine) =
            (SeccompAction::Errno(libc::ENOSYS as u32), std::env::consts::ARCH);
        let filter =
            SeccompFilter::new(calls, SeccompAction::Allow, missing, machine.try_into().unwrap());
        let filter: BpfProgram = filter.unwrap().try_into().unwrap();
        let mut command = restricted(&home, grants, io);
        let enter = move || seccompiler::apply_filter(&filter).map_err(std::io::Error::other);
        // SAFETY: it only makes system calls.
        unsafe { command.pre_exec(enter) };
        command
    };
    Repo::init(home.path().join("open/repo")).write("file", "secret").commit();
    let fetch = r#"io.print (builtins.readFile "${fetchGit ../open/repo}/file")"#;
    for (grant, io) in [("run", r#"io.run [ "cat" "closed/file" ]"#), ("read=open", fetch)] {
        assert_contains(&without_landlock(&[grant], io).fails_with(1), "pass --allow-unconfined");
        assert_eq!(without_landlock(&[grant, "--allow-unconfined"], io).succeeds(), "secret");
    }
    assert_eq!(without_landlock(&["read"], fetch).succeeds(), "secret");
}

#[test]
#[cfg_attr(not(all(has = "Landlock", has = "python3")), ignore = "needs Landlock and python3")]
fn everyday_programs_work_under_the_obvious_grants() {
    let home = home();
    home.write("open/a.c", "int main(void) { return 0; }");
    let server = Server::http(|_| Answer::new(200, "served"));
    let net = format!("net=127.0.0.1:{}", server.port);
    for command in [
        "cc a.c && ./a.out",
        "whoami && id -gn",
        "tar czf a.tgz a.c && tar xzf a.tgz",
        "git init -q && git add a.c && git -c user.name=t -c user.email=t@example.org commit -qm one",
        "python3 -c 'import getpass, mimetypes, tempfile; getpass.getuser(); mimetypes.init(); tempfile.TemporaryFile()'",
        &format!("curl -fsS {}", server.url),
    ] {
        let io = format!(r#"io.run {{ argv = [ "sh" "-c" {command:?} ]; cwd = "open"; }}"#);
        let mut script =
            restricted(&home, &["run", "read=open", "write=open,app/report", &net], &io);
        script.env_remove("TMPDIR").succeeds();
    }
}

#[test]
#[cfg_attr(not(has = "Landlock"), ignore = "needs Landlock")]
fn a_failure_says_what_the_program_was_granted() {
    let home = home();
    let error =
        restricted(&home, &["run", "read=open"], r#"io.run [ "cat" "closed/file" ]"#).fails_with(1);
    let granted = format!("granted only --allow read={}/open", home.path().display());
    assert_contains(&error, &granted);
}

#[test]
#[cfg_attr(not(all(has = "Landlock", has = "python3")), ignore = "needs Landlock and python3")]
fn a_program_can_listen_on_a_random_port_but_not_on_a_granted_one() {
    let free = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    for (port, is_allowed) in [(0, true), (free, false)] {
        let io = format!(
            r#"io.run [ "/usr/bin/python3" "-c" "import socket; socket.create_server(('127.0.0.1', {port}))" ]"#
        );
        let output =
            restricted(&home(), &["run", &format!("net=127.0.0.1:{free}")], &io).output().unwrap();
        assert_eq!(output.status.success(), is_allowed, "{output:?}");
    }
}

#[test]
#[cfg_attr(not(has = "Landlock"), ignore = "needs Landlock")]
fn a_program_cannot_make_a_file_free_to_read_by_naming_it() {
    for program in ["mv", "ln"] {
        for (grants, is_readable) in
            [(&["run", "write=."][..], false), (&["run", "write=app", "read=app"], true)]
        {
            let home = home();
            home.write("app/.env", "secret");
            let io = format!(
                r#"do [ (io.run [ "{program}" "app/.env" "app/e.nix" ]) (bind (io.readFile "app/e.nix") io.print) ]"#
            );
            let output = restricted(&home, grants, &io).output().unwrap();
            assert_eq!(output.stdout == b"secret", is_readable, "{program} with {grants:?}");
            let is_explained = crate::support::text(&output.stderr).contains("can rename no file");
            assert_eq!(is_explained, !is_readable);
        }
    }
}
