//! `lib.io.foldLines`: a loop of `foldM` over as many lines as are at hand.

use std::sync::Arc;

use nix_exec_evaluator::{Builtin, Evaluator, Result, Value, View};
use nix_exec_io_monad::{Action, Effect, compose, is_io};
use serde::Serialize;

use super::console::send;
use super::data::Text;
use super::files::open_to_read;
use super::held::{Held, holding};
use super::input::{Amount, Input, without_line_end};
use super::permission::Need;
use super::process::{Background, Command, Prepared, Role, Sink};
use super::request::{
    Arguments, Crossing, Definition, Function, Reply, Request, Services, define, functions,
};
use crate::pure::arguments::{only, required};
use crate::world::{Kind, Link, SystemResult};

/// How far into an accumulator it is evaluated, so that counters in it do not pile up as thunks.
const LEVELS: usize = 4;

pub(super) static EFFECTS: &[Definition] = &[Definition {
    effect: Effect::ternary("foldLines", |ev, function, start, source| {
        let body = ev.delay((&BEGIN).into(), [ev.force_function(function)?, start]);
        holding(ev, OPEN.effect.of(ev, [source]), body)
    }),
    arity: 3,
    crossing: Crossing::Holding,
}];

static OPEN: Definition = define::<Source>();
static READ: Definition = define::<Read>();

static BEGIN: Builtin = Builtin::ternary("foldLines", |ev, function, start, held| {
    let start = ev.force_changes(start, Value::NULL, LEVELS)?;
    Ok(READ.effect.of(ev, [held, ev.partial(&STEP, function), start]))
});
static STEP: Builtin = Builtin::ternary("foldLines", |ev, function, so_far, line| {
    match ev.call(function, &[so_far, line])? {
        io if is_io(io) => Ok(compose::map(ev, ev.partial(&SETTLE, so_far), io)),
        other => Err(ev
            .type_error("an IO value from the function of 'foldLines'", other)
            .with_hint("to yield a plain value, give it to 'lib.unit'".to_owned())),
    }
});
static SETTLE: Builtin =
    Builtin::binary("foldLines", |ev, old, new| ev.force_changes(new, old, LEVELS));
static AGAIN: Builtin = Builtin::ternary("foldLines", |ev, held, step, so_far| {
    Ok(READ.effect.of(ev, [held, step, so_far]))
});

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum Source {
    Stdin,
    File(Text),
    Command(Command),
}

functions! {
    Source(source) = |it| {
        let ev = it.ev;
        match ev.force(source)?.view() {
            View::Null => Self::Stdin,
            View::Attrs(set) if !it.is_text(set) => {
                let hint = || "give a file by its path, or '{ command = …; }'".to_owned();
                only(ev, set, &["command"], "foldLines").map_err(|error| error.with_hint(hint()))?;
                Self::Command(it.command(required(ev, set, "command")?, Sink::Capture, Sink::Inherit)?)
            }
            View::List(_) => return Err(ev.type_error("a file, '{ command; }' or null", ev.force(source)?)),
            _ => Self::File(it.text(source)?),
        }
    };
}

struct Lines {
    input: Arc<Input>,
    /// The command that writes them.
    writer: Option<Arc<Background>>,
    are_shown: bool,
}

impl Request for Source {
    const NAME: &'static str = "foldLines";
    type Response = Held;

    fn needs(&self) -> Vec<Need> {
        match self {
            Self::Stdin => Vec::new(),
            Self::File(path) => vec![Need::read(path)],
            Self::Command(command) => command.needs(),
        }
    }

    fn handle(self, services: &Services) -> Result<Reply<Held>> {
        let hold = |services: &Services, lines: Lines| Ok(Reply::Now(services.holdings.add(lines)));
        let plain = |input| Lines { input, writer: None, are_shown: false };
        match self {
            Self::Stdin => hold(services, plain(services.stdin.clone())),
            Self::File(path) => {
                let found = services.find(&path, Link::Follow)?;
                let file = found
                    .and_then(|(real, _)| {
                        open_to_read(&services.resources.guard.file(Kind::Read, &real)?)
                    })
                    .cannot("read", path.as_path())?;
                hold(services, plain(Input::new(format!("'{path}'"), file)))
            }
            Self::Command(command) => {
                let are_shown = command.stdout == Some(Sink::Tee);
                let mut prepared = Prepared::new(services, command, Role::Producer)?;
                let input = Input::new("a command's output".into(), prepared.divert_capture()?);
                let start = move |cancel: &_| {
                    let writer = Some(Arc::new(Background::new(prepared.start(cancel)?)?));
                    Ok(Lines { input, writer, are_shown })
                };
                Ok(Reply::after(start, hold))
            }
        }
    }
}

/// Its response is whole lines, and empty at the end.
#[derive(Serialize)]
struct Read(Held);

impl Request for Read {
    const NAME: &'static str = "readLines";
    type Response = Text;

    fn needs(&self) -> Vec<Need> {
        Vec::new()
    }

    fn handle(self, services: &Services) -> Result<Reply<Text>> {
        let lines = services.holdings.get::<Lines>(&self.0)?;
        lines.input.clone().receive(Amount::Lines, move |text| match lines.writer.clone() {
            Some(writer) if text.is_empty() => {
                Ok(Reply::later(move |cancel| writer.wait(cancel)?.check().and(Ok(Text(text)))))
            }
            _ if lines.are_shown => send(rustix::stdio::stdout(), text.clone(), 0, Text(text)),
            _ => Ok(Reply::Now(Text(text))),
        })
    }
}

impl Function for Read {
    const ARITY: usize = 3;

    fn decode(arguments: &mut Arguments) -> Result<Self> {
        Held::of(arguments.ev, arguments.values[0]).map(Self)
    }

    fn resume(text: Text, ev: &Evaluator, [held, step, so_far]: [Value; 3]) -> Result<Action> {
        use bstr::ByteSlice;
        if text.is_empty() {
            return Ok(Action::Yield(so_far));
        }
        // Allocating collects nothing.
        let lines = text.lines_with_terminator().map(|line| ev.string(without_line_end(line)));
        let fold = compose::fold(ev, step, so_far, ev.list(&Vec::from_iter(lines)));
        Ok(Action::Run(compose::bind(ev, fold, ev.delay((&AGAIN).into(), [held, step]))))
    }
}
