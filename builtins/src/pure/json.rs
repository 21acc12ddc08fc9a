//! JSON, written byte for byte as Nix writes it: it goes into hashes.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::io::Write;

use bstr::ByteSlice;
use nix_exec_evaluator::{
    Builtin, Coercion, Error, Evaluator, Result, Str, StringBuilder, Symbol, Value, View,
};
use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};

use super::encoding::encoding_hint;
use super::grisu;
use super::strings::without_nulls;

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::unary("toJSON", |ev, value| to_json(ev, value).map(Value::from)).strict(),
    Builtin::unary("fromJSON", |ev, text| from_json(ev, &ev.force_plain_string(text)?)).strict(),
];

/// A value as JSON, with the contexts of its strings.
pub fn to_json(ev: &Evaluator, value: Value) -> Result<Str> {
    let mut out = StringBuilder { bytes: Vec::with_capacity(256), ..StringBuilder::default() };
    write(ev, &mut out, value)?;
    Ok(out.finish(ev))
}

fn write(ev: &Evaluator, out: &mut StringBuilder, value: Value) -> Result<()> {
    let value = ev.force(value)?;
    ev.safe_point()?;
    match value.view() {
        View::Null => out.bytes.extend(b"null"),
        View::Bool(bool) => out.bytes.extend(if bool { "true" } else { "false" }.bytes()),
        View::Int(int) => out.bytes.extend(itoa::Buffer::new().format(int).bytes()),
        View::Float(float) => write_float(&mut out.bytes, float),
        View::String(_) | View::Path(_) => {
            write_string(out, ev.coerce(value, Coercion::INTERPOLATION)?)?
        }
        View::Attrs(set) if set.get(Symbol::TO_STRING).is_some() => {
            write_string(out, ev.coerce(value, Coercion::IN_PLACE)?)?
        }
        // Not a tail call, so that a set which is its own path runs out of stack.
        View::Attrs(set) if let Some(path) = set.get(Symbol::OUT_PATH) => {
            std::hint::black_box(write(ev, out, path))?
        }
        View::Attrs(set) => {
            out.bytes.push(b'{');
            for (index, attr) in ev.sorted_attrs(set).enumerate() {
                out.bytes.extend((index > 0).then_some(b','));
                write_member(ev, out, attr.name, attr.value)
                    .map_err(|error| ev.within_attribute(error, attr.name, attr.pos))?;
            }
            out.bytes.push(b'}');
        }
        View::List(list) => {
            out.bytes.push(b'[');
            for (index, item) in list.iter().enumerate() {
                out.bytes.extend((index > 0).then_some(b','));
                write(ev, out, item)?;
            }
            out.bytes.push(b']');
        }
        View::External(external)
            if let Some(json) = external.as_foreign().and_then(|it| it.to_json(ev)) =>
        {
            out.push(json)
        }
        _ => {
            return Err(ev.misuse(format!("cannot convert {} to JSON", value.describe()), &[value]));
        }
    }
    Ok(())
}

/// Appends `"name":value`.
pub(crate) fn write_member(
    ev: &Evaluator,
    out: &mut StringBuilder,
    name: Symbol,
    value: Value,
) -> Result<()> {
    write_string(out, ev.name(name))?;
    out.bytes.push(b':');
    write(ev, out, value)
}

fn write_string(out: &mut StringBuilder, string: Str) -> Result<()> {
    out.context.add(string.context());
    let is_plain = |&byte: &u8| matches!(byte, b' '..=b'~') & (byte != b'"') & (byte != b'\\');
    if string.iter().fold(true, |all, byte| all & is_plain(byte)) {
        out.bytes.reserve(string.len() + 2);
        [b"\"", &*string, b"\""].into_iter().for_each(|part| out.bytes.extend_from_slice(part));
        return Ok(());
    }
    let text = str::from_utf8(&string).map_err(|error| {
        Error::other(format!(
            "JSON serialization error: {error} in {:?}",
            string[..string.len().min(200)].as_bstr()
        ))
    })?;
    serde_json::to_writer(&mut out.bytes, text).map_err(|error| Error::other(error.to_string()))
}

fn write_float(out: &mut Vec<u8>, float: f64) {
    if !float.is_finite() {
        return out.extend(b"null");
    }
    out.extend(float.is_sign_negative().then_some(b'-'));
    if float == 0.0 {
        return out.extend(b"0.0");
    }
    let (digits, exponent) = grisu::digits(float.abs());
    let digits = digits.to_string();
    // How many of the digits stand before the point.
    let point = digits.len() as isize + exponent as isize;
    _ = match (point, point.unsigned_abs()) {
        (1..=15, width) if digits.len() <= width => write!(out, "{digits:0<width$}.0"),
        (1..=15, width) => write!(out, "{}.{}", &digits[..width], &digits[width..]),
        (-3..=0, zeros) => write!(out, "0.{}{digits}", "0".repeat(zeros)),
        _ if digits.len() == 1 => write!(out, "{digits}e{:+03}", point - 1),
        _ => write!(out, "{}.{}e{:+03}", &digits[..1], &digits[1..], point - 1),
    };
}

