//! `fetchgit`, `io.http` and the lookup path, with what only a process has: variables and signals.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::{Mutex, mpsc};

use super::origin::{Answer, Repo, Server, listing, make_certificate, run};
use crate::support::{Home, Run, assert_contains, checkout};

fn fetchgit(home: &Home, url: &str, rev: &str) -> Command {
    home.script(&format!(
        r#"bind (lib.builtins.fetchgit {{ url = "{url}"; rev = "{rev}"; }}) io.print"#
    ))
}

/// Prints what an IO value yields as JSON.
fn show(home: &Home, io: &str) -> Command {
    let mut command = home.nix_exec();
    let script = format!("{{ args, lib }}: lib.bind ({io}) (x: lib.io.print (builtins.toJSON x))");
    command.args(["--option", "download-attempts", "2", "-E", &script]);
    command
}

#[test]
fn the_bootstrap_example_runs_a_library_at_a_tag_with_no_git_program() {
    let home = Home::new();
    let repo = Repo::init(home.path().join("library"));
    repo.write(
        "default.nix",
        "{ args, lib }: lib.io.println (import ./greet.nix (builtins.elemAt args 1))",
    );
    repo.write("greet.nix", r#"name: "hello, ${name}""#).commit();
    repo.git(&["tag", "--annotate", "--message=First", "v1.0"]);
    repo.write("greet.nix", "throw \"not released\"").commit();
    let root = home.path().to_owned();
    let (daemon, http) =
        (Server::git_daemon(&root), Server::http(move |asked| asked.git_backend(&root)));
    for url in
        ["library".into(), format!("{}/library", daemon.url), format!("{}/library", http.url)]
    {
        let mut command = home.nix_exec();
        command.env("PATH", "/nowhere").arg(checkout("examples/bootstrap.nix"));
        assert_eq!(command.args([&url, "v1.0", "world"]).succeeds(), "hello, world\n", "{url}");
    }
    assert!(home.path().join(".cache/fetchgit").is_dir());
}

#[test]
fn fetchgit_takes_paths_and_its_failure_can_be_caught() {
    let home = Home::new();
    Repo::sample(home.path().join("repo"));
    let arguments = r#"{ url = ./repo; rev = "v1"; cache-dir = ./here; fetchSubmodules = false; }"#;
    let io = format!(
        "lib.map (path: [ (builtins.typeOf path) (toString path) ]) (lib.builtins.fetchgit {arguments})"
    );
    assert!(
        show(&home, &io)
            .succeeds()
            .starts_with(&format!(r#"["path","{}/here/"#, home.path().display()))
    );
    let failure =
        show(&home, r#"lib.try (lib.builtins.fetchgit { url = ./repo; rev = "v9"; })"#).succeeds();
    assert_contains(&failure, r#""kind":"fetch""#);
    assert_contains(&failure, "no commit, tag or branch 'v9'");
}

#[test]
#[ignore = "needs sshd"]
fn fetchgit_over_ssh() {
    let home = Home::new();
    let repo = Repo::sample(home.path().join("it's; a repo"));
    for key in ["host", "user"] {
        run(home.command("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-f", key]), b"");
    }
    let root = home.path().display().to_string();
    let settings =
        format!("HostKey {root}/host\nAuthorizedKeysFile {root}/user.pub\nStrictModes no\n");
    let settings = home.write("sshd_config", settings);
    let server = Server::inetd("ssh", move || {
        let mut command = Command::new("/usr/sbin/sshd");
        command.args(["-i", "-e", "-f"]).arg(&settings);
        command
    });
    let ssh = format!(
        "ssh -F none -i user -o IdentitiesOnly=yes -o BatchMode=yes -o StrictHostKeyChecking=no \
         -o UserKnownHostsFile=known -o LogLevel=error -o Port={}",
        server.port
    );
    for url in [format!("{}{}", server.url, repo.url()), format!("127.0.0.1:{}", repo.url())] {
        let path = fetchgit(&home, &url, "v1").env("GIT_SSH_COMMAND", &ssh).succeeds();
        assert_eq!(listing(Path::new(&path)), repo.archive_listing("v1"), "{url}");
    }
    let mut missing = fetchgit(&home, &format!("{}{root}/missing", server.url), "v1");
    assert_contains(
        &missing.env("GIT_SSH_COMMAND", &ssh).fails_with(1),
        "does not appear to be a git",
    );
}

/// An HTTP proxy that leads every `CONNECT` to `port`, whatever it asks for.
fn proxy_to(port: u16) -> Server {
    Server::tcp("http", move |mut client| {
        let mut head = BufReader::new(&client).lines().map(Result::unwrap);
        assert!(head.next().unwrap().starts_with("CONNECT 127.0.0.1:"));
        head.find(String::is_empty);
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
        let server = TcpStream::connect(("127.0.0.1", port)).unwrap();
        std::thread::scope(|scope| {
            for (mut from, mut to) in [(&client, &server), (&server, &client)] {
                scope.spawn(move || {
                    (std::io::copy(&mut from, &mut to), to.shutdown(std::net::Shutdown::Write))
                });
            }
        });
    })
}

#[test]
#[cfg_attr(not(has = "openssl"), ignore = "needs openssl")]
fn https_honours_the_certificate_proxy_and_credential_settings() {
    let home = Home::new();
    let repo = Repo::sample(home.path().join("repo"));
    let (certificate, root) = (make_certificate(home.path()), home.path().to_owned());
    let server = Server::https(&certificate, move |asked| match asked.header("authorization") {
        "Basic bWU6c2VjcmV0" => asked.git_backend(&root),
        _ => Answer::new(401, "").header("WWW-Authenticate", "Basic realm=\"test\""),
    });
    let helper = "!echo username=me; echo password=secret; :";
    home.write(".gitconfig", format!("[credential]\nhelper = \"{helper}\"\n"));
    let fetch = || fetchgit(&home, &format!("{}/repo", server.url), "main");
    assert_contains(&fetch().fails_with(1), "certificate");
    assert_contains(&fetch().env("SSL_CERT_FILE", "missing.pem").fails_with(1), "missing.pem");

    let proxy = proxy_to(server.port);
    let mut command = fetch();
    command.env("NIX_SSL_CERT_FILE", &certificate).env("https_proxy", &proxy.url);
    assert_eq!(listing(Path::new(&command.succeeds())), repo.archive_listing("main"));
    let used = proxy.connections();
    assert_ne!(used, 0);
    command.env("no_proxy", "127.0.0.1").succeeds();
    assert_eq!(proxy.connections(), used);
}

#[test]
fn a_fetch_that_is_killed_at_any_moment_leaves_no_half_checkout() {
    let home = Home::new();
    let repo = Repo::init(home.path().join("repo"));
    (0..400).for_each(|n| _ = repo.write(&format!("{}/{n}", n % 20), &n.to_string()));
    repo.commit();
    let (expected, server) = (repo.archive_listing("main"), Server::git_daemon(home.path()));
    let cache = home.path().join(".cache/fetchgit");
    let fetch = || fetchgit(&home, &format!("{}/repo", server.url), "main");
    let started = std::time::Instant::now();
    fetch().succeeds();
    let whole = started.elapsed();
    for step in 1..12 {
        nix_exec_store::fs::remove_tree(&cache).unwrap();
        let mut child = fetch().stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        std::thread::sleep(whole * step / 12);
        child.kill().and_then(|()| child.wait()).unwrap();
        assert_eq!(listing(Path::new(&fetch().succeeds())), expected, "killed at {step}/12");
    }
}

#[test]
fn http_sends_any_request_and_yields_any_status() {
    let home = Home::new();
    let server = Server::http(|asked| match &*asked.target {
        "/moved" => Answer::new(307, "").header("Location", "/echo"),
        _ => {
            let body = [asked.method.as_bytes(), asked.header("x-mine").as_bytes(), &asked.body]
                .join(&b' ');
            Answer::new(418, body).header("X-Twice", "a").header("x-twice", "b")
        }
    });
    let http = |more: &str| format!("lib.io.http {{ url = \"{}/moved\"; {more} }}", server.url);
    assert_eq!(
        show(&home, &http(r#"method = "PATCH"; headers.X-Mine = "1"; body = "\${x}";"#)).succeeds(),
        r#"{"body":"PATCH 1 ${x}","headers":{"connection":"close","content-length":"12","x-twice":"a, b"},"status":418}"#
    );
    assert_contains(&show(&home, &http("")).succeeds(), r#""body":"GET  ""#);
    assert_contains(
        &show(&home, &http(r#"headers.a = "b\r\nc: d";"#)).fails_with(1),
        "header value",
    );
    assert_contains(&show(&home, &http("header = { };")).fails_with(1), "headers");
    server.go_down();
    let before = server.connections();
    assert_contains(
        &show(&home, &format!("lib.try ({})", http(""))).succeeds(),
        r#""kind":"http""#,
    );
    assert_eq!(server.connections() - before, 2);
}

#[test]
fn a_timeout_ends_the_wait_for_a_silent_server() {
    let home = Home::new();
    let (keep, _kept) = mpsc::channel();
    let keep = Mutex::new(keep);
    let server = Server::tcp("http", move |stream| keep.lock().unwrap().send(stream).unwrap());
    let url = format!("\"{}/repo\"", server.url);
    for io in [
        format!("lib.io.http {{ url = {url}; }}"),
        format!("lib.builtins.fetchgit {{ url = {url}; rev = \"main\"; }}"),
        format!("lib.map builtins.fetchurl (lib.unit {url})"),
    ] {
        let outcome = show(&home, &format!("lib.try (lib.timeout 0.1 ({io}))")).succeeds();
        assert_contains(&outcome, r#""kind":"timeout""#);
    }
}

#[test]
fn the_lookup_path_fetches_a_url_when_it_is_first_reached() {
    let home = Home::new();
    let repo = Repo::init(home.path().join("repo"));
    repo.write("default.nix", "{ args, lib }: lib.io.print (builtins.readFile ./text)");
    repo.write("text", "fetched").commit();
    let archive = repo.archive("tar.gz", "main");
    let server = Server::http(move |_| Answer::new(200, &*archive));
    let entry = format!("tool={}/tool.tar.gz", server.url);
    home.nix_exec().args(["-I", &entry, "<other>"]).fails_with(1);
    assert_eq!(server.connections(), 0);
    assert_eq!(home.nix_exec().args(["-I", &entry, "<tool>"]).succeeds(), "fetched");
    let variable = format!("none=/nowhere:{entry}:more=/nowhere");
    assert_eq!(home.nix_exec().env("NIX_PATH", variable).arg("<tool>").succeeds(), "fetched");
    assert_eq!(server.connections(), 1);
}
