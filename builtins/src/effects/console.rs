//! The standard streams. Nothing is buffered, so they stay in order with the commands that share
//! them: what is printed is out at once, and what is not asked for is not read.

use std::os::fd::{BorrowedFd, OwnedFd};

use nix_exec_base::reason;
use nix_exec_evaluator::{Coercion, Error, Result, Value};
use nix_exec_io_monad::Stop;
use rustix::event::PollFlags;
use rustix::fs::{FileType, SeekFrom};
use rustix::io::{Errno, read, write};
use rustix::pipe::{PIPE_BUF, PipeFlags, SpliceFlags, pipe_with, tee};
use rustix::process::Signal;
use rustix::stdio::{stderr, stdin, stdout};
use serde::Serialize;

use super::data::Text;
use super::request::{Arguments, Definition, Reply, Request, Services, define, functions};
use super::wait::{Waiter, is_ready};
use crate::world::IO;

pub(super) static EFFECTS: &[Definition] = &[
    define::<Print>(),
    define::<Println>(),
    define::<Eprintln>(),
    define::<ReadLine>(),
    define::<ReadStdin>(),
];

functions! {
    Print(text) Inert = |it| Self { text: shown(it, text, b"")? };
    Println(text) Inert = |it| Self { text: shown(it, text, b"\n")? };
    Eprintln(text) Inert = |it| Self { text: shown(it, text, b"\n")? };
    ReadLine() = |_| Self;
    ReadStdin() = |_| Self;
}

/// Text that is only shown needs nothing built.
fn shown(arguments: &Arguments, text: Value, end: &[u8]) -> Result<Text> {
    Ok(Text([&*arguments.ev.coerce(text, Coercion::IN_PLACE)?, end].concat()))
}

macro_rules! printing {
    ($($type:ident $name:literal $stream:ident;)*) => {$(
        #[derive(Serialize)]
        struct $type {
            text: Text,
        }

        impl Request for $type {
            const NAME: &'static str = $name;
            type Response = ();

            fn handle(self, _: &Services) -> Result<Reply<()>> {
                send($stream(), self.text.0, 0)
            }
        }
    )*};
}

printing! { Print "print" stdout; Println "println" stdout; Eprintln "eprintln" stderr; }

#[derive(Serialize)]
struct ReadLine;

impl Request for ReadLine {
    const NAME: &'static str = "readLine";
    type Response = Option<Text>;

    fn handle(self, services: &Services) -> Result<Reply<Option<Text>>> {
        receive(services, Amount::Line, |mut line| {
            let is_line = !line.is_empty();
            if line.pop_if(|last| *last == b'\n').is_some() {
                line.pop_if(|last| *last == b'\r');
            }
            is_line.then_some(Text(line))
        })
    }
}

#[derive(Serialize)]
struct ReadStdin;

impl Request for ReadStdin {
    const NAME: &'static str = "readStdin";
    type Response = Text;

    fn handle(self, services: &Services) -> Result<Reply<Text>> {
        receive(services, Amount::Rest, Text)
    }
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
fn send(to: BorrowedFd<'static>, text: Vec<u8>, mut sent: usize) -> Result<Reply<()>> {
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
    Ok(Reply::Now(()))
}

fn when_ready<T: Send + 'static>(
    fd: BorrowedFd<'static>,
    flags: PollFlags,
    then: impl FnOnce(&Services) -> Result<Reply<T>> + Send + 'static,
) -> Reply<T> {
    let cannot = |error| IO.error(format!("cannot wait for a standard stream: {}", reason(error)));
    Reply::after(
        move |cancel| {
            Waiter::new(cancel).and_then(|waiter| waiter.wait(&[(fd, flags)], None)).map_err(cannot)
        },
        |services, ()| then(services),
    )
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Amount {
    Line,
    Rest,
}

/// After so many reads, a flood makes way for other fibers and for a cancellation.
const READS_IN_A_ROW: usize = 1024;

fn receive<T: Send + 'static>(
    services: &Services,
    amount: Amount,
    respond: fn(Vec<u8>) -> T,
) -> Result<Reply<T>> {
    let mut input = services.stdin.borrow_mut();
    for count in 0.. {
        if count == READS_IN_A_ROW || !is_ready(stdin(), PollFlags::IN) {
            return Ok(when_ready(stdin(), PollFlags::IN, move |it| receive(it, amount, respond)));
        }
        match input.read_some(amount) {
            Ok(0) => break,
            Ok(_) if amount == Amount::Line && input.taken.ends_with(b"\n") => break,
            Ok(_) | Err(Errno::INTR | Errno::AGAIN) => {}
            Err(error) => {
                return Err(IO.error(format!("cannot read standard input: {}", reason(error))));
            }
        }
    }
    Ok(Reply::Now(respond(std::mem::take(&mut input.taken))))
}

#[derive(Default)]
pub(super) struct Stdin {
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
