//! A command as data, and how it is read from a list of words or a set.

use std::fmt;

use bstr::ByteSlice;
use nix_exec_evaluator::{Attrs, Error, Result, ResultExt, Value, View, nearest};
use serde::Serialize;

use crate::effects::data::Text;
use crate::effects::permission::Need;
use crate::effects::request::Arguments;
use crate::pure::arguments::{only, optional, required};

/// One program, or several that are joined by pipes.
#[derive(Serialize)]
pub(crate) struct Command {
    /// Never empty.
    pub stages: Vec<Stage>,
    /// The first stage's. Without one, it reads ours.
    pub stdin: Option<Source>,
    /// The last stage's.
    pub stdout: Option<Sink>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Stage {
    /// Never empty.
    pub argv: Vec<Text>,
    /// A variable without a value is removed. Of two with one name, the later counts.
    pub env: Vec<(Text, Option<Text>)>,
    pub clear_env: bool,
    pub cwd: Option<Text>,
    /// The store paths that it mentions are another machine's, so it needs no view of ours.
    pub foreign_paths: bool,
    pub stderr: Option<Sink>,
}

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Source {
    Text(Text),
    File(Text),
}

#[derive(Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Sink {
    Inherit,
    Null,
    Capture,
    Tee,
    File(Text),
    Append(Text),
    /// The standard output of the stage so many further on.
    Stdout(usize),
}

impl Command {
    pub fn of(stage: Stage) -> Self {
        Self { stages: vec![stage], stdin: None, stdout: None }
    }

    pub fn sinks(&self) -> impl Iterator<Item = &Sink> {
        self.stdout.iter().chain(self.stages.iter().flat_map(|stage| &stage.stderr))
    }

    pub fn needs(&self) -> Vec<Need> {
        let mut needs = Vec::from_iter(self.stages.iter().map(|it| Need::Run(it.sought())));
        if let Some(Source::File(file)) = &self.stdin {
            needs.push(Need::read(file));
        }
        for sink in self.sinks() {
            if let Sink::File(file) | Sink::Append(file) = sink {
                needs.push(Need::write(file));
            }
        }
        needs
    }

    pub fn captures(&self) -> bool {
        self.sinks().any(|sink| matches!(sink, Sink::Capture | Sink::Tee))
    }
}

impl Stage {
    /// Takes what it does not say itself from the pipe that it is in.
    fn inherit(&mut self, outer: &Self, stages_to_come: usize) {
        if !self.clear_env {
            self.env.splice(..0, outer.env.iter().cloned());
            self.clear_env = outer.clear_env;
        }
        if let Some(base) = &outer.cwd {
            let within = |cwd: Text| Text::of(base.as_path().join(cwd.as_path()));
            self.cwd = Some(self.cwd.take().map_or_else(|| base.clone(), within));
        }
        self.foreign_paths |= outer.foreign_paths;
        self.stderr = self.stderr.take().or_else(|| match &outer.stderr {
            Some(Sink::Stdout(_)) => Some(Sink::Stdout(stages_to_come)),
            other => other.clone(),
        });
    }
}

/// Its words, for messages.
impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const ROOM: usize = 300;
        let is_plain = |it: char| it.is_alphanumeric() || "%+,-./:=@_".contains(it);
        let word = |word: &Text| match word.to_str() {
            Ok(word) if !word.is_empty() && word.chars().all(is_plain) => word.to_owned(),
            _ => format!("{:?}", word.as_bstr()),
        };
        let words = Vec::from_iter(self.argv.iter().take(ROOM).map(word)).join(" ");
        match words.char_indices().nth(ROOM) {
            Some((end, _)) => write!(f, "{}…", &words[..end]),
            None => f.write_str(&words),
        }
    }
}

