//! Turns values into strings and paths.

use std::io::Write;

use crate::{Context, Error, Evaluator, Path, Result, Str, StringBuilder, Symbol, Value, View};

/// Which values have a string, and what a path's is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Coercion {
    lenient: bool,
    copy_paths: bool,
}

impl Coercion {
    /// As in `"${value}"`: strings, paths, which are copied to the store, and sets that say how.
    pub const INTERPOLATION: Self = Self { lenient: false, copy_paths: true };
    /// The same, but a path means itself.
    pub const IN_PLACE: Self = Self { lenient: false, copy_paths: false };
    /// As in `toString`: also numbers, Booleans, `null` and lists. A path means itself.
    pub const TO_STRING: Self = Self { lenient: true, copy_paths: false };
    /// As in a derivation's attributes: the same, but paths are copied.
    pub const DERIVATION: Self = Self { lenient: true, copy_paths: true };
}

impl Evaluator {
    /// The string of a value.
    #[inline(always)]
    pub fn coerce(&self, value: Value, how: Coercion) -> Result<Str> {
        let value = self.force(value)?;
        value.as_string().map_or_else(|| self.coerce_other(value, how), Ok)
    }

    #[inline(never)]
    fn coerce_other(&self, value: Value, how: Coercion) -> Result<Str> {
        self.safe_point()?;
        let plain = |bytes: &[u8]| Ok(self.string_with(bytes, Context::EMPTY));
        match value.view() {
            View::Path(path) if how.copy_paths => self.host.copy_to_store(self, path),
            View::Path(path) => plain(&path),
            View::Attrs(set) if let Some(method) = set.get(Symbol::TO_STRING) => {
                self.coerce_within(self.call(method, &[value])?, how)
            }
            View::Attrs(set) if let Some(path) = set.get(Symbol::OUT_PATH) => {
                self.coerce_within(path, how)
            }
            View::External(external)
                if let Some(foreign) = external.as_foreign()
                    && let Some(string) = foreign.coerce(self, how.lenient, how.copy_paths) =>
            {
                Ok(string)
            }
            View::Int(int) if how.lenient => plain(itoa::Buffer::new().format(int).as_bytes()),
            View::Null | View::Bool(_) | View::Float(_) | View::List(_) if how.lenient => {
                let mut builder = StringBuilder::default();
                self.append(&mut builder, value, how)?;
                Ok(builder.finish(self))
            }
            _ => Err(self.no_string(value)),
        }
    }

    /// Not a tail call, so that a set whose string is its own runs out of stack and not of time.
    fn coerce_within(&self, value: Value, how: Coercion) -> Result<Str> {
        std::hint::black_box(self.coerce(value, how))
    }

    /// Appends the string of a value.
    pub fn append(&self, builder: &mut StringBuilder, value: Value, how: Coercion) -> Result<()> {
        let value = self.force(value)?;
        match value.view() {
            View::Null | View::Bool(false) if how.lenient => {}
            View::Bool(true) if how.lenient => builder.bytes.push(b'1'),
            View::Float(float) if how.lenient && float.is_nan() => {
                crate::write_float(&mut builder.bytes, float)
            }
            View::Float(float) if how.lenient => _ = write!(builder.bytes, "{float:.6}"),
            View::List(list) if how.lenient => {
                self.safe_point()?;
                for (index, item) in list.iter().enumerate() {
                    let item = self.force(item)?;
                    self.append(builder, item, how)?;
                    if index + 1 < list.len() && !item.as_list().is_some_and(|list| list.is_empty())
                    {
                        builder.bytes.push(b' ');
                    }
                }
            }
            _ => builder.push(self.coerce(value, how)?),
        }
        Ok(())
    }

    /// The path that a value names, and what must be built before it is there.
    pub fn coerce_to_path(&self, value: Value) -> Result<(Path, Context)> {
        if let Some(path) = self.force(value)?.as_path() {
            return Ok((path, Context::EMPTY));
        }
        let string = self.coerce(value, Coercion::IN_PLACE)?;
        if !string.starts_with(b"/") {
            return Err(Error::other(format!(
                "string '{string}' doesn't represent an absolute path"
            )));
        }
        Ok((self.path(string), string.context()))
    }

    #[cold]
    fn no_string(&self, value: Value) -> Error {
        let (kind, summary) = (value.describe(), self.summarize(value));
        self.misuse(format!("cannot coerce {kind} to a string: {summary}"), &[value])
    }
}
