//! What `--repl` makes of each input. Reading those is the program's job.

mod manual;
mod show;

use std::cell::RefCell;
use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;

use bstr::ByteSlice;
use nix_exec_evaluator::{Attrs, Error, Evaluator, Program, Result, Root, Value, View, nearest};
use nix_exec_io_monad::{Stop, is_io};

use super::Reporter;
use crate::effects::{self, console::write_error};
use crate::impure::import::{self, load_file, text_source};
use crate::impure::lookup::resolve_argument;
use crate::impure::sources;
use crate::pure::arguments::required;
use crate::world::{IntoEval, World, complain};

const HELP: &str = "\
EXPR           show its value; an IO value is run, and its result shown
NAME = EXPR    bind a name
NAME <- IO     run it, and bind its result
:build EXPR    build a derivation
:doc NAME      what the manual or a comment says of it, as in :doc lib.io.run
:help          show this
:load FILE     bind the attributes of its value, or else bind that to 'it'
:print EXPR    show all of a value
:quit          leave, as Ctrl-D does
:reload        read the loaded files again
:type EXPR     show its type
";

const COMMANDS: [&str; 8] = ["build", "doc", "help", "load", "print", "quit", "reload", "type"];

/// The bindings of an interactive session.
pub struct Repl<'a> {
    ev: &'a Evaluator,
    scope: RefCell<Root>,
    files: RefCell<Vec<OsString>>,
}

enum Input<'t> {
    Command(&'t [u8], &'t [u8]),
    Let(&'t [u8], &'t [u8]),
    Bind(&'t [u8], &'t [u8]),
    Expression(&'t [u8]),
}

fn is_in_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"_'-".contains(&byte)
}

impl<'t> Input<'t> {
    fn parse(text: &'t [u8]) -> Self {
        let text = text.trim_ascii();
        if let Some(command) = text.strip_prefix(b":") {
            let (name, rest) =
                command.split_at(command.find_byteset(b" \t\n").unwrap_or(command.len()));
            return Self::Command(name, rest.trim_ascii());
        }
        let (name, rest) = text.split_at(text.iter().take_while(|&&it| is_in_name(it)).count());
        let is_name = name.first().is_some_and(|&it| it.is_ascii_alphabetic() || it == b'_');
        match rest.trim_ascii() {
            [b'=', b'=', ..] => Self::Expression(text),
            [b'=', rest @ ..] if is_name => Self::Let(name, rest.trim_ascii()),
            [b'<', b'-', rest @ ..] if is_name => Self::Bind(name, rest.trim_ascii()),
            _ => Self::Expression(text),
        }
    }
}

/// The one command that begins so.
fn command(start: &[u8]) -> Result<&'static str> {
    let start = if start == b"?" { b"help" } else { start };
    let found =
        COMMANDS.into_iter().find(|it| !start.is_empty() && it.as_bytes().starts_with(start));
    found.ok_or_else(|| {
        let hint = nearest(start, COMMANDS).unwrap_or("':help' lists them".into());
        Error::other(format!("there is no command ':{}'", start.as_bstr())).with_hint(hint)
    })
}

fn is_blank(text: &[u8]) -> bool {
    text.lines().all(|line| matches!(line.trim_ascii(), [] | [b'#', ..]))
}

fn say(text: &[u8]) -> Result<()> {
    let mut out = std::io::stdout();
    out.write_all(&[text.trim_end(), b"\n"].concat())
        .and_then(|()| out.flush())
        .map_err(write_error)
}

impl<'a> Repl<'a> {
    /// One with `lib` and an empty `args` in scope, and with `file` loaded. It tells whether that worked.
    pub fn new(ev: &'a Evaluator, file: Option<&OsStr>) -> Result<(Self, bool)> {
        let scope = ev.attrs([("lib", effects::expose_lib(ev)), ("args", ev.list(&[]))]);
        let this = Self { ev, scope: ev.root(scope).into(), files: RefCell::default() };
        let is_loaded = file.map_or(Ok(true), |file| this.attempt(|| this.load(file)))?;
        World::of(ev).begin_script(None);
        Ok((this, is_loaded))
    }

    /// Whether more lines must follow.
    pub fn is_unfinished(&self, text: &[u8]) -> bool {
        let code = match Input::parse(text) {
            Input::Command(name, rest) => match command(name) {
                Ok("build" | "print" | "type") if !rest.is_empty() => rest,
                _ => return false,
            },
            Input::Expression(code) if is_blank(code) => return false,
            Input::Let(_, code) | Input::Bind(_, code) | Input::Expression(code) => code,
        };
        let error = Program::compile(code, self.ev.options().dialect).err();
        error.is_some_and(|error| error.to_string().contains("unexpected end of file"))
    }

    /// Carries out an input, and tells whether it succeeded. The error is for the end of the session.
    pub fn enter(&self, text: &[u8]) -> Result<bool> {
        self.attempt(|| match Input::parse(text) {
            Input::Command(name, argument) => self.command(command(name)?, argument),
            Input::Let(name, code) => self.parse(code).map(|value| self.bind(name, value)),
            Input::Bind(name, code) => {
                self.run(self.parse(code)?).map(|value| self.bind(name, value))
            }
            Input::Expression(code) if is_blank(code) => Ok(()),
            Input::Expression(code) => match self.ev.force(self.parse(code)?)? {
                io if is_io(io) => match self.ev.force(self.run(io)?)? {
                    result if result.is_null() => Ok(()),
                    result => say(&show::brief(self.ev, result)?),
                },
                value => say(&show::brief(self.ev, value)?),
            },
        })
    }

