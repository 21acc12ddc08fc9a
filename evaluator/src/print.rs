//! Writes values as Nix does. Nothing here forces anything.

use std::io::Write;

use bstr::{BString, ByteSlice};
use rustc_hash::FxHashSet;

use crate::syntax::is_plain_name;
use crate::{Evaluator, Function, Result, Value, View};

/// Appends a string literal that means `string`, whatever is in it.
pub fn write_string(out: &mut Vec<u8>, string: &[u8]) {
    out.push(b'"');
    for (index, &byte) in string.iter().enumerate() {
        match byte {
            b'"' | b'\\' => out.extend([b'\\', byte]),
            b'\n' => out.extend(b"\\n"),
            b'\r' => out.extend(b"\\r"),
            b'\t' => out.extend(b"\\t"),
            b'$' if string.get(index + 1) == Some(&b'{') => out.extend(b"\\$"),
            _ => out.push(byte),
        }
    }
    out.push(b'"');
}

pub(crate) fn write_name(out: &mut Vec<u8>, name: &[u8]) {
    if is_plain_name(name) { out.extend(name) } else { write_string(out, name) }
}

/// An attribute's name as messages show it: in quotes if it needs them.
pub(crate) fn spelled(name: &[u8]) -> BString {
    let mut out = Vec::new();
    write_name(&mut out, name);
    out.into()
}

/// Appends a float with six significant digits, as C's `%g` does.
pub fn write_float(out: &mut Vec<u8>, float: f64) {
    let scientific = format!("{float:.5e}");
    let Some((digits, Ok(exponent))) =
        scientific.split_once('e').map(|(a, b)| (a, b.parse::<i32>()))
    else {
        out.extend(float.is_sign_negative().then_some(b'-'));
        return out.extend(if float.is_nan() { b"nan" } else { b"inf" });
    };
    let trimmed = |digits: &str| match digits.contains('.') {
        true => digits.trim_end_matches('0').trim_end_matches('.').to_owned(),
        false => digits.to_owned(),
    };
    _ = match exponent {
        -4..6 => write!(out, "{}", trimmed(&format!("{float:.0$}", (5 - exponent) as usize))),
        _ => write!(out, "{}e{exponent:+03}", trimmed(digits)),
    };
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Audience {
    /// `nix-instantiate --eval`.
    Program,
    /// `builtins.trace`.
    Trace,
    /// An error message, which must stay short.
    Message,
}

/// How many levels, and how many attributes and items in all, a message shows.
const BRIEF: usize = 10;
const BRIEF_STRING: usize = 1024;

struct Printer<'e> {
    ev: &'e Evaluator,
    audience: Audience,
    out: Vec<u8>,
    seen: FxHashSet<usize>,
    /// How many more attributes and items may be shown.
    room: usize,
}

impl Evaluator {
    /// A value as `nix-instantiate --eval` prints it.
    pub fn print(&self, value: Value) -> Result<Vec<u8>> {
        self.print_for(Audience::Program, value)
    }

    /// A value as `builtins.trace` prints it.
    pub fn print_for_trace(&self, value: Value) -> Result<Vec<u8>> {
        self.print_for(Audience::Trace, value)
    }

    /// The beginning of a value, for a message.
    pub fn summarize(&self, value: Value) -> BString {
        self.print_for(Audience::Message, value).unwrap_or_else(|_| "…".into()).into()
    }

    fn print_for(&self, audience: Audience, value: Value) -> Result<Vec<u8>> {
        let room = if audience == Audience::Message { BRIEF } else { usize::MAX };
        let mut printer =
            Printer { ev: self, audience, out: Vec::new(), seen: FxHashSet::default(), room };
        printer.value(value)?;
        Ok(printer.out)
    }
}

impl Printer<'_> {
    fn value(&mut self, cell: Value) -> Result<()> {
        self.ev.check_stack()?;
        let value = cell.peek().unwrap_or(cell);
        match value.view() {
            View::Null => self.put("null"),
            View::Bool(bool) => self.put(if bool { "true" } else { "false" }),
            View::Int(int) => self.put(itoa::Buffer::new().format(int)),
            View::Float(float) => write_float(&mut self.out, float),
            View::String(string)
                if self.audience == Audience::Message && string.len() > BRIEF_STRING =>
            {
                write_string(&mut self.out, &string[..BRIEF_STRING]);
                self.elided(string.len() - BRIEF_STRING, "byte");
            }
            View::String(string) => write_string(&mut self.out, &string),
            View::Path(path) => self.out.extend(&*path),
            View::List(list) => {
                let identity = if list.is_short() { cell.settled() } else { value };
                self.collection(identity, ["[", "item", "]"], list.iter(), Self::value)?;
            }
            // Before its names are sorted.
            View::Attrs(_) if self.seen.contains(&value.identity()) => self.put("«repeated»"),
            View::Attrs(set) => {
                self.collection(
                    value,
                    ["{", "attribute", "}"],
                    self.ev.sorted_attrs(set),
                    |this, attr| {
                        write_name(&mut this.out, &this.ev.name(attr.name));
                        this.put(" = ");
                        this.value(attr.value)?;
                        this.put(";");
                        Ok(())
                    },
                )?;
            }
            View::Function(function) => self.function(function),
            View::External(external) => self.out.extend(external.print()),
            View::Thunk if value.is_being_forced() => self.put("«potential infinite recursion»"),
            View::Thunk => {
                self.put(if self.audience == Audience::Program { "<CODE>" } else { "«thunk»" })
            }
        }
        Ok(())
    }

    fn collection<T>(
        &mut self,
        identity: Value,
        [open, noun, close]: [&str; 3],
        mut members: impl ExactSizeIterator<Item = T>,
        print: impl Fn(&mut Self, T) -> Result<()>,
    ) -> Result<()> {
        if members.len() > 0 && !self.seen.insert(identity.identity()) {
            self.put("«repeated»");
            return Ok(());
        }
        self.put(open);
        while self.room > 0
            && let Some(member) = members.next()
        {
            self.room -= 1;
            self.put(" ");
            print(self, member)?;
        }
        self.elided(members.len(), noun);
        self.put(" ");
        self.put(close);
        Ok(())
    }

    fn function(&mut self, function: Function) {
        let (target, given) = function.split();
        let text = match (self.audience, target.as_builtin()) {
            (Audience::Program, None) => "<LAMBDA>".into(),
            (Audience::Program, Some(_)) if given == 0 => "<PRIMOP>".into(),
            (Audience::Program, Some(_)) => "<PRIMOP-APP>".into(),
            (_, Some(builtin)) if given == 0 => format!("«primop {}»", builtin.name),
            (_, Some(builtin)) => format!("«partially applied primop {}»", builtin.name),
            (_, None) => {
                let pos = function.lambda().map_or(crate::Pos::NONE, |lambda| lambda.pos);
                let name = self.ev.file_of(pos).and_then(|file| file.function_name(pos));
                let name = name.map(|name| format!(" {}", name.as_bstr())).unwrap_or_default();
                let place = self.ev.locate(pos).map(|at| format!(" @ {at}")).unwrap_or_default();
                format!("«lambda{name}{place}»")
            }
        };
        self.put(&text);
    }

    fn elided(&mut self, count: usize, noun: &str) {
        if count > 0 {
            self.put(&format!(" «{count} {noun}{} elided»", if count == 1 { "" } else { "s" }));
        }
    }

    fn put(&mut self, text: &str) {
        self.out.extend_from_slice(text.as_bytes());
    }
}
