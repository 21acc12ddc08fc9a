//! `--replay`.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use bstr::ByteSlice;
use nix_exec_base::{Context, bail, without_byte_order_mark};
use nix_exec_evaluator::{Error, Evaluator, Pos, Result, ResultExt, Value};
use nix_exec_io_monad::{Conductor, Cue, Stop};
use rustc_hash::FxHashMap;
use serde::Deserialize;
use serde_json::Value as Json;

use super::places::Moves;
use super::{End, Header, Line, PLUGIN, Places, TIMEOUT, VERSION};
use crate::effects::console::write_error;
use crate::effects::data::Text;
use crate::effects::layer::{Answer, Call, Layer};
use crate::effects::tracing::without_secrets;
use crate::world::{Plain, World};

/// How many bytes of a request a message shows.
const ROOM: usize = 1000;

pub(crate) struct Player {
    path: PathBuf,
    places: Places,
    moves: OnceCell<Moves>,
    /// Those that are left, by their numbers in the file.
    lines: RefCell<BTreeMap<usize, Line>>,
    /// For each fiber, the numbers of the effects that it has yet to ask for.
    expected: RefCell<FxHashMap<String, VecDeque<usize>>>,
    /// The effect that was asked for last, and where.
    latest: Cell<Option<(&'static str, Pos)>>,
    /// Once it is over, no effect is answered.
    verdict: RefCell<Option<Result<()>>>,
}

impl Player {
    pub fn new(path: &Path) -> nix_exec_base::Result<Self> {
        let read = || read(without_byte_order_mark(&std::fs::read(path)?));
        let (places, mut lines) = read().at("reading the recording", path)?;
        let mut expected = FxHashMap::<_, VecDeque<_>>::default();
        let mut outlived = Vec::new();
        for (&number, line) in lines.iter().filter(|(_, line)| line.effect != TIMEOUT) {
            let own = expected.entry(line.fiber.clone()).or_default();
            outlived.extend(own.pop_back_if(|last| matches!(lines[last].end, Some(End::Replaced))));
            own.push_back(number);
        }
        outlived.iter().for_each(|number| _ = lines.remove(number));
        let (moves, latest, verdict) = Default::default();
        Ok(Self {
            path: path.into(),
            places,
            moves,
            lines: lines.into(),
            expected: expected.into(),
            latest,
            verdict,
        })
    }

    /// Ends the replay. The error unwinds the script, and [`finish`](Layer::finish) says why.
    fn end(&self, verdict: Result<()>) -> Error {
        self.verdict.borrow_mut().get_or_insert(verdict.at(self.place()));
        Stop::Exit(0).into()
    }

    fn place(&self) -> Pos {
        self.latest.get().map_or(Pos::NONE, |it| it.1)
    }

    fn is_over(&self) -> bool {
        self.verdict.borrow().is_some()
    }

    /// `script` is what the script does instead of the line with this number.
    fn difference(&self, number: Option<usize>, script: &str, from: usize) -> Error {
        let (lines, file) = (self.lines.borrow(), self.path.display());
        let recorded = match number.and_then(|number| lines.get_key_value(&number)) {
            Some((number, line)) => {
                format!(
                    "{} ({file}:{number})",
                    shown(&line.effect, &line.request, &line.fiber, from)
                )
            }
            None => format!("nothing more ({file})"),
        };
        let message = format!(
            "the script differs from its recording\n  recorded: {recorded}\n  now:      {script}"
        );
        Error::other(message)
    }

    /// The number of the line for a request, which must be its fiber's next.
    fn find(&self, ev: &Evaluator, effect: &str, request: &Json, fiber: &str) -> Result<usize> {
        let moves = self.moves.get_or_init(|| self.places.moves_to(&Places::of(World::of(ev))));
        let number = self.expected.borrow_mut().get_mut(fiber).and_then(VecDeque::pop_front);
        if self.is_over() {
            return Err(self.end(Ok(())));
        }
        let mut lines = self.lines.borrow_mut();
        let recorded = match number.and_then(|number| Some((number, lines.get_mut(&number)?))) {
            Some((number, line))
                if line.effect == effect && moves.agree(&line.request, request) =>
            {
                moves.apply(&mut line.response, request);
                return Ok(number);
            }
            Some((_, line)) if line.effect == effect => Some(disclosed(effect, &line.request)),
            _ => None,
        };
        drop(lines);
        let actual = disclosed(effect, request);
        let [old, new] = [recorded.as_ref().unwrap_or(&Json::Null), &actual].map(Json::to_string);
        let same = old.bytes().zip(new.bytes()).take_while(|(old, new)| old == new).count();
        let from = same.saturating_sub(ROOM / 2);
        let mut script = shown(effect, request, fiber, from);
        if recorded.is_some_and(|recorded| moves.agree(&recorded, &actual)) {
            script += "\n  They differ in a part that is not shown, since it may be secret.";
        }
        Err(self.end(Err(self.difference(number, &script, from))))
    }

    fn take(&self, number: usize) -> Result<Json> {
        let line = self.lines.borrow_mut().remove(&number).filter(|_| !self.is_over());
        let Some(line) = line.filter(|line| !matches!(line.end, Some(End::Replaced))) else {
            return Err(self.end(Ok(())));
        };
        line.outcome()
    }