/// How many lists and objects may be open at once.
const MAX_DEPTH: usize = 100_000;
const SHALLOW: usize = 64;

pub(crate) fn from_json(ev: &Evaluator, text: &[u8]) -> Result<Value> {
    let text = without_negative_zero(text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text));
    let (pending, is_too_deep) = Default::default();
    let reader = |room| Reader { ev, room, pending: &pending, is_too_deep: &is_too_deep };
    // At an error, the quick parser counts the text's lines once for each level that is open.
    let mut value = reader(SHALLOW).parse(serde_json::Deserializer::from_slice(&text));
    if is_too_deep.get() {
        value = reader(MAX_DEPTH).parse(serde_json::Deserializer::from_reader(&*text));
    }
    value.map_err(|error| {
        let (line, column, whole) = (error.line(), error.column(), error.to_string());
        let why = whole.strip_suffix(&format!(" at line {line} column {column}")).unwrap_or(&whole);
        let message =
            format!("while parsing JSON: parse error at line {line}, column {column}: {why}");
        Error::other(message).with_hint(encoding_hint(&text))
    })
}

/// serde reads the integer `-0` as a float, and Nix as an integer.
fn without_negative_zero(text: &[u8]) -> Cow<'_, [u8]> {
    let is_one = |at: usize| {
        text[at..].starts_with(b"-0")
            && text.get(at + 2).is_none_or(|next| b",]} \t\r\n".contains(next))
            && !text[..at].last().is_some_and(u8::is_ascii_alphanumeric)
    };
    if !memchr::memchr_iter(b'-', text).any(is_one) {
        return text.into();
    }
    let (mut changed, mut in_string, mut at) = (text.to_vec(), false, 0);
    while let Some(&byte) = text.get(at) {
        in_string ^= byte == b'"';
        if !in_string && is_one(at) && !text[..at].ends_with(b"-") {
            changed[at] = b' ';
        }
        at += 1 + usize::from(byte == b'\\');
    }
    changed.into()
}

/// Builds values while they are parsed. It forces nothing, so nothing is collected meanwhile.
#[derive(Clone, Copy)]
struct Reader<'a> {
    ev: &'a Evaluator,
    /// How many more lists and objects may be opened.
    room: usize,
    /// The members of those that are open.
    pending: &'a RefCell<Vec<(Symbol, Value)>>,
    is_too_deep: &'a Cell<bool>,
}

impl Reader<'_> {
    fn parse<'de, R: serde_json::de::Read<'de>>(
        self,
        mut parser: serde_json::Deserializer<R>,
    ) -> serde_json::Result<Value> {
        parser.disable_recursion_limit();
        let value = self.deserialize(&mut parser)?;
        parser.end().and(Ok(value))
    }

    /// The reader for the members of a list or an object.
    fn within<E: de::Error>(self) -> Result<Self, E> {
        if self.room == 0 || self.ev.check_stack().is_err() {
            self.is_too_deep.set(true);
            return Err(E::custom(format!("it is nested too deeply (the limit is {MAX_DEPTH})")));
        }
        Ok(Self { room: self.room - 1, ..self })
    }
}

impl<'de> DeserializeSeed<'de> for Reader<'_> {
    type Value = Value;

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Reader<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::NULL)
    }

    fn visit_bool<E>(self, bool: bool) -> Result<Value, E> {
        Ok(bool.into())
    }

    fn visit_i64<E>(self, int: i64) -> Result<Value, E> {
        Ok(self.ev.int(int))
    }

    fn visit_u64<E: de::Error>(self, int: u64) -> Result<Value, E> {
        let too_large =
            |_| E::custom(format!("unsigned json number {int} outside of Nix integer range"));
        self.visit_i64(int.try_into().map_err(too_large)?)
    }

    fn visit_f64<E>(self, float: f64) -> Result<Value, E> {
        Ok(self.ev.float(float))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Value, E> {
        Ok(self.ev.string(without_nulls(text).map_err(E::custom)?))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let (start, inner) = (self.pending.borrow().len(), self.within()?);
        while let Some(item) = items.next_element_seed(inner)? {
            self.pending.borrow_mut().push((Symbol::NULL, item));
        }
        Ok(self.ev.list_of(self.pending.borrow_mut().drain(start..).map(|(_, item)| item)))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Value, A::Error> {
        let (start, inner) = (self.pending.borrow().len(), self.within()?);
        while let Some((name, value)) = members.next_entry_seed(inner, inner)? {
            let name = name.as_string().map_or(Symbol::NULL, |name| self.ev.dynamic_symbol(name));
            self.pending.borrow_mut().push((name, value));
        }
        // Of two members with one name, the last counts.
        let mut set = self.ev.attrs_builder();
        self.pending
            .borrow_mut()
            .drain(start..)
            .rev()
            .for_each(|(name, value)| set.insert(name, value));
        Ok(set.finish(self.ev))
    }
}
