//! Servers as people set them up, which curl and git take.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::origin::{Answer, Repo, Server, make_certificate, run};
use crate::support::{Home, Run, assert_contains};

#[test]
#[cfg_attr(not(has = "openssl"), ignore = "needs openssl")]
fn a_server_s_own_certificate_can_be_trusted_for_its_own_names() {
    let stranger = Home::new();
    let other = make_certificate(stranger.path());
    for (names, is_ours) in [
        ("-subj /CN=a -addext subjectAltName=IP:127.0.0.1", true),
        ("-subj /O=a/CN=127.0.0.1", true),
        ("-subj /CN=127.0.0.1 -addext subjectAltName=DNS:a.test", false),
        ("-subj /CN=a", false),
    ] {
        let home = Home::new();
        let arguments = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes {names} \
             -addext basicConstraints=CA:TRUE -out own.pem -keyout own.key -config /dev/null"
        );
        run(Command::new("openssl").args(arguments.split(' ')).current_dir(home.path()), b"");
        let own = home.path().join("own.pem");
        let server = Server::https(&own, |_| Answer::new(200, "hello"));
        let damaged = b"-----BEGIN CERTIFICATE-----\n!cut off\n";
        let bundle = home.write("bundle", [&damaged[..], &std::fs::read(own).unwrap()].concat());
        let mut get = home.script(&format!(
            r#"bind (io.http {{ url = "{}"; }}) (it: io.print it.body)"#,
            server.url
        ));
        assert_contains(&get.env("SSL_CERT_FILE", &other).fails_with(1), "certificate");
        get.env("SSL_CERT_FILE", bundle);
        if is_ours {
            assert_eq!(get.succeeds(), "hello");
        } else {
            assert_contains(&get.fails_with(1), "not valid for name");
        }
    }
}

