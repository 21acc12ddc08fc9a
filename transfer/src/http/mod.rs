//! A blocking HTTP client for downloads, binary caches and git.
//!
//! A [`Client`] sends a [`Request`] and returns a [`Response`], which is a stream. It follows
//! redirects, retries transient failures, resumes broken downloads, and reads the proxy variables,
//! the CA variables and a netrc file. `file://` URLs answer as a server would. Making a client
//! costs nothing: certificates are read when the first `https` URL is.
//!
//! ```
//! use nix_exec_transfer::http::{Client, Request, Settings};
//!
//! let client = Client::new(Settings::default());
//! assert_eq!(client.send(Request::get("file:///no/such/file"))?.status(), 404);
//! assert_eq!(client.get("file:///dev/null")?.bytes(100)?, b"");
//! # Ok::<(), nix_exec_transfer::http::Error>(())
//! ```

mod connect;
mod dial;
mod early_answer;
mod encoding;
mod location;
mod netrc;
mod response;
#[cfg(test)]
mod tests;
mod tls;
mod trust;
mod x509;

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use nix_exec_base::Cancel;
use nix_exec_base::gate::Gate;
use nix_exec_base::links::LastLink;
use ureq::http::{self, HeaderMap};

use connect::Agents;
use location::Location;
pub use location::redact;
#[doc(hidden)]
pub use location::{file_path, server_of};
pub use nix_exec_base::settings::Http as Settings;
pub use response::Response;

const MAX_REDIRECTS: usize = 20;
const MAX_RETRY_DELAY: Duration = Duration::from_secs(30);

/// What git can say about a server, and `nix.conf` cannot.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Used instead of those that the variables name; empty for none. `no_proxy` still applies.
    pub proxy: Option<String>,
    /// A folder of further certificates to trust.
    pub ca_folder: Option<PathBuf>,
    /// A PEM file with the certificate to show to servers.
    pub client_certificate: Option<PathBuf>,
    /// Its key, if that is not in the same file.
    pub client_key: Option<PathBuf>,
    /// Looked at before [`Settings::netrc_file`].
    pub first_netrc_file: Option<PathBuf>,
}

/// A failed request.
#[derive(Debug, thiserror::Error)]
#[error("unable to {verb} '{url}': {kind}")]
pub struct Error {
    verb: &'static str,
    url: String,
    kind: ErrorKind,
}

#[derive(Debug, thiserror::Error)]
enum ErrorKind {
    /// With the start of the body, which is often the only place that gives the reason.
    #[error("HTTP error {0}{colon}{1}", colon = if .1.is_empty() { "" } else { ": " })]
    Status(u16, String),
    /// Worth another attempt.
    #[error("{0}")]
    Transient(String),
    #[error("{0}")]
    Permanent(String),
    /// By the client's gate.
    #[error("{0}")]
    Refused(String),
}

impl Error {
    fn new(method: &str, url: &str, kind: ErrorKind) -> Self {
        let verb = match method {
            "GET" | "HEAD" => "download",
            "PUT" => "upload to",
            _ => "send a request to",
        };
        Self { verb, url: redact(url), kind }
    }

    /// Whether the client's gate has refused it.
    #[doc(hidden)]
    pub fn is_refusal(&self) -> bool {
        matches!(self.kind, ErrorKind::Refused(_))
    }

    /// The server's status, if that is what went wrong.
    pub fn status(&self) -> Option<u16> {
        match self.kind {
            ErrorKind::Status(status, _) => Some(status),
            _ => None,
        }
    }
}

impl From<Error> for nix_exec_base::Error {
    fn from(error: Error) -> Self {
        let kind = match error.is_refusal() {
            true => nix_exec_base::ErrorKind::Refused,
            false => nix_exec_base::ErrorKind::Http(error.status()),
        };
        Self::with_kind(kind, error.to_string())
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        match error.is_refusal() {
            true => nix_exec_base::Error::from(error).into(),
            false => io::Error::other(error),
        }
    }
}

impl From<ureq::Error> for ErrorKind {
    fn from(error: ureq::Error) -> Self {
        use ureq::Error::{ConnectionFailed, Io, Timeout};
        match error {
            // rustls reports a bad certificate as invalid data.
            Io(error) if error.kind() == io::ErrorKind::InvalidData => {
                Self::Permanent(error.to_string())
            }
            Io(error) => Self::Transient(error.to_string()),
            Timeout(_) | ConnectionFailed => Self::Transient(error.to_string()),
            _ => Self::Permanent(error.to_string()),
        }
    }
}

