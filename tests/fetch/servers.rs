//! Servers as people set them up, which curl and git take.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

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
