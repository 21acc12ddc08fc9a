//! Forces values, and checks the type of what comes out.

use rustc_hash::FxHashSet;

use crate::print::spelled;
use crate::{Attrs, Error, Evaluator, List, Pos, Result, Str, Symbol, Type, Value, View, nearest};

impl Evaluator {
    /// Evaluates a value and everything in it.
    pub fn force_deeply(&self, value: Value) -> Result<Value> {
        let value = self.force(value)?;
        self.force_contents(value, &mut FxHashSet::default())?;
        Ok(std::hint::black_box(value))
    }

    /// Evaluates a value and `levels` levels of what it holds, but not the inside of a derivation.
    /// It passes over what is where it was in `old`, to which the same has been done.
    #[doc(hidden)]
    pub fn force_changes(&self, new: Value, old: Value, levels: usize) -> Result<Value> {
        let (new, old) = (self.force(new)?, old.peek().unwrap_or(Value::NULL));
        let within = |new: Value, old: Option<Value>| match old {
            Some(old) if old.is(new) => Ok(()),
            old => self.force_changes(new, old.unwrap_or(Value::NULL), levels - 1).map(drop),
        };
        match new.view() {
            _ if levels == 0 || new.is(old) => {}
            View::List(items) => {
                let old = old.as_list().unwrap_or(List::empty());
                items.iter().enumerate().try_for_each(|(at, item)| within(item, old.get(at)))?;
            }
            View::Attrs(set) if !self.is_derivation(set)? => {
                let old = old.as_attrs().unwrap_or(Attrs::empty());
                set.for_changes_from(old, within)?;
            }
            _ => {}
        }
        Ok(std::hint::black_box(new))
    }

    /// The caller keeps the outermost value alive, so no address in `seen` is used again.
    fn force_contents(&self, value: Value, seen: &mut FxHashSet<usize>) -> Result<()> {
        self.safe_point()?;
        match value.view() {
            View::List(list) if seen.insert(value.identity()) => {
                list.iter().try_for_each(|item| self.force_contents(self.force(item)?, seen))
            }
            View::Attrs(set) if seen.insert(value.identity()) => set.iter().try_for_each(|attr| {
                let forced =
                    self.force(attr.value).and_then(|value| self.force_contents(value, seen));
                forced.map_err(|error| self.within_attribute(error, attr.name, attr.pos))
            }),
            _ => Ok(()),
        }
    }

    /// Adds to an error's trace that an attribute was being evaluated.
    #[cold]
    pub fn within_attribute(&self, error: Error, name: Symbol, pos: Pos) -> Error {
        error.with_detail(
            format!("while evaluating the attribute '{}'", spelled(&self.name(name))),
            pos,
        )
    }

    /// The error for a forced value of the wrong type. `expected` is like "an integer".
    #[cold]
    #[inline(never)]
    pub fn type_error(&self, expected: &str, found: Value) -> Error {
        let (kind, summary) = (found.describe(), self.summarize(found));
        // What is no function is seldom meant to yield one.
        let culprits = if expected == Type::Function.describe() { &[][..] } else { &[found] };
        self.misuse(format!("expected {expected} but found {kind}: {summary}"), culprits)
    }

    /// The error for forced values that cannot be used so, with the host's hint for one of them.
    #[doc(hidden)]
    #[cold]
    pub fn misuse(&self, message: String, culprits: &[Value]) -> Error {
        Error::other(message)
            .with_diagnosis(culprits.iter().find_map(|&it| self.host.hint_for_misuse(it)))
    }

    #[inline(always)]
    fn force_as<T>(
        &self,
        value: Value,
        expected: Type,
        cast: impl Fn(Value) -> Option<T>,
    ) -> Result<T> {
        let value = self.force(value)?;
        cast(value).ok_or_else(|| self.type_error(expected.describe(), value))
    }

    /// Forces a Boolean.
    #[inline(always)]
    pub fn force_bool(&self, value: Value) -> Result<bool> {
        self.force_as(value, Type::Bool, Value::as_bool)
    }

    /// Forces an integer.
    #[inline(always)]
    pub fn force_int(&self, value: Value) -> Result<i64> {
        self.force_as(value, Type::Int, Value::as_int)
    }

    /// Forces an integer or a float.
    pub fn force_number(&self, value: Value) -> Result<f64> {
        self.force_as(value, Type::Float, Value::as_number)
    }

    /// Forces a string.
    #[inline(always)]
    pub fn force_string(&self, value: Value) -> Result<Str> {
        self.force_as(value, Type::String, Value::as_string)
    }

    /// Forces a string that has no context.
    #[inline(always)]
    pub fn force_plain_string(&self, value: Value) -> Result<Str> {
        let string = self.force_string(value)?;
        if string.context().is_empty() { Ok(string) } else { Err(self.unwanted_context(string)) }
    }

    #[cold]
    fn unwanted_context(&self, string: Str) -> Error {
        let example: String =
            string.context().iter().take(1).map(|it| self.host.describe(it)).collect();
        Error::other(format!(
            "the string '{string}' is not allowed to refer to a store path (such as '{example}')"
        ))
    }

    /// Forces a list, but not its items.
    #[inline(always)]
    pub fn force_list(&self, value: Value) -> Result<List> {
        self.force_as(value, Type::List, Value::as_list)
    }

    /// Forces a set, but not its attributes.
    #[inline(always)]
    pub fn force_attrs(&self, value: Value) -> Result<Attrs> {
        self.force_as(value, Type::Attrs, Value::as_attrs)
    }

    /// Forces a function or a set with `__functor`.
    #[inline(always)]
    pub fn force_function(&self, value: Value) -> Result<Value> {
        self.force_as(value, Type::Function, |value| value.is_callable().then_some(value))
    }

    /// An attribute that must be there, unforced.
    #[inline]
    pub fn select(&self, set: Attrs, name: Symbol) -> Result<Value> {
        set.get(name).ok_or_else(|| self.missing_attribute(set, &self.name(name)))
    }

    /// The error for an attribute that `set` lacks.
    #[cold]
    #[inline(never)]
    pub fn missing_attribute(&self, set: Attrs, name: &[u8]) -> Error {
        let near = nearest(name, set.iter().map(|attr| self.name(attr.name)));
        let error = Error::other(format!("attribute '{}' missing", spelled(name)));
        self.looked_for(name, &[set], error.with_hint(near))
    }

    /// Lets the host say more about a name that none of `sets` has.
    #[cold]
    pub(crate) fn looked_for(&self, name: &[u8], sets: &[Attrs], error: Error) -> Error {
        let (name, mut alive) = (name.to_vec(), self.root_vec());
        alive.extend(sets.iter().map(|&set| Value::from(set)));
        match sets
            .iter()
            .find_map(|&set| self.host.hint_for_missing(self, set, &name, error.hint()))
        {
            Some(hint) => error.with_hint(hint),
            None => error,
        }
    }

    /// Whether a set has `type = "derivation"`.
    pub fn is_derivation(&self, set: Attrs) -> Result<bool> {
        let Some(kind) = set.get(Symbol::TYPE) else { return Ok(false) };
        Ok(self.force(kind)?.as_string().is_some_and(|kind| *kind == *b"derivation"))
    }
}
