//! An answer's head, and its body as a stream that survives a broken connection.

use std::fs::File;
use std::io::{self, Read};

use ureq::http::HeaderMap;

use super::{Answer, Client, Error, ErrorKind, Location, Request, encoding};
use crate::compression::{Decoder, Format};

/// How much of a refusal's body goes into the error.
const EXCERPT_SIZE: u64 = 1000;

/// A server's answer. Read it for the body.
pub struct Response {
    request: Request,
    status: u16,
    headers: HeaderMap,
    redirects: Vec<HeaderMap>,
    body: Box<dyn Read + Send>,
    /// Where to ask for the rest of the body; `None` for a file.
    source: Option<(Client, Location)>,
    received: u64,
    /// The whole body's length, once it comes in ranges: a server may send less than was asked for.
    total: Option<u64>,
    attempt: u32,
}

impl Response {
    pub(super) fn new(
        client: Client,
        request: Request,
        location: Location,
        answer: Answer,
        redirects: Vec<HeaderMap>,
    ) -> Self {
        let (head, body) = answer.into_parts();
        Self {
            request,
            status: head.status.as_u16(),
            headers: head.headers,
            redirects,
            body: Box::new(body.into_reader()),
            source: Some((client, location)),
            received: 0,
            total: None,
            attempt: 1,
        }
    }

    pub(super) fn from_file(request: Request, file: io::Result<File>) -> Result<Self, Error> {
        let mut headers = HeaderMap::new();
        let nothing = || Box::new(io::empty());
        let (status, body): (_, Box<dyn Read + Send>) = match (&*request.method, file) {
            ("GET" | "HEAD", Err(error)) if error.kind() == io::ErrorKind::NotFound => {
                (404, nothing())
            }
            ("GET" | "HEAD", Err(error)) => {
                return Err(request.error(ErrorKind::Permanent(error.to_string())));
            }
            (method @ ("GET" | "HEAD"), Ok(file)) => {
                if let Some(metadata) = file.metadata().ok().filter(|metadata| metadata.is_file()) {
                    headers.insert("content-length", metadata.len().into());
                }
                (200, if method == "GET" { Box::new(file) } else { nothing() })
            }
            _ => (405, nothing()),
        };
        Ok(Self::whole(request, status, headers, body))
    }

    /// One that has no server to resume from.
    fn whole(
        request: Request,
        status: u16,
        headers: HeaderMap,
        body: Box<dyn Read + Send>,
    ) -> Self {
        let (redirects, source, total) = (Vec::new(), None, None);
        Self { request, status, headers, redirects, body, source, received: 0, total, attempt: 1 }
    }

    /// The status code.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// The URL that answered, after redirects and without a login.
    pub fn url(&self) -> String {
        self.source
            .as_ref()
            .map_or_else(|| self.request.url.clone(), |(_, at)| at.uri().to_string())
    }

