//! Serves a folder over HTTP on loopback, and takes uploads to it.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::listener::Listener;

/// How it misbehaves.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Fault {
    #[default]
    None,
    /// It closes the connection half-way through each NAR.
    CutNars,
    /// It closes the connection instead of answering a request for a NAR.
    DropNars,
    /// It goes silent half-way through each NAR.
    StallNars,
    /// It wants this `Authorization` header.
    Login(&'static str),
}

pub struct CacheServer {
    listener: Listener,
    requests: Arc<Mutex<Vec<String>>>,
}

impl CacheServer {
    pub fn start(folder: &Path, fault: Fault) -> Self {
        let (folder, requests) = (folder.to_owned(), Arc::<Mutex<_>>::default());
        let site = Site { folder, fault, requests: requests.clone() };
        Self { listener: Listener::start(move |stream| _ = site.serve(&stream)), requests }
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.listener.port)
    }

    /// The requests since the last call, each as `METHOD /PATH`.
    pub fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.requests.lock().unwrap())
    }
}

struct Site {
    folder: PathBuf,
    fault: Fault,
    requests: Arc<Mutex<Vec<String>>>,
}

impl Site {
    fn serve(&self, mut stream: &TcpStream) -> io::Result<()> {
        let mut input = BufReader::new(stream);
        loop {
            let lines = input.by_ref().lines().map_while(Result::ok);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let words: Vec<_> = head.first().map_or("", String::as_str).split(' ').collect();
            let [method, path, _] = words[..] else { return Ok(()) };
            let header = |name: &str| {
                let mut fields = head.iter().filter_map(|line| line.split_once(": "));
                fields.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
            };
            self.requests.lock().unwrap().push(format!("{method} {path}"));
            let file = self.folder.join(&path[1..]);
            let (status, body) = match (self.fault, method) {
                (Fault::Login(login), _) if header("authorization") != Some(login) => {
                    (401, Vec::new())
                }
                (Fault::DropNars, _) if path.starts_with("/nar/") => return Ok(()),
                (_, "PUT") => {
                    let mut body = vec![0; header("content-length").unwrap().parse().unwrap()];
                    input.read_exact(&mut body)?;
                    fs::create_dir_all(file.parent().unwrap())?;
                    fs::write(file, body).map(|()| (200, Vec::new()))?
                }
                _ => fs::read(file).map_or((404, Vec::new()), |body| (200, body)),
            };
            stream.write_all(
                format!("HTTP/1.1 {status} -\r\nContent-Length: {}\r\n\r\n", body.len()).as_bytes(),
            )?;
            if path.starts_with("/nar/") && matches!(self.fault, Fault::CutNars | Fault::StallNars)
            {
                stream.write_all(&body[..body.len() / 2])?;
                return if self.fault == Fault::CutNars {
                    Ok(())
                } else {
                    input.fill_buf().map(drop)
                };
            }
            stream.write_all(if method == "HEAD" { &[] } else { &body })?;
        }
    }
}