#[test]
#[cfg_attr(not(has = "openssl"), ignore = "needs openssl")]
fn a_certificate_without_extensions_is_checked_like_any_other() {
    let home = Home::new();
    let openssl = |arguments: &str| {
        let mut command = home.command("openssl");
        command.args(arguments.split(' '));
        command
    };
    for name in ["ca", "impostor"] {
        let key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        openssl(&format!("req -x509 {key} -subj /CN=ca -out {name}.pem -keyout {name}.key"))
            .succeeds();
    }
    openssl("genrsa -out key 2048").succeeds();
    for (name, issuer, days, protocol, complaint) in [
        ("127.0.0.1", "ca", 1, "-tls1_2", None),
        ("127.0.0.1", "ca", 20000, "-tls1_3", None),
        ("127.0.0.1", "impostor", 1, "-tls1_3", Some("invalid peer certificate")),
        ("127.0.0.1", "ca", -1, "-tls1_3", Some("invalid peer certificate")),
        ("a.test", "ca", 1, "-tls1_3", Some("invalid peer certificate")),
    ] {
        openssl(&format!("req -new -key key -subj /CN={name} -out request")).succeeds();
        let by = format!("-CA {issuer}.pem -CAkey {issuer}.key");
        openssl(&format!("x509 -req -in request {by} -days {days} -out own")).succeeds();
        let serve =
            format!("s_server -accept 127.0.0.1:0 -naccept 1 -www -cert own -key key {protocol}");
        let mut server =
            openssl(&serve).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let mut lines = BufReader::new(server.stdout.take().unwrap()).lines().map(Result::unwrap);
        let address =
            lines.find_map(|line| Some(line.strip_prefix("ACCEPT ")?.to_owned())).unwrap();
        let mut get = home.script(&format!(r#"io.http {{ url = "https://{address}"; }}"#));
        let said =
            crate::support::text(&get.env("SSL_CERT_FILE", "ca.pem").output().unwrap().stderr);
        server.kill().and_then(|()| server.wait()).unwrap();
        assert_eq!(said.is_empty(), complaint.is_none(), "{name} by {issuer} for {days}: {said}");
        assert_contains(&said, complaint.unwrap_or_default());
    }
}

#[test]
#[cfg_attr(not(has = "openssl"), ignore = "needs openssl")]
fn git_s_own_logins_headers_and_certificates_apply() {
    let origin = Home::new();
    Repo::init(origin.path().join("r")).write("a", "a").commit();
    let (root, certificate) = (origin.path().to_owned(), make_certificate(origin.path()));
    let server = Server::https(&certificate, move |asked| match asked.header("authorization") {
        "Basic dTpw" => asked.git_backend(&root),
        _ => Answer::new(403, "who are you?"),
    });
    let url = &server.url;
    let fetch = |config: &str, netrc: &str| {
        let home = Home::new();
        home.write(".gitconfig", config);
        home.write(".netrc", netrc);
        let io = format!(r#"lib.builtins.fetchgit {{ url = "{url}/r"; rev = "HEAD"; }}"#);
        crate::support::text(&home.script(&io).output().unwrap().stderr)
    };
    let trust = format!("[http]\nsslCAInfo = {}\n", certificate.display());
    let header =
        |at: &str| format!("[http \"{url}/{at}\"]\nextraHeader = Authorization: Basic dTpw\n");
    for (config, netrc, complaint) in [
        (trust.clone(), "machine 127.0.0.1 login u password p", None),
        (trust.clone() + &header("r"), "", None),
        (header("") + "sslVerify = false", "", None),
        (header(""), "", Some("certificate")),
        (trust.clone() + &header("other"), "", Some("403: who are you?")),
        (trust.clone() + &header("") + "extraHeader =", "", Some("403")),
    ] {
        let said = fetch(&config, netrc);
        assert_eq!(said.contains("error"), complaint.is_some(), "{config}\n{said}");
        assert_contains(&said, complaint.unwrap_or_default());
    }
}

#[test]
fn the_builtin_builder_undoes_a_content_encoding() {
    let home = Home::new();
    // "hello" as a brotli stream with one stored block.
    let server = Server::http(|_| {
        Answer::new(200, *b"\x40\x00\x10hello\x03").header("Content-Encoding", "br")
    });
    let hash = nix_exec_store::Hash::sha256("hello").to_base16();
    let file =
        format!(r#"import <nix/fetchurl.nix> {{ url = "{}/a"; sha256 = "{hash}"; }}"#, server.url);
    assert_eq!(home.script(&format!("io.print (builtins.readFile ({file}))")).succeeds(), "hello");
}

#[test]
#[cfg_attr(not(has = "openssl"), ignore = "needs openssl")]
fn an_answer_that_comes_before_the_upload_has_ended_is_heard() {
    fn refuse(mut stream: impl Read + Write) {
        _ = stream.read(&mut [0; 1024]);
        _ = stream.write_all(b"HTTP/1.1 413 Too Large\r\nContent-Length: 8\r\n\r\ntoo much");
        _ = stream.flush();
        // Closing with unread input discards whatever the kernel has not sent yet.
        std::thread::sleep(std::time::Duration::from_millis(300));
    }
    let home = Home::new();
    home.write("upload", vec![b'x'; 30 << 20]);
    let certificate = make_certificate(home.path());
    let post = |server: &Server| {
        let request = format!(r#"{{ url = "{}"; method = "POST"; inherit body; }}"#, server.url);
        let show = r#"answer: io.print "${toString answer.status} ${answer.body}""#;
        let mut script = home.script(&format!(
            r#"bind (io.readFile "upload") (body: bind (io.http {request}) ({show}))"#
        ));
        script.env("SSL_CERT_FILE", &certificate);
        script
    };
    for server in [Server::tcp("http", refuse), Server::tls(&certificate, refuse)] {
        assert_eq!(post(&server).succeeds(), "413 too much");
    }
    assert_contains(&post(&Server::tcp("http", drop)).fails_with(1), "127.0.0.1");
}

#[test]
fn http_yields_an_encoded_body_as_it_came() {
    let server = Server::http(|asked| {
        Answer::new(200, format!("asked for '{}'", asked.header("accept-encoding")))
            .header("Content-Encoding", "gzip")
    });
    let show = r#"answer: io.print "${answer.headers.content-encoding}: ${answer.body}""#;
    let io = format!(r#"bind (io.http {{ url = "{}"; }}) ({show})"#, server.url);
    assert_eq!(Home::new().script(&io).succeeds(), "gzip: asked for \'\'");
}

#[test]
fn a_failed_fetch_is_caught_by_try_and_repeated_by_retry() {
    let home = Home::new();
    let server = Server::http(|_| Answer::new(404, "not here"));
    let url = &server.url;
    for fetch in [
        format!(r#"builtins.fetchurl "{url}/a""#),
        format!(r#"builtins.fetchTarball "{url}/a.tar.gz""#),
        format!(r#"builtins.fetchGit "{url}/a""#),
        format!(r#"builtins.fetchTree "{url}/a.tar.gz""#),
        format!(r#"builtins.getFlake "{url}/a.tar.gz""#),
    ] {
        let io = format!(
            "let value = {fetch}; in bind (try (io.print value)) (outcome: io.print outcome.error.kind)"
        );
        let mut script = home.script(&io);
        script
            .env("NIX_CONFIG", "experimental-features = flakes\nflake-registry =\nsubstituters =");
        assert_eq!(script.succeeds(), "fetch", "{fetch}");
    }
    let requests = AtomicUsize::new(0);
    let server = Server::http(move |_| {
        Answer::new(if requests.fetch_add(1, SeqCst) < 2 { 404 } else { 200 }, "at last")
    });
    let fetch = format!(r#"io.print (builtins.readFile (builtins.fetchurl "{}/b"))"#, server.url);
    assert_eq!(
        home.script(&format!("retry {{ attempts = 3; delay = 0; }} ({fetch})")).succeeds(),
        "at last"
    );
    home.script(&format!(
        r#"io.print (toString (builtins.tryEval (builtins.fetchurl "{url}/a")).success)"#
    ))
    .fails_with(1);
}