    fn first(&self) -> Option<usize> {
        self.lines.borrow().keys().next().copied()
    }
}

fn read(bytes: &[u8]) -> nix_exec_base::Result<(Places, BTreeMap<usize, Line>)> {
    let mut texts =
        (1..).zip(bytes.lines_with_terminator()).filter(|(_, text)| !text.trim().is_empty());
    let Some(header) = texts.next().and_then(|(_, text)| Header::parse(text)) else {
        bail!("its first line is not that of a recording");
    };
    if header.version != VERSION {
        bail!("it has version {}, and this nix-exec reads version {VERSION}", header.version);
    }
    let mut lines = BTreeMap::new();
    for (number, text) in texts {
        match serde_json::from_slice(text) {
            Ok(line) => _ = lines.insert(number, line),
            // A crash has cut it short.
            Err(error) if error.is_eof() && !text.ends_with(b"\n") => {}
            Err(error) => {
                let text = error.to_string();
                let why = text.split(" at line ").next().unwrap_or_default();
                bail!("line {number}, column {}: {why}", error.column())
            }
        }
    }
    Ok((header.places, lines))
}

/// Returns what a message may show of a request. What the script prints is no secret.
fn disclosed(effect: &str, request: &Json) -> Json {
    match effect {
        "print" | "println" | "eprintln" => request.clone(),
        _ => without_secrets(request),
    }
}

/// A request, from about the byte `from` of its text.
fn shown(effect: &str, request: &Json, fiber: &str, from: usize) -> String {
    let request = disclosed(effect, request);
    let text = if request.is_null() { String::new() } else { format!(" {request}") };
    let (start, end) = (text.floor_char_boundary(from), text.floor_char_boundary(from + ROOM));
    let [before, after] =
        [start > 0, end < text.len()].map(|is_cut| if is_cut { " …" } else { "" });
    let fiber = if fiber.is_empty() { String::new() } else { format!(" in fiber {fiber}") };
    format!("{effect}{before}{}{after}{fiber}", &text[start..end])
}

/// It is the one thing that a replay performs.
fn print(effect: &str, request: &Json) -> Result<()> {
    let text = || Text::deserialize(&request["text"]).unwrap_or_default();
    let write = |to: &mut dyn Write| to.write_all(&text()).and_then(|()| to.flush());
    match effect {
        "print" | "println" => write(&mut std::io::stdout()).map_err(write_error),
        "eprintln" => write(&mut std::io::stderr()).map_err(write_error),
        _ => Ok(()),
    }
}

impl Layer for Player {
    fn answer(self: Rc<Self>, ev: &Evaluator, call: &Call, request: &Json) -> Option<Answer> {
        self.latest.set(Some((call.name, call.pos)));
        let found = self.find(ev, call.name, request, &call.fiber);
        let number = match found.and_then(|number| print(call.name, request).and(Ok(number))) {
            Ok(number) => number,
            Err(error) => return Some(Answer::Now(Err(self.end(Err(error))))),
        };
        let is_due = self.first() == Some(number) && !self.lines.borrow()[&number].waited;
        Some(match is_due {
            true => Answer::Now(self.take(number)),
            false => Answer::OnCue(Box::new(move || self.take(number))),
        })
    }

    fn plugin(&self, ev: &Evaluator, _: &mut dyn FnMut() -> Result<Value>) -> Result<Value> {
        let fiber = World::of(ev).runtime.fiber().unwrap_or_default();
        let result = self.take(self.find(ev, PLUGIN, &Json::Null, &fiber)?)?;
        Plain::deserialize(result).map_err(Error::wrapping)?.to_value(ev)
    }

    fn finish(&self, error: Option<&Error>) -> Result<()> {
        match (self.verdict.take(), self.first()) {
            (Some(verdict), _) => verdict,
            (None, None) => Ok(()),
            (None, first) => {
                let end = match (error, self.latest.get()) {
                    (Some(error), _) => format!("it has ended: {error}"),
                    (None, Some((effect, _))) => format!("it has ended, after this '{effect}'"),
                    (None, None) => "it has ended without any effect".into(),
                };
                let left = format!("{end}\n  left over: {}", self.lines.borrow().len());
                Err(self
                    .difference(first, &left, 0)
                    .at(error.map_or(Pos::NONE, Error::pos))
                    .at(self.place()))
            }
        }
    }
}

impl Conductor for Player {
    fn leads(&self) -> bool {
        true
    }

    fn next(&self) -> Option<Cue> {
        let lines = self.lines.borrow();
        let line = lines.values().next().filter(|_| !self.is_over())?;
        Some(Cue {
            fiber: line.fiber.as_str().into(),
            is_timeout: line.effect == TIMEOUT,
            turn: line.turn,
        })
    }

    fn timed_out(&self, _: &Cue) {
        self.lines.borrow_mut().pop_first();
    }

    fn is_stuck(&self) {
        self.end(Err(self.difference(self.first(), "that fiber does not come to it", 0)));
    }
}
