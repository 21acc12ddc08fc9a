//! `--record` and `--replay`: a file with a [`Header`], and then a [`Line`] for each effect, in the
//! order in which they ended.

mod places;
mod record;
mod replay;

use std::path::PathBuf;

use nix_exec_evaluator::{Error, ErrorKind, Result};
use nix_exec_io_monad::{Failure, Stop};
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

use super::data::Text;
use places::Places;
pub(crate) use record::Recorder;
pub(crate) use replay::Player;

const FORMAT: &str = "nix-exec-recording";
const VERSION: u32 = 1;

/// What a line has in place of an effect's name when the time of a `timeout` is up.
const TIMEOUT: &str = "timeout";
/// The same, for what a plugin's function has returned.
const PLUGIN: &str = "plugin";

/// What to do with a recording.
#[derive(Clone)]
pub enum Tape {
    /// Write it to this file.
    Record(PathBuf),
    /// Run the script against the one in this file.
    Replay(PathBuf),
}

#[derive(Serialize, Deserialize)]
struct Header {
    format: String,
    version: u32,
    #[serde(flatten)]
    places: Places,
}

impl Header {
    fn parse(line: &[u8]) -> Option<Self> {
        serde_json::from_slice::<Self>(line).ok().filter(|header| header.format == FORMAT)
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Line {
    effect: String,
    #[serde(default, skip_serializing_if = "Json::is_null")]
    request: Json,
    #[serde(default, skip_serializing_if = "Json::is_null")]
    response: Json,
    /// What came of it, if not a response.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    end: Option<End>,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    fiber: String,
    /// Other fibers got to run between its request and its end.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    waited: bool,
    /// As in its [`Cue`](nix_exec_io_monad::Cue).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    turn: Option<u64>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase", deny_unknown_fields)]
enum End {
    /// Without a kind, `try` does not catch it.
    Error {
        #[serde(skip_serializing_if = "Option::is_none")]
        kind: Option<String>,
        message: Text,
        #[serde(skip_serializing_if = "Option::is_none")]
        status: Option<i64>,
    },
    Cancelled,
    Exit(u8),
    Signal(i32),
    /// It was about to replace the process. If it did not after all, its fiber has another line.
    Replaced,
}

impl Line {
    fn new(effect: &str, request: &Json, outcome: Result<&Json, &Error>) -> Self {
        let (effect, request) = (effect.into(), request.clone());
        match outcome {
            Ok(response) => Self { effect, request, response: response.clone(), ..Self::default() },
            Err(error) => Self { effect, request, end: Some(End::of(error)), ..Self::default() },
        }
    }

    fn outcome(self) -> Result<Json> {
        Err(match self.end {
            None => return Ok(self.response),
            Some(End::Error { kind: None, message, .. }) => Error::other(message.0),
            Some(End::Error { kind: Some(kind), message, status }) => match status {
                Some(status) => Failure::named(&kind).with_status(message.to_string(), status),
                None => Failure::named(&kind).error(message.0),
            },
            Some(End::Cancelled) => Error::new(ErrorKind::Interrupted, "interrupted"),
            Some(End::Exit(status)) => Stop::Exit(status).into(),
            Some(End::Signal(signal)) => Stop::Signal(signal).into(),
            Some(End::Replaced) => Stop::Exit(0).into(),
        })
    }
}

impl End {
    fn of(error: &Error) -> Self {
        match error.cause() {
            Some(&Stop::Exit(status)) => Self::Exit(status),
            Some(&Stop::Signal(signal)) => Self::Signal(signal),
            None if error.kind() == ErrorKind::Interrupted => Self::Cancelled,
            None => Self::Error {
                kind: Failure::of(error).map(|kind| kind.0.into()),
                message: Text(error.message().to_vec()),
                status: Failure::status(error),
            },
        }
    }
}