/// What a request sends. Each kind can be sent again after a redirect or a failure.
#[derive(Clone, Debug, Default)]
pub enum Body {
    /// Nothing.
    #[default]
    Empty,
    /// These bytes.
    Bytes(Vec<u8>),
    /// This file's contents, streamed.
    File(PathBuf),
}

/// A request that has not been sent.
#[derive(Clone, Debug)]
pub struct Request {
    method: String,
    url: String,
    headers: Vec<(String, Vec<u8>)>,
    body: Body,
    retry: bool,
    /// Instead of the setting.
    attempts: Option<u32>,
    cancel: Cancel,
}

impl Request {
    /// A request with any method. Only those that HTTP calls idempotent are retried.
    pub fn new(method: &str, url: impl Into<String>) -> Self {
        let retry = matches!(method, "GET" | "HEAD" | "PUT" | "DELETE" | "OPTIONS");
        let (method, url, cancel) = (method.into(), url.into(), Cancel::default());
        Self { method, url, headers: vec![], body: Body::Empty, retry, attempts: None, cancel }
    }

    /// A `GET` request.
    pub fn get(url: impl Into<String>) -> Self {
        Self::new("GET", url)
    }

    /// Adds a header. One that HTTP cannot carry is an error when the request is sent.
    pub fn header(mut self, name: impl Into<String>, value: impl Into<Vec<u8>>) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// Sets the body.
    pub fn body(self, body: Body) -> Self {
        Self { body, ..self }
    }

    /// Says whether sending this request twice is harmless, whatever its method.
    pub fn retry(self, retry: bool) -> Self {
        Self { retry, ..self }
    }

    /// Has it tried at most so many times, whatever its method and the settings.
    #[doc(hidden)]
    pub fn attempts(self, attempts: u32) -> Self {
        Self { retry: true, attempts: Some(attempts), ..self }
    }

    /// Keeps it from being sent again after a cancellation.
    #[doc(hidden)]
    pub fn until(self, cancel: Cancel) -> Self {
        Self { cancel, ..self }
    }

    fn has_header(&self, name: &str) -> bool {
        self.headers.iter().any(|(own, _)| own.eq_ignore_ascii_case(name))
    }

    fn remove_headers(&mut self, names: &[&str]) {
        self.headers.retain(|(own, _)| !names.iter().any(|name| own.eq_ignore_ascii_case(name)));
    }

    fn error(&self, kind: ErrorKind) -> Error {
        Error::new(&self.method, &self.url, kind)
    }
}

/// Sends requests. Clones share their connections, also between threads.
#[derive(Clone, Debug)]
pub struct Client(Arc<Shared>, Gate);

#[derive(Debug)]
struct Shared {
    settings: Settings,
    options: Options,
    agents: Agents,
}

impl Client {
    /// A client that has not yet opened or read anything.
    pub fn new(settings: Settings) -> Self {
        Self::with_options(settings, Options::default())
    }

    /// The same, with more than `nix.conf` can say.
    pub fn with_options(settings: Settings, options: Options) -> Self {
        Self(Arc::new(Shared { settings, options, agents: Agents::default() }), Gate::default())
    }

    /// The same client, which asks `gate` about each server and file, after redirects too.
    #[doc(hidden)]
    pub fn behind(&self, gate: Gate) -> Self {
        Self(self.0.clone(), gate)
    }

    /// Fails if the gate would refuse a request for `url`.
    #[doc(hidden)]
    pub fn admit(&self, url: &str) -> nix_exec_base::Result<()> {
        let answer = match (file_path(url), server_of(url)) {
            (Some(path), _) => self.1.read(&path, LastLink::Follow).map(drop),
            (_, Some((host, port))) => self.1.connect(&host, port),
            _ => Ok(()),
        };
        answer.or_else(|error| if is_refusal(&error) { Err(error) } else { Ok(()) })
    }

    /// Downloads `url`. Any status but 2xx is an error.
    pub fn get(&self, url: &str) -> Result<Response, Error> {
        self.send(Request::get(url))?.success()
    }