    /// The first header of that name, if it is text.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// All headers, with their names in lower case.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()))
    }

    /// Every value that the redirects and then this answer gave to a header.
    pub fn header_history<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        let all = self.redirects.iter().chain([&self.headers]);
        all.flat_map(move |headers| headers.get_all(name)).filter_map(|value| value.to_str().ok())
    }

    /// The length that the server claims for the body.
    pub fn content_length(&self) -> Option<u64> {
        self.header("content-length")?.parse().ok()
    }

    /// Makes any status but 2xx an error, which shows the start of the body.
    pub fn success(self) -> Result<Self, Error> {
        let status @ (..200 | 300..) = self.status else { return Ok(self) };
        let request = Request::new(&self.request.method, &self.request.url);
        let mut start = Vec::new();
        // The status is the news; whatever can be read of the body only adds to it.
        let _ = self.decoded().map(|body| body.take(EXCERPT_SIZE).read_to_end(&mut start));
        let text = String::from_utf8_lossy(&start);
        let words = text.split(|it: char| it.is_whitespace() || it.is_control());
        let excerpt = Vec::from_iter(words.filter(|word| !word.is_empty())).join(" ");
        Err(request.error(ErrorKind::Status(status, excerpt)))
    }

    /// The body with its `Content-Encoding` undone.
    pub fn decoded(mut self) -> Result<Decoder<Self>, Error> {
        let request = Request::new(&self.request.method, &self.request.url);
        let error = |cause: io::Error| {
            cause
                .downcast()
                .unwrap_or_else(|it| request.error(ErrorKind::Permanent(it.to_string())))
        };
        let values = self.headers.get_all("content-encoding").into_iter();
        let encodings =
            Vec::from_iter(values.map(|it| String::from_utf8_lossy(it.as_bytes()))).join(",");
        if !encodings.is_empty() {
            let status = self.status;
            let body = encoding::decode(Box::new(self), &encodings).map_err(error)?;
            self = Self::whole(request.clone(), status, HeaderMap::new(), body);
        }
        Ok(Format::None.decoder(self))
    }

    /// The whole body, decoded. More than `limit` bytes are an error.
    pub fn bytes(self, limit: u64) -> Result<Vec<u8>, Error> {
        let request = Request::new(&self.request.method, &self.request.url);
        let error = |message| request.error(ErrorKind::Permanent(message));
        let mut bytes = Vec::new();
        let read = self.decoded()?.take(limit.saturating_add(1)).read_to_end(&mut bytes);
        read.map_err(|cause| cause.downcast().unwrap_or_else(|cause| error(cause.to_string())))?;
        if bytes.len() as u64 > limit {
            return Err(error(format!("the answer is longer than {limit} bytes")));
        }
        Ok(bytes)
    }

    /// Asks for the rest of the body, until that works or the attempts are used up.
    fn resume(&mut self) -> Option<Box<dyn Read + Send>> {
        let (client, location) = self.source.as_ref()?;
        if !(self.request.retry && self.request.method == "GET" && self.status == 200) {
            return None;
        }
        let request = self.request.clone().header("range", format!("bytes={}-", self.received));
        while client.pause(&request, self.attempt, None) {
            self.attempt += 1;
            let Ok(answer) = client.send_once(&request, location) else { continue };
            let (head, body) = answer.into_parts();
            let same = |name| head.headers.get(name) == self.headers.get(name);
            let unchanged = same("etag") && same("last-modified") && same("content-encoding");
            let range = head.headers.get("content-range").map_or(&[][..], |v| v.as_bytes());
            let continues = range.starts_with(format!("bytes {}-", self.received).as_bytes());
            let mut body = body.into_reader();
            match head.status.as_u16() {
                206 if unchanged && continues => {
                    let total = str::from_utf8(range).ok().and_then(|text| text.split_once('/'));
                    self.total =
                        total.and_then(|(_, it)| it.parse().ok()).or(self.content_length());
                    return Some(Box::new(body));
                }
                // The server knows no ranges: pass over what we have.
                200 if unchanged && same("content-length") => {
                    let skipped = io::copy(&mut body.by_ref().take(self.received), &mut io::sink());
                    if skipped.is_ok_and(|count| count == self.received) {
                        return Some(Box::new(body));
                    }
                }
                200..300 => return None,
                _ => {}
            }
        }
        None
    }
}

impl Read for Response {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let unfinished = self.total.is_some_and(|total| self.received < total);
            let read = self.body.read(buffer).and_then(|count| match count {
                0 if unfinished && !buffer.is_empty() => Err(io::ErrorKind::UnexpectedEof.into()),
                count => Ok(count),
            });
            match read {
                Ok(count) => {
                    self.received += count as u64;
                    return Ok(count);
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => return Err(error),
                Err(error) => match self.resume() {
                    Some(rest) => self.body = rest,
                    None if error.get_ref().is_some_and(|it| it.is::<Error>()) => {
                        return Err(error);
                    }
                    None => {
                        let kind = ErrorKind::Permanent(error.to_string());
                        return Err(self.request.error(kind).into());
                    }
                },
            }
        }
    }
}

impl std::fmt::Debug for Response {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Response({} from {})", self.status, self.url())
    }
}
