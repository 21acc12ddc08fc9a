//! gix's HTTP transport on our client, so that git shares its proxy, CA and retry rules.
//!
//! gix takes a request's three streams first and writes the body afterwards. So the request is
//! sent when the answer is first read.

use std::any::Any;
use std::cell::{OnceCell, RefCell};
use std::io::{self, BufReader, Read, Write};
use std::rc::Rc;

use gix_transport::client::AuthenticationRequired;
use gix_transport::client::blocking_io::http::{GetResponse, Http, PostBodyDataKind, PostResponse};
use nix_exec_transfer::compression::Decoder;
use nix_exec_transfer::http::{Body, Client, Request, Response};

pub(super) struct Backend {
    client: Client,
    /// What the user's configuration adds to each request.
    extra_headers: Vec<(String, Vec<u8>)>,
    first_origin: OnceCell<Option<url::Origin>>,
    /// Where the first request was redirected to; later ones go straight there.
    moved_to: Rc<RefCell<Option<String>>>,
}

impl Backend {
    pub fn new(client: Client, extra_headers: Vec<(String, Vec<u8>)>) -> Self {
        Self { client, extra_headers, first_origin: OnceCell::new(), moved_to: Rc::default() }
    }

    fn exchange(
        &self,
        method: &str,
        (url, base): (&str, &str),
        headers: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> PostResponse<Stream, Stream, Part> {
        // Fetching changes nothing on the server, so a POST can be repeated too.
        let mut request = Request::new(method, url).retry(true);
        for header in headers {
            if let Some((name, value)) = header.as_ref().split_once(": ")
                && !self.extra_headers.iter().any(|(own, _)| own.eq_ignore_ascii_case(name))
            {
                request = request.header(name, value);
            }
        }
        // They were meant for the server that the user named, and may hold a token.
        let origin = url::Url::parse(url).ok().map(|url| url.origin());
        if *self.first_origin.get_or_init(|| origin.clone()) == origin {
            for (name, value) in &self.extra_headers {
                request = request.header(name, &**value);
            }
        }
        let exchange = Rc::new(RefCell::new(Exchange {
            client: self.client.clone(),
            moved_to: self.moved_to.clone(),
            tail: url.strip_prefix(base).unwrap_or(url).to_owned(),
            request: Some(request),
            body: Vec::new(),
            answer: None,
        }));
        let part = |is_head| Part { exchange: exchange.clone(), is_head };
        PostResponse {
            post_body: part(false),
            headers: BufReader::new(part(true)),
            body: BufReader::with_capacity(64 << 10, part(false)),
        }
    }
}

impl Http for Backend {
    type Headers = Stream;
    type ResponseBody = Stream;
    type PostBody = Part;

    fn get(
        &mut self,
        url: &str,
        base_url: &str,
        headers: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> gix::Result<GetResponse<Stream, Stream>> {
        Ok(self.exchange("GET", (url, base_url), headers).into())
    }

    fn post(
        &mut self,
        url: &str,
        base_url: &str,
        headers: impl IntoIterator<Item = impl AsRef<str>>,
        _: PostBodyDataKind,
    ) -> gix::Result<PostResponse<Stream, Stream, Part>> {
        Ok(self.exchange("POST", (url, base_url), headers))
    }

    fn configure(&mut self, _: &dyn Any) -> gix::Result<()> {
        Ok(())
    }

    fn redirected_base_url(&self) -> Option<String> {
        self.moved_to.borrow().clone()
    }
}

struct Exchange {
    client: Client,
    moved_to: Rc<RefCell<Option<String>>>,
    /// What the URL adds to the repository's.
    tail: String,
    request: Option<Request>,
    body: Vec<u8>,
    answer: Option<(io::Cursor<String>, Decoder<Response>)>,
}

impl Exchange {
    fn send(&mut self, mut request: Request) -> io::Result<()> {
        if !self.body.is_empty() {
            request = request.body(Body::Bytes(std::mem::take(&mut self.body)));
        }
        let response = self.client.send(request)?;
        if response.header_history("location").next().is_some() {
            *self.moved_to.borrow_mut() =
                response.url().strip_suffix(&self.tail).map(str::to_owned);
        }
        if response.status() == 401 {
            let www_authenticate = response.header_history("www-authenticate").map(Into::into);
            let cause = AuthenticationRequired { www_authenticate: www_authenticate.collect() };
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, cause));
        }
        // gix wants the exact type. git passes over its parameters, and looks at it only at first,
        // to tell a dumb server.
        let kind = match self.tail.ends_with("/git-upload-pack") {
            true => "application/x-git-upload-pack-result",
            false => {
                response.header("content-type").and_then(|it| it.split(';').next()).unwrap_or("")
            }
        };
        let head = format!("Content-Type: {}\n", kind.to_ascii_lowercase());
        self.answer = Some((io::Cursor::new(head), response.success()?.decoded()?));
        Ok(())
    }
}

type Stream = BufReader<Part>;

/// One end of an [`Exchange`].
pub(super) struct Part {
    exchange: Rc<RefCell<Exchange>>,
    is_head: bool,
}

impl Read for Part {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut exchange = self.exchange.borrow_mut();
        if let Some(request) = exchange.request.take() {
            exchange.send(request)?;
        }
        match &mut exchange.answer {
            Some((head, _)) if self.is_head => head.read(buffer),
            Some((_, body)) => body.read(buffer),
            None => Ok(0),
        }
    }
}

impl Write for Part {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.exchange.borrow_mut().body.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
