//! The standard streams. Nothing is buffered, so they stay in order with the commands that share
//! them: what is printed is out at once, and what is not asked for is not read.

use std::os::fd::{BorrowedFd, OwnedFd};

use nix_exec_evaluator::{Coercion, Error, Evaluator, Result, Value};
use nix_exec_io_monad::{Action, Effect, Stop};
use rustix::event::PollFlags;
use rustix::fs::{FileType, SeekFrom};
use rustix::io::{Errno, read, write};
use rustix::pipe::{PIPE_BUF, PipeFlags, SpliceFlags, pipe_with, tee};
use rustix::process::Signal;
use rustix::stdio::{stderr, stdin, stdout};

use super::wait::{Waiter, is_ready};
use crate::errors::{IO, reason};
use crate::session::{Session, background};

pub(super) static EFFECTS: &[Effect] = &[
    Effect::unary("print", |ev, text| print(ev, stdout(), text, b"")),
    Effect::unary("println", |ev, text| print(ev, stdout(), text, b"\n")),
    Effect::unary("eprintln", |ev, text| print(ev, stderr(), text, b"\n")),
    Effect::nullary("readLine", |ev| receive(ev, Amount::Line)),
    Effect::nullary("readStdin", |ev| receive(ev, Amount::Rest)),
];

fn print(ev: &Evaluator, to: BorrowedFd<'static>, text: Value, end: &[u8]) -> Result<Action> {
    send(to, [&*ev.coerce(text, Coercion::IN_PLACE)?, end].concat(), 0)
}

/// The error for output that could not be written. A reader that has gone away ends the script as it would any program: quietly, by SIGPIPE.
pub fn write_error(error: impl Into<std::io::Error>) -> Error {
    match error.into() {
        error if error.kind() == std::io::ErrorKind::BrokenPipe => {
            Stop::Signal(Signal::PIPE.as_raw()).into()
        }
        error => IO.error(format!("cannot write the output: {}", reason(error))),
    }
}

/// While the reader is slow, other fibers run.
fn send(to: BorrowedFd<'static>, text: Vec<u8>, mut sent: usize) -> Result<Action> {
    while sent < text.len() {
        if !is_ready(to, PollFlags::OUT) {
            return Ok(when_ready(to, PollFlags::OUT, move |_| send(to, text, sent)));
        }
        // A pipe that is ready has room for this much.
        match write(to, &text[sent..text.len().min(sent + PIPE_BUF)]) {
            Ok(count) => sent += count,
            Err(Errno::INTR | Errno::AGAIN) => {}
            Err(error) => return Err(write_error(error)),
        }
    }
    Ok(Action::DONE)
}

fn when_ready(
    fd: BorrowedFd<'static>,
    flags: PollFlags,
    then: impl FnOnce(&Evaluator) -> Result<Action> + 'static,
) -> Action {
    let cannot = |error| IO.error(format!("cannot wait for a standard stream: {}", reason(error)));
    background(
        move |cancel| {
            Waiter::new(cancel).and_then(|waiter| waiter.wait(&[(fd, flags)], None)).map_err(cannot)
        },
        |ev, ()| then(ev),
    )
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Amount {
    Line,
    Rest,
}

fn receive(ev: &Evaluator, amount: Amount) -> Result<Action> {
    let mut input = Session::of(ev).stdin.borrow_mut();
    loop {
        if !is_ready(stdin(), PollFlags::IN) {
            return Ok(when_ready(stdin(), PollFlags::IN, move |ev| receive(ev, amount)));
        }
        ev.safe_point()?;
        match input.read_some(amount) {
            Ok(0) => break,
            Ok(_) if amount == Amount::Line && input.taken.ends_with(b"\n") => break,
            Ok(_) | Err(Errno::INTR | Errno::AGAIN) => {}
            Err(error) => {
                return Err(IO.error(format!("cannot read standard input: {}", reason(error))));
            }
        }
    }
    let text = std::mem::take(&mut input.taken);
    Ok(match amount {
        Amount::Line if text.is_empty() => Value::NULL,
        Amount::Line => {
            ev.string(text.strip_suffix(b"\r\n").or(text.strip_suffix(b"\n")).unwrap_or(&text))
        }
        Amount::Rest => ev.string(text),
    }
    .into())
}

#[derive(Default)]
pub(crate) struct Stdin {
    /// What has been read and not yet yielded. A read that is cancelled leaves it for the next.
    taken: Vec<u8>,
    peek: Option<Peek>,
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

impl Stdin {
    fn read_some(&mut self, amount: Amount) -> Result<usize, Errno> {
        let mut buffer = [0; 4096];
        let line = |text: &[u8]| memchr::memchr(b'\n', text).map_or(text.len(), |end| end + 1);
        let count = match self.peek.get_or_insert_with(Peek::choose) {
            _ if amount == Amount::Rest => read(stdin(), &mut buffer)?,
            Peek::Seek => {
                let count = read(stdin(), &mut buffer)?;
                let wanted = line(&buffer[..count]);
                rustix::fs::seek(stdin(), SeekFrom::Current(wanted as i64 - count as i64))?;
                wanted
            }
            Peek::Tee(from, to) => match tee(stdin(), &*to, buffer.len(), SpliceFlags::NONBLOCK)? {
                0 => 0,
                _ => {
                    let count = read(&*from, &mut buffer)?;
                    let wanted = line(&buffer[..count]);
                    read(stdin(), &mut buffer[..wanted])?
                }
            },
            Peek::Unable => read(stdin(), &mut buffer[..1])?,
        };
        self.taken.extend(&buffer[..count]);
        Ok(count)
    }
}

impl Peek {
    fn choose() -> Self {
        match rustix::fs::fstat(stdin()).map(|status| FileType::from_raw_mode(status.st_mode)) {
            Ok(FileType::RegularFile) => Self::Seek,
            Ok(FileType::Fifo) => {
                pipe_with(PipeFlags::CLOEXEC).map_or(Self::Unable, |(from, to)| Self::Tee(from, to))
            }
            _ => Self::Unable,
        }
    }
}