    /// Where the last word of `line` starts, and what it may become.
    pub fn complete(&self, line: &str) -> (usize, Vec<String>) {
        let start =
            line.bytes().rposition(|it| !is_in_name(it) && it != b'.').map_or(0, |at| at + 1);
        let (path, last) = line[start..].rsplit_once('.').unwrap_or(("", &line[start..]));
        let (ev, mut names) = (self.ev, Vec::new());
        let names_in = |set: Attrs| set.iter().map(|it| ev.name(it.name).to_string());
        if &line[..start] == ":" {
            names.extend(COMMANDS.map(String::from));
        } else if path.is_empty() {
            names.extend(names_in(self.scope()));
            let globals = names_in(ev.builtins());
            names.extend(globals.filter(|name| self.parse(name.as_bytes()).is_ok()));
        } else {
            let set = World::of(ev)
                .runtime
                .until_interrupted(ev, || ev.force_attrs(self.parse(path.as_bytes())?));
            names.extend(set.into_iter().flat_map(names_in));
        }
        names.retain(|name| name.starts_with(last) && name.bytes().all(is_in_name));
        names.sort();
        names.dedup();
        (line.len() - last.len(), names)
    }

    fn attempt(&self, work: impl FnOnce() -> Result<()>) -> Result<bool> {
        let (ev, world) = (self.ev, World::of(self.ev));
        let outcome = world.runtime.until_interrupted(ev, work);
        // A path that was shown must be there.
        match outcome.and(world.flush()) {
            Ok(()) => Ok(true),
            Err(error) if error.cause::<Stop>().is_some() => Err(error),
            Err(error) => {
                let full_trace = world.settings().show_trace().into_eval()?;
                complain(&Reporter { full_trace }.report(ev, &error));
                Ok(false)
            }
        }
    }

    fn command(&self, name: &str, argument: &[u8]) -> Result<()> {
        let ev = self.ev;
        match (name, argument.is_empty()) {
            ("help", _) => say(HELP.as_bytes()),
            ("quit", _) => Err(Stop::Exit(0).into()),
            ("reload", _) => {
                import::forget(ev);
                sources::forget(ev);
                self.files.borrow().clone().iter().try_for_each(|file| self.bind_file(file))
            }
            (_, true) => Err(Error::other(format!("':{name}' needs an argument; see ':help'"))),
            ("load", _) => self.load(OsStr::from_bytes(argument)),
            ("type", _) => say(ev.force(self.parse(argument)?)?.describe().as_bytes()),
            ("print", _) => say(&show::whole(ev, self.parse(argument)?)?),
            ("doc", _) => say(&manual::entry(ev, argument, self.parse(argument)?)?),
            _ => {
                let io = required(ev, ev.force_attrs(effects::exposed_lib(ev))?, "io")?;
                let build = required(ev, ev.force_attrs(io)?, "build")?;
                say(&show::whole(ev, self.run(ev.call(build, &[self.parse(argument)?])?)?)?)
            }
        }
    }

    fn load(&self, file: &OsStr) -> Result<()> {
        // One that fails may be mended, and is then reloaded.
        let known = self.files.take().into_iter().filter(|it| it != file);
        let is_there =
            !matches!(std::fs::exists(file), Ok(false)) || file.as_bytes().starts_with(b"<");
        self.files.replace(known.chain(is_there.then(|| file.into())).collect());
        self.bind_file(file)
    }

    /// A function of a set is called, with `args` and `lib` if it asks for them.
    fn bind_file(&self, file: &OsStr) -> Result<()> {
        let ev = self.ev;
        let mut value = ev.force(load_file(ev, resolve_argument(ev, file)?)?)?;
        if let View::Function(function) = value.view()
            && let Some(formals) = function.lambda().and_then(|it| it.formals)
        {
            let own = [
                ("args", ev.list(&[ev.string(file.as_bytes())])),
                ("lib", effects::exposed_lib(ev)),
            ];
            let asked = own
                .into_iter()
                .filter(|it| formals.iter().any(|formal| formal.name == ev.intern(it.0)));
            value = ev.call(value, &[ev.attrs(asked)])?;
        }
        match value.as_attrs() {
            Some(set) => {
                self.extend(set);
                complain(format!("added {} names\n", set.len()).as_bytes());
            }
            None => {
                self.bind(b"it", value);
                complain(format!("'it' is {}\n", value.describe()).as_bytes());
            }
        }
        Ok(())
    }

    fn scope(&self) -> Attrs {
        self.scope.borrow().get().as_attrs().unwrap_or(Attrs::empty())
    }

    fn extend(&self, more: Attrs) {
        let all = self.ev.update(self.scope(), more);
        self.scope.borrow_mut().set(all.into());
    }

    fn bind(&self, name: &[u8], value: Value) {
        self.ev.attrs([(name, value)]).as_attrs().into_iter().for_each(|set| self.extend(set));
    }

    fn parse(&self, code: &[u8]) -> Result<Value> {
        self.ev.load(text_source(self.ev, "repl", code)?, Some(self.scope()))
    }

    fn run(&self, io: Value) -> Result<Value> {
        World::of(self.ev).runtime.run(self.ev, io)
    }
}
