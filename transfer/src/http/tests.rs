//! The client against a scripted server on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::thread::JoinHandle;

use super::*;

/// Gives each connection the next answer. Yields the requests, in lower case.
fn serve(answers: Vec<String>) -> (String, JoinHandle<Vec<String>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let exchange = move |answer: String| {
        let mut stream = BufReader::new(listener.accept().unwrap().0);
        let mut request = String::new();
        while !request.ends_with("\r\n\r\n") {
            assert_ne!(stream.read_line(&mut request).unwrap(), 0);
        }
        let mut request = request.to_lowercase();
        let length = request.lines().find_map(|line| line.strip_prefix("content-length: "));
        let length = length.map_or(0, |length| length.parse().unwrap());
        stream.by_ref().take(length).read_to_string(&mut request).unwrap();
        stream.get_mut().write_all(answer.as_bytes()).unwrap();
        request
    };
    (url, std::thread::spawn(|| answers.into_iter().map(exchange).collect()))
}

fn answer(status: u16, headers: &str, body: &str) -> String {
    let length = body.len();
    format!(
        "HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {length}\r\n{headers}\r\n{body}"
    )
}

fn settings() -> Settings {
    Settings { attempts: 3, retry_delay: Duration::from_millis(1), ..Settings::default() }
}

#[test]
fn passing_failures_are_retried_a_bounded_number_of_times() {
    let client = Client::new(settings());
    let (url, _) = serve(vec![answer(503, "", ""), String::new(), answer(200, "", "at last")]);
    assert_eq!(client.get(&url).unwrap().bytes(100).unwrap(), b"at last");

    let (url, _) = serve([503, 503, 502, 200].map(|status| answer(status, "", "")).into());
    assert_eq!(client.get(&url).unwrap_err().status(), Some(502));
}

#[test]
fn lasting_failures_and_posts_are_not_retried() {
    let client = Client::new(settings());
    let (url, _) = serve([404, 503, 200].map(|status| answer(status, "", "")).into());
    let error = client.get(&url.replace("//", "//me:secret@")).unwrap_err().to_string();
    assert_eq!(
        error,
        format!("unable to download '{}': HTTP error 404", url.replace("//", "//***@"))
    );
    assert_eq!(client.send(Request::new("POST", url)).unwrap().status(), 503);
}

#[test]
fn server_errors_are_retried_as_in_nix() {
    for (first, last) in [(507, 200), (522, 200), (501, 501), (505, 505), (511, 511)] {
        let (url, _) = serve(vec![answer(first, "", ""), answer(200, "", "")]);
        assert_eq!(Client::new(settings()).send(Request::get(url)).unwrap().status(), last);
    }
}

#[test]
fn a_token_is_not_sent_to_another_origin_even_to_resume() {
    let whole = answer(200, "", "0123456789");
    let (other, server) = serve(vec![whole.replace("456789", ""), whole]);
    let (url, _) = serve(vec![answer(302, &format!("Location: {other}\r\n"), "")]);
    let request = Request::get(url).header("Authorization", "secret");
    let response = Client::new(settings()).send(request.header("Private-Token", "secret"));
    assert_eq!(response.unwrap().bytes(100).unwrap(), b"0123456789");
    assert!(!server.join().unwrap().concat().contains("secret"));
}

#[test]
fn a_range_that_stops_short_is_not_the_end() {
    let client = Client::new(settings());
    let broken = answer(200, "", "0123456789").replace("456789", "");
    let part = |range, body| answer(206, &format!("Content-Range: bytes {range}/10\r\n"), body);
    let (url, _) = serve(vec![broken.clone(), part("4-6", "456"), part("7-9", "789")]);
    assert_eq!(client.get(&url).unwrap().bytes(100).unwrap(), b"0123456789");
    let (url, _) = serve(vec![broken, part("4-6", "456"), part("7-8", "78")]);
    assert!(client.get(&url).unwrap().bytes(100).is_err());
}

#[test]
fn a_login_follows_redirects_only_within_its_origin() {
    let (other, other_server) = serve(vec![answer(200, "", "done")]);
    let (url, server) = serve(vec![
        answer(307, "Location: b\r\n", ""),
        answer(303, &format!("Location: {other}/c\r\n"), ""),
    ]);
    let request = Request::new("POST", url.replace("//", "//me:pw@") + "/a");
    let response = Client::new(settings()).send(request.body(Body::Bytes(b"data".into()))).unwrap();
    assert_eq!(response.url(), format!("{other}/c"));
    let second = &server.join().unwrap()[1];
    assert!(second.starts_with("post /b ") && second.ends_with("data"), "{second}");
    assert!(second.contains("authorization: basic bwu6chc="), "{second}");
    let third = &other_server.join().unwrap()[0];
    assert!(third.starts_with("get /c ") && !third.contains("authorization"), "{third}");
}

#[test]
fn a_redirect_loop_ends() {
    let (url, _) = serve(vec![answer(302, "Location: /\r\n", ""); MAX_REDIRECTS + 1]);
    let error = Client::new(settings()).get(&url).unwrap_err().to_string();
    assert!(error.ends_with("too many redirects"), "{error}");
}

#[test]
fn a_broken_download_resumes_unless_the_file_has_changed() {
    let client = Client::new(settings());
    let whole = |etag| answer(200, &format!("ETag: {etag}\r\n"), "0123456789");
    let broken = whole("a").replace("456789", "");
    let rest = answer(206, "ETag: a\r\nContent-Range: bytes 4-9/10\r\n", "456789");
    for second in [rest, whole("a")] {
        let (url, server) = serve(vec![broken.clone(), second]);
        assert_eq!(client.get(&url).unwrap().bytes(100).unwrap(), b"0123456789");
        assert!(server.join().unwrap()[1].contains("range: bytes=4-"));
    }
    let (url, _) = serve(vec![broken, whole("b")]);
    assert!(client.get(&url).unwrap().bytes(100).is_err());
}

#[test]
fn a_file_is_uploaded_with_the_login_from_netrc() {
    let folder = tempfile::tempdir().unwrap();
    let (netrc, file) = (folder.path().join("netrc"), folder.path().join("a b"));
    std::fs::write(&netrc, "machine 127.0.0.1 login me password pw").unwrap();
    std::fs::write(&file, "contents").unwrap();
    let client = Client::new(Settings { netrc_file: Some(netrc), ..settings() });
    let (url, server) = serve(vec![answer(500, "", ""), answer(201, "", "")]);
    client.send(Request::new("PUT", url).body(Body::File(file))).unwrap().success().unwrap();
    let request = &server.join().unwrap()[1];
    assert!(request.contains("basic bwu6chc=") && request.ends_with("contents"), "{request}");

    let url = format!("file://{}/a%20b", folder.path().display());
    assert_eq!(client.get(&url).unwrap().bytes(8).unwrap(), b"contents");
    assert!(client.get(&url).unwrap().bytes(7).is_err());
}

#[test]
fn a_silent_server_times_out() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let client = Client::new(Settings { stall_timeout: Duration::from_millis(20), ..settings() });
    let error = client.get(&format!("http://{}", listener.local_addr().unwrap())).unwrap_err();
    assert!(error.to_string().contains("timeout"), "{error}");
}

#[test]
fn a_refusal_shows_the_start_of_its_body_and_no_control_codes() {
    let (url, _) =
        serve(vec![answer(403, "", &format!("rate\x1b\r\n limit {}", "x".repeat(5000)))]);
    let error = Client::new(settings()).get(&url).unwrap_err().to_string();
    assert!(error.contains("HTTP error 403: rate limit xx") && error.len() < 1100, "{error}");
}
