//! The standard streams. Nothing is buffered, so they stay in order with the commands that share
//! them: what is printed is out at once, and what is not asked for is not read.

use std::io::IsTerminal as _;
use std::os::fd::BorrowedFd;

use nix_exec_base::reason;
use nix_exec_evaluator::{Coercion, Error, Result, Value};
use nix_exec_io_monad::Stop;
use rustix::event::PollFlags;
use rustix::process::Signal;
use rustix::stdio::{stderr, stdin, stdout};
use serde::Serialize;

use super::data::{Text, record};
use super::input::{Amount, without_line_end};
use super::permission::Need;
use super::request::{Arguments, Definition, Reply, Request, Services, define, functions};
use super::wait::{when_ready, write_ready};
use crate::world::IO;

pub(super) static EFFECTS: &[Definition] = &[
    define::<Print>(),
    define::<Println>(),
    define::<Eprintln>(),
    define::<ReadLine>(),
    define::<ReadStdin>(),
    define::<IsTerminal>(),
];

functions! {
    Print(text) Inert = |it| Self { text: shown(it, text, b"")? };
    Println(text) Inert = |it| Self { text: shown(it, text, b"\n")? };
    Eprintln(text) Inert = |it| Self { text: shown(it, text, b"\n")? };
    ReadLine() = |_| Self;
    ReadStdin() = |_| Self;
    IsTerminal() = |_| Self;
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

            fn needs(&self) -> Vec<Need> {
                Vec::new()
            }

            fn handle(self, _: &Services) -> Result<Reply<()>> {
                send($stream(), self.text.0, 0, ())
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

    fn needs(&self) -> Vec<Need> {
        Vec::new()
    }

    fn handle(self, services: &Services) -> Result<Reply<Option<Text>>> {
        services.stdin.clone().receive(Amount::Line, |line| {
            Ok(Reply::Now((!line.is_empty()).then(|| Text(without_line_end(&line).into()))))
        })
    }
}

#[derive(Serialize)]
struct ReadStdin;

impl Request for ReadStdin {
    const NAME: &'static str = "readStdin";
    type Response = Text;

    fn needs(&self) -> Vec<Need> {
        Vec::new()
    }

    fn handle(self, services: &Services) -> Result<Reply<Text>> {
        services.stdin.clone().receive(Amount::Rest, |rest| Ok(Reply::Now(Text(rest))))
    }
}

#[derive(Serialize)]
struct IsTerminal;

record! {
    struct Terminals { stdin: bool, stdout: bool, stderr: bool }
}

impl Request for IsTerminal {
    const NAME: &'static str = "isTerminal";
    type Response = Terminals;

    fn needs(&self) -> Vec<Need> {
        Vec::new()
    }

    fn handle(self, _: &Services) -> Result<Reply<Terminals>> {
        let [stdin, stdout, stderr] = [stdin(), stdout(), stderr()].map(|it| it.is_terminal());
        Ok(Reply::Now(Terminals { stdin, stdout, stderr }))
    }
}

/// The error for output that could not be written. A reader that has gone away ends the script as
/// it would any program: quietly, by SIGPIPE.
pub fn write_error(error: impl Into<std::io::Error>) -> Error {
    match error.into() {
        error if error.kind() == std::io::ErrorKind::BrokenPipe => {
            Stop::Signal(Signal::PIPE.as_raw()).into()
        }
        error => IO.error(format!("cannot write the output: {}", reason(error))),
    }
}

/// Writes the rest of `text`, and then responds. While the reader is slow, other fibers run.
pub(super) fn send<T: Send + 'static>(
    to: BorrowedFd<'static>,
    text: Vec<u8>,
    mut sent: usize,
    response: T,
) -> Result<Reply<T>> {
    sent += write_ready(to, &text[sent..]).map_err(write_error)?;
    if sent < text.len() {
        return Ok(when_ready(to, PollFlags::OUT, move || send(to, text, sent, response)));
    }
    Ok(Reply::Now(response))
}