    /// Sends `request` and returns the last answer, whatever its status.
    pub fn send(&self, mut request: Request) -> Result<Response, Error> {
        if let Some(path) = file_path(&request.url) {
            return match self.1.read(&path, LastLink::Follow) {
                Ok(path) => Response::from_file(request, File::open(&*path)),
                Err(error) if is_refusal(&error) => {
                    Err(request.error(ErrorKind::Refused(error.to_string())))
                }
                Err(error) => Response::from_file(
                    request,
                    Err(match error.kind() {
                        nix_exec_base::ErrorKind::Io(kind) => io::Error::new(kind, error),
                        _ => error.into(),
                    }),
                ),
            };
        }
        let (method, first_url) = (request.method.clone(), request.url.clone());
        let error = |kind| Error::new(&method, &first_url, kind);
        let mut location = Location::parse(&request.url).map_err(error)?;
        let mut redirects = Vec::new();
        loop {
            let answer = self.send_with_retries(&request, &location).map_err(error)?;
            let status = answer.status().as_u16();
            let target = match (status, answer.headers().get("location")) {
                (300..=303 | 307 | 308, Some(target)) => target.as_bytes(),
                _ => return Ok(Response::new(self.clone(), request, location, answer, redirects)),
            };
            if redirects.len() == MAX_REDIRECTS {
                return Err(error(ErrorKind::Permanent("too many redirects".into())));
            }
            let next = location.join(target).map_err(error)?;
            if !next.same_origin(&location) {
                request.remove_headers(&["authorization", "cookie", "private-token", "host"]);
            }
            if status == 303 && method != "HEAD" || status < 303 && method == "POST" {
                (request.method, request.body) = ("GET".into(), Body::Empty);
                request.remove_headers(&["content-type", "content-length"]);
            }
            location = next;
            redirects.push(answer.into_parts().0.headers);
        }
    }

    fn send_with_retries(&self, request: &Request, to: &Location) -> Result<Answer, ErrorKind> {
        let mut attempt = 1;
        loop {
            let result = self.send_once(request, to);
            let passing = match &result {
                Ok(answer) => is_passing(answer.status().as_u16()),
                Err(kind) => matches!(kind, ErrorKind::Transient(_)),
            };
            let asked = result.as_ref().ok().and_then(|answer| retry_after(answer.headers()));
            if !(passing && self.pause(request, attempt, asked)) {
                return result;
            }
            attempt += 1;
        }
    }

    /// Waits until it is time for the attempt after this one, and tells whether there is to be one.
    fn pause(&self, request: &Request, attempt: u32, asked: Option<Duration>) -> bool {
        let usual = self.0.settings.retry_delay.saturating_mul(2u32.saturating_pow(attempt - 1));
        request.retry
            && attempt < request.attempts.unwrap_or(self.0.settings.attempts)
            && request.cancel.sleep(asked.unwrap_or(usual).min(MAX_RETRY_DELAY)).is_ok()
    }

    fn send_once(&self, request: &Request, to: &Location) -> Result<Answer, ErrorKind> {
        self.1.connect(to.host(), to.port()).map_err(|it| ErrorKind::Refused(it.to_string()))?;
        let agent = self.0.agents.for_location(to, &self.0.settings, &self.0.options)?;
        let mut head = http::Request::builder().method(&*request.method).uri(to.uri());
        for (name, value) in &request.headers {
            head = head.header(name, &value[..]);
        }
        if !request.has_header("authorization")
            && let Some(login) = self.login(to)
        {
            let login = base64::engine::general_purpose::STANDARD.encode(login);
            head = head.header("authorization", format!("Basic {login}"));
        }
        let head = head.body(()).map_err(|error| ErrorKind::Permanent(error.to_string()))?;
        Ok(match &request.body {
            // Without a length these methods would get a chunked body, which many servers refuse.
            Body::Empty if matches!(&*request.method, "POST" | "PUT" | "PATCH") => {
                agent.run(head.map(|()| ""))
            }
            Body::Empty => agent.run(head),
            Body::Bytes(bytes) => agent.run(head.map(|()| &bytes[..])),
            Body::File(path) => {
                let file = File::open(path).map_err(|error| {
                    ErrorKind::Permanent(format!("opening '{}': {error}", path.display()))
                })?;
                agent.run(head.map(|()| file))
            }
        }?)
    }

    /// The URL's own, or else a netrc file's, which may also give the password of the URL's user.
    fn login(&self, to: &Location) -> Option<Vec<u8>> {
        let (own, user) = (to.login(), to.lone_user());
        if own.is_some() && user.is_none() {
            return own;
        }
        let files = self.0.options.first_netrc_file.iter().chain(&self.0.settings.netrc_file);
        let found = files.flat_map(std::fs::read).find_map(|text| {
            netrc::login(&String::from_utf8_lossy(&text), to.host(), user.as_deref())
        });
        found.map(String::into_bytes).or(own)
    }
}

fn is_refusal(error: &nix_exec_base::Error) -> bool {
    error.kind() == nix_exec_base::ErrorKind::Refused
}

type Answer = http::Response<ureq::Body>;

/// As in Nix, any server error may pass, except those that say what the server cannot do.
fn is_passing(status: u16) -> bool {
    matches!(status, 408 | 429 | 500..600) && !matches!(status, 501 | 505 | 511)
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    headers.get("retry-after")?.to_str().ok()?.parse().ok().map(Duration::from_secs)
}