impl Arguments<'_> {
    /// A command whose output goes to `stdout` and `stderr` unless it says otherwise.
    pub(crate) fn command(&mut self, value: Value, stdout: Sink, stderr: Sink) -> Result<Command> {
        let mut command = self.stages(value)?;
        command.stdout.get_or_insert(stdout);
        command.stages.iter_mut().for_each(|stage| _ = stage.stderr.get_or_insert(stderr.clone()));
        Ok(command)
    }

    fn stages(&mut self, value: Value) -> Result<Command> {
        let (ev, value) = (self.ev, self.ev.force(value)?);
        ev.check_stack()?;
        match value.view() {
            View::List(_) => Ok(Command::of(Stage { argv: self.argv(value)?, ..Stage::default() })),
            View::Attrs(set) if !ev.is_derivation(set)? => self.detailed(set),
            _ => Err(ev.type_error("a command", value).with_hint(
                "a command is a list of words, like [ \"git\" \"status\" ]; no shell reads it"
                    .to_owned(),
            )),
        }
    }

    fn detailed(&mut self, set: Attrs) -> Result<Command> {
        let ev = self.ev;
        let known =
            ["argv", "pipe", "env", "clearEnv", "cwd", "foreignPaths", "stdin", "stdout", "stderr"];
        only(ev, set, &known, "a command")?;
        let flag = |name| optional(ev, set, name, |flag| ev.force_bool(flag));
        let own = Stage {
            argv: Vec::new(),
            env: optional(ev, set, "env", |env| self.env(env))?.unwrap_or_default(),
            clear_env: flag("clearEnv")?.unwrap_or(false),
            foreign_paths: flag("foreignPaths")?.unwrap_or(false),
            cwd: optional(ev, set, "cwd", |cwd| self.nullable(cwd))?.flatten(),
            stderr: optional(ev, set, "stderr", |it| self.sink(it, &STREAMS))?.flatten(),
        };
        let stdin = optional(ev, set, "stdin", |it| self.source(it))?.flatten();
        let stdout = optional(ev, set, "stdout", |it| self.sink(it, &STREAMS[1..]))?.flatten();
        let Some(pipe) = set.attr(ev.intern("pipe")) else {
            let stage = Stage { argv: self.argv(required(ev, set, "argv")?)?, ..own };
            return Ok(Command { stages: vec![stage], stdin, stdout });
        };
        if set.get(ev.intern("argv")).is_some() {
            return Err(Error::other("a command has 'argv' or 'pipe', not both").at(pipe.pos));
        }
        let mut command = Command { stages: Vec::new(), stdin, stdout };
        self.pipe(pipe.value, &mut command).at(pipe.pos)?;
        command.stages.iter_mut().rev().enumerate().for_each(|(left, it)| it.inherit(&own, left));
        Ok(command)
    }

    fn pipe(&mut self, parts: Value, whole: &mut Command) -> Result<()> {
        let parts = self.ev.force_list(parts)?;
        if parts.is_empty() {
            return Err(Error::other("a pipe needs at least one command"));
        }
        for (number, part) in (1..).zip(parts.iter()) {
            let part = self.stages(part)?;
            let taken = |stream: &str| {
                Err(Error::other(format!(
                    "command {number} of this pipe cannot have a '{stream}' of its own, for the pipe gives it one"
                )))
            };
            if part.stdin.is_some() && (number > 1 || whole.stdin.is_some()) {
                return taken("stdin");
            }
            if part.stdout.is_some() && (number < parts.len() || whole.stdout.is_some()) {
                return taken("stdout");
            }
            whole.stdin = whole.stdin.take().or(part.stdin);
            whole.stdout = whole.stdout.take().or(part.stdout);
            whole.stages.extend(part.stages);
        }
        Ok(())
    }

    fn env(&mut self, set: Value) -> Result<Vec<(Text, Option<Text>)>> {
        let (ev, mut env) = (self.ev, Vec::new());
        for variable in ev.sorted_attrs(ev.force_attrs(set)?) {
            let name = ev.name(variable.name);
            if name.is_empty() || name.contains(&b'=') {
                return Err(Error::other(format!("'{name}' cannot be the name of a variable"))
                    .at(variable.pos));
            }
            env.push((Text(name.to_vec()), self.nullable(variable.value).at(variable.pos)?));
        }
        Ok(env)
    }

    fn source(&mut self, value: Value) -> Result<Option<Source>> {
        let ev = self.ev;
        let file = match ev.force(value)?.view() {
            View::Path(_) => value,
            View::Attrs(set) if ev.is_derivation(set)? => value,
            View::Attrs(set) if !self.is_text(set) => {
                only(ev, set, &["file"], "stdin")?;
                required(ev, set, "file")?
            }
            _ => return Ok(self.nullable(value)?.map(Source::Text)),
        };
        Ok(Some(Source::File(self.text(file)?)))
    }

    fn sink(&mut self, value: Value, named: &[(&str, Sink)]) -> Result<Option<Sink>> {
        let (ev, value) = (self.ev, self.ev.force(value)?);
        let word = value.as_string();
        if let Some((_, sink)) = named.iter().find(|it| word.as_deref() == Some(it.0.as_bytes())) {
            return Ok(Some(sink.clone()));
        }
        match value.view() {
            View::Null => Ok(None),
            View::Attrs(set) if !self.is_text(set) => {
                only(ev, set, &["file", "append"], "a command's output")?;
                let appends = optional(ev, set, "append", |flag| ev.force_bool(flag))?;
                let file = self.text(required(ev, set, "file")?)?;
                Ok(Some(if appends == Some(true) { Sink::Append(file) } else { Sink::File(file) }))
            }
            _ => {
                let names = Vec::from_iter(named.iter().map(|it| it.0));
                let expected = format!("\"{}\" or {{ file = …; }}", names.join("\", \""));
                let hint = word.and_then(|word| nearest(&word, names));
                Err(ev.type_error(&expected, value).with_hint(hint))
            }
        }
    }

    fn argv(&mut self, list: Value) -> Result<Vec<Text>> {
        let list = self.ev.force_list(list)?;
        if list.is_empty() {
            return Err(Error::other("a command needs at least the name of a program"));
        }
        list.iter().map(|word| self.word(word)).collect()
    }

    fn nullable(&mut self, value: Value) -> Result<Option<Text>> {
        if self.ev.force(value)?.is_null() { Ok(None) } else { self.word(value).map(Some) }
    }

    fn word(&mut self, value: Value) -> Result<Text> {
        match self.ev.force(value)?.as_int() {
            Some(number) => Ok(Text::of(number.to_string())),
            None => self.text(value),
        }
    }
}

/// The first is only for standard error.
static STREAMS: [(&str, Sink); 5] = [
    ("stdout", Sink::Stdout(0)),
    ("inherit", Sink::Inherit),
    ("null", Sink::Null),
    ("capture", Sink::Capture),
    ("tee", Sink::Tee),
];
