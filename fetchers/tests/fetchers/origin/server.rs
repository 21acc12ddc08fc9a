//! Servers on a port of 127.0.0.1 that the system picks.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::run;

type TlsStream = rustls::StreamOwned<rustls::ServerConnection, TcpStream>;

/// It listens until dropped.
pub struct Server {
    /// The scheme, address and port.
    pub url: String,
    pub port: u16,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    connections: AtomicUsize,
    down: AtomicBool,
    dropped: AtomicBool,
}

impl Server {
    pub fn tcp(scheme: &str, handle: impl Fn(TcpStream) + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let (state, handle) = (Arc::new(State::default()), Arc::new(handle));
        let server =
            Self { url: format!("{scheme}://127.0.0.1:{port}"), port, state: state.clone() };
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !state.dropped.load(SeqCst))
            {
                state.connections.fetch_add(1, SeqCst);
                if !state.down.load(SeqCst) {
                    let handle = handle.clone();
                    std::thread::spawn(move || handle(stream));
                }
            }
        });
        server
    }

    /// Gives each connection to a new process, as inetd does.
    pub fn inetd(scheme: &str, command: impl Fn() -> Command + Send + Sync + 'static) -> Self {
        Self::tcp(scheme, move |stream| {
            let socket = OwnedFd::from(stream);
            let input = socket.try_clone().unwrap();
            command().stdin(input).stdout(socket).stderr(Stdio::null()).status().unwrap();
        })
    }

    /// `git daemon` for the repositories below `root`.
    pub fn git_daemon(root: &Path) -> Self {
        let base = format!("--base-path={}", root.display());
        Self::inetd("git", move || {
            let mut command = Command::new("git");
            command.args(["daemon", "--inetd", "--export-all", "--log-destination=none", &base]);
            command
        })
    }

    pub fn http(handle: impl Fn(&Asked) -> Answer + Send + Sync + 'static) -> Self {
        Self::tcp("http", move |stream| drop(exchange(stream, &handle)))
    }

    /// `identity` is from [`make_certificate`].
    pub fn https(
        identity: &Path,
        handle: impl Fn(&Asked) -> Answer + Send + Sync + 'static,
    ) -> Self {
        Self::tls(identity, move |stream| drop(exchange(stream, &handle)))
    }

    /// Gives `handle` each connection, for it to speak HTTP on.
    pub fn tls(identity: &Path, handle: impl Fn(TlsStream) + Send + Sync + 'static) -> Self {
        let certificate = CertificateDer::from_pem_file(identity).unwrap();
        let key = PrivateKeyDer::from_pem_file(identity.with_extension("key")).unwrap();
        #[allow(deprecated, reason = "its replacement needs the ring provider, deprecated too")]
        let config = rustls::ServerConfig::builder().with_no_client_auth();
        let config = Arc::new(config.with_single_cert(vec![certificate], key).unwrap());
        Self::tcp("https", move |stream| {
            let connection = rustls::ServerConnection::new(config.clone()).unwrap();
            handle(TlsStream::new(connection, stream));
        })
    }

    pub fn connections(&self) -> usize {
        self.state.connections.load(SeqCst)
    }

    /// From now on it hangs up at once. It keeps the port, which nothing else can then take.
    pub fn go_down(&self) {
        self.state.down.store(true, SeqCst);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.state.dropped.store(true, SeqCst);
        let _wake = TcpStream::connect(("127.0.0.1", self.port));
    }
}

/// A self-signed certificate for 127.0.0.1, with its key beside it. It needs `openssl`.
pub fn make_certificate(folder: &Path) -> PathBuf {
    let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test \
                     -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE \
                     -out server.pem -keyout server.key";
    run(Command::new("openssl").args(arguments.split(' ')).current_dir(folder), b"");
    folder.join("server.pem")
}

/// An HTTP request. The headers' names are in lower case.
#[derive(Clone)]
pub struct Asked {
    pub method: String,
    pub target: String,
    pub headers: BTreeMap<String, String>,
    pub body: Vec<u8>,
}

impl Asked {
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value)
    }

    /// What `git http-backend` answers for the repositories below `root`.
    pub fn git_backend(&self, root: &Path) -> Answer {
        let (path, query) = self.target.split_once('?').unwrap_or((&self.target, ""));
        let mut command = Command::new("git");
        command.arg("http-backend").env("GIT_PROJECT_ROOT", root).envs([
            ("GIT_HTTP_EXPORT_ALL", "1"),
            ("REQUEST_METHOD", &self.method),
            ("PATH_INFO", path),
            ("QUERY_STRING", query),
            ("CONTENT_TYPE", self.header("content-type")),
            ("HTTP_CONTENT_ENCODING", self.header("content-encoding")),
            ("GIT_PROTOCOL", self.header("git-protocol")),
        ]);
        // Its status is not 0 when it refuses a request, but it has written the refusal.
        let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut child = piped.spawn().unwrap();
        child.stdin.take().unwrap().write_all(&self.body).unwrap();
        let output = child.wait_with_output().unwrap().stdout;
        let mut body = &output[..];
        let headers = read_headers(&mut body).unwrap();
        let status = headers.get("status").map_or(200, |text| text[..3].parse().unwrap());
        let kind = headers.get("content-type").map_or("text/plain", |kind| kind);
        Answer::new(status, body).header("Content-Type", kind)
    }
}

pub struct Answer {
    status: u16,
    headers: String,
    body: Vec<u8>,
}

impl Answer {
    pub fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self { status, headers: String::new(), body: body.into() }
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers += &format!("{name}: {value}\r\n");
        self
    }
}

fn read_headers(input: &mut impl BufRead) -> io::Result<BTreeMap<String, String>> {
    let mut headers = BTreeMap::new();
    for line in input.lines() {
        let line = line?;
        let Some((name, value)) = line.split_once(':') else { break };
        headers.insert(name.to_lowercase(), value.trim().to_owned());
    }
    Ok(headers)
}

fn exchange(stream: impl Read + Write, handle: &impl Fn(&Asked) -> Answer) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    let mut line = String::new();
    stream.read_line(&mut line)?;
    let [method, target, _] = line.split(' ').collect::<Vec<_>>()[..] else { return Ok(()) };
    let headers = read_headers(&mut stream)?;
    let mut body = vec![0; headers.get("content-length").map_or(0, |text| text.parse().unwrap())];
    stream.read_exact(&mut body)?;
    let Answer { status, headers, body } =
        handle(&Asked { method: method.into(), target: target.into(), headers, body });
    let (stream, length) = (stream.get_mut(), body.len());
    let head = format!("HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {length}\r\n");
    stream.write_all(&[head.as_bytes(), headers.as_bytes(), b"\r\n", &body].concat())?;
    stream.flush()
}
