//! Reading from a descriptor while other fibers run.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex};

use nix_exec_base::reason;
use nix_exec_evaluator::Result;
use rustix::buffer::spare_capacity;
use rustix::event::PollFlags;
use rustix::fs::{FileType, SeekFrom};
use rustix::io::{Errno, read};
use rustix::pipe::{PipeFlags, SpliceFlags, pipe_with, tee};

use super::request::Reply;
use super::wait::{is_ready, when_ready};
use crate::world::IO;

/// How much is read at once, when reading ahead is allowed.
const BLOCK: usize = 64 << 10;
/// After so many reads, a flood makes way for other fibers and for a cancellation.
const READS_IN_A_ROW: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Amount {
    /// One line. Nothing after it is read.
    Line,
    /// As many whole lines as are at hand.
    Lines,
    Rest,
}

pub(super) struct Input {
    /// For messages.
    name: String,
    /// Without one, it is standard input.
    fd: Option<OwnedFd>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// What has been read and not yet yielded. A read that is cancelled leaves it for the next.
    taken: Vec<u8>,
    peek: Option<Peek>,
}

impl AsFd for Input {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_ref().map_or(rustix::stdio::stdin(), AsFd::as_fd)
    }
}

impl Input {
    pub fn stdin() -> Arc<Self> {
        Arc::new(Self { name: "standard input".into(), fd: None, state: Mutex::default() })
    }

    pub fn new(name: String, fd: impl Into<OwnedFd>) -> Arc<Self> {
        Arc::new(Self { name, fd: Some(fd.into()), state: Mutex::default() })
    }

    /// Goes on with what was read, which is empty only at the end.
    pub fn receive<T: Send + 'static>(
        self: Arc<Self>,
        amount: Amount,
        then: impl FnOnce(Vec<u8>) -> Result<Reply<T>> + Send + 'static,
    ) -> Result<Reply<T>> {
        match self.take(amount) {
            Ok(Some(text)) => then(text),
            Ok(None) => {
                Ok(when_ready(self.clone(), PollFlags::IN, move || self.receive(amount, then)))
            }
            Err(error) => Err(IO.error(format!("cannot read {}: {}", self.name, reason(error)))),
        }
    }

    /// `None` if it must be waited for.
    fn take(&self, amount: Amount) -> Result<Option<Vec<u8>>, Errno> {
        let mut state = nix_exec_base::lock(&self.state);
        for _ in (0..READS_IN_A_ROW).take_while(|_| is_ready(self.as_fd(), PollFlags::IN)) {
            let known = state.taken.len();
            let end = match state.read_some(self.as_fd(), amount) {
                Ok(0) => Some(known),
                Ok(_) if amount == Amount::Rest => None,
                Ok(_) => memchr::memrchr(b'\n', &state.taken[known..]).map(|at| known + at + 1),
                Err(Errno::INTR | Errno::AGAIN) => None,
                Err(error) => return Err(error),
            };
            if let Some(end) = end {
                let rest = state.taken.split_off(end);
                return Ok(Some(std::mem::replace(&mut state.taken, rest)));
            }
        }
        Ok(None)
    }
}

/// A line without its LF or CRLF.
pub(super) fn without_line_end(line: &[u8]) -> &[u8] {
    line.strip_suffix(b"\n").map_or(line, |line| line.strip_suffix(b"\r").unwrap_or(line))
}

/// How to find the end of a line without reading past it.
enum Peek {
    /// Read, and step back.
    Seek,
    /// Read a copy that the kernel makes in this other pipe.
    Tee(OwnedFd, OwnedFd),
    /// There is no way, so read byte by byte.
    Unable,
}

impl State {
    fn read_some(&mut self, fd: BorrowedFd, amount: Amount) -> Result<usize, Errno> {
        if amount != Amount::Line {
            self.taken.reserve(BLOCK);
            return read(fd, spare_capacity(&mut self.taken));
        }
        let mut buffer = [0; 4096];
        let line = |text: &[u8]| memchr::memchr(b'\n', text).map_or(text.len(), |end| end + 1);
        let count = match self.peek.get_or_insert_with(|| Peek::choose(fd)) {
            Peek::Seek => {
                let count = read(fd, &mut buffer)?;
                let wanted = line(&buffer[..count]);
                rustix::fs::seek(fd, SeekFrom::Current(wanted as i64 - count as i64))?;
                wanted
            }
            Peek::Tee(from, to) => match tee(fd, &*to, buffer.len(), SpliceFlags::NONBLOCK)? {
                0 => 0,
                _ => {
                    let count = read(&*from, &mut buffer)?;
                    let wanted = line(&buffer[..count]);
                    read(fd, &mut buffer[..wanted])?
                }
            },
            Peek::Unable => read(fd, &mut buffer[..1])?,
        };
        self.taken.extend(&buffer[..count]);
        Ok(count)
    }
}

impl Peek {
    fn choose(fd: BorrowedFd) -> Self {
        match rustix::fs::fstat(fd).map(|status| FileType::from_raw_mode(status.st_mode)) {
            Ok(FileType::RegularFile) => Self::Seek,
            Ok(FileType::Fifo) => {
                pipe_with(PipeFlags::CLOEXEC).map_or(Self::Unable, |(from, to)| Self::Tee(from, to))
            }
            _ => Self::Unable,
        }
    }
}
