//! Code that looks into sets, and that builds the ones whose names are not all known.

use std::cell::Cell;

use rustc_hash::FxHashMap;

use super::{Frame, Lazy, Op, Operand, Slot, lazy};
use crate::heap::object::Kind;
use crate::print::spelled;
use crate::value::Tag;
use crate::{Attr, Error, Evaluator, Pos, Result, ResultExt, Str, Symbol, Value};

/// A name, and where it was in the last set that had it.
pub(crate) struct Key {
    pub name: Symbol,
    pub hint: Cell<u32>,
}

impl Key {
    /// The attribute of a forced value, if that is a set which has it.
    #[inline(always)]
    fn find(&self, value: Value) -> Option<Value> {
        value.as_attrs()?.get_hinted(self.name, &self.hint)
    }
}

pub(crate) enum Step {
    Fixed(Key),
    Computed(Operand),
}

/// `subject.name`, the commonest expression of all.
pub(crate) struct SelectOne {
    pub subject: Operand,
    pub key: Key,
    pub pos: Pos,
}

impl Op for SelectOne {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        let set = self.subject.eval_attrs(ev, frame, self.pos)?;
        match set.get_hinted(self.key.name, &self.key.hint) {
            Some(value) => ev.force(value),
            None => Err(ev.missing_attribute(set, &ev.name(self.key.name)).at(self.pos)),
        }
    }
}

/// `subject.name or default`.
pub(crate) struct SelectOneOr {
    pub subject: Operand,
    pub key: Key,
    pub default: Operand,
}

impl Op for SelectOneOr {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        match self.key.find(self.subject.eval(ev, frame)?) {
            Some(value) => ev.force(value),
            None => self.default.eval(ev, frame),
        }
    }
}

/// `subject ? name`.
pub(crate) struct HasOne(pub Operand, pub Key);

impl Op for HasOne {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        Ok(self.1.find(self.0.eval(ev, frame)?).is_some().into())
    }
}

pub(crate) struct AttrPath {
    pub subject: Operand,
    pub steps: &'static [Step],
    pub pos: Pos,
}

/// The value in which a step was not found, and the step's name.
struct Absent(Value, Result<Symbol, Str>);

impl AttrPath {
    /// The value at the end of the path, unforced. `?` forces each set before the name that is
    /// looked up in it, and `.` after.
    #[inline(always)]
    fn follow<const SET_FIRST: bool>(
        &self,
        ev: &Evaluator,
        frame: Frame,
    ) -> Result<Result<Value, Absent>> {
        let mut value = self.subject.eval(ev, frame)?;
        for step in self.steps {
            let (found, name) = match step {
                Step::Fixed(key) => {
                    value = ev.force(value)?;
                    (key.find(value), Ok(key.name))
                }
                Step::Computed(name) => {
                    if SET_FIRST {
                        value = ev.force(value)?;
                    }
                    let name = ev.force_plain_string(name.eval(ev, frame)?).at(self.pos)?;
                    value = ev.force(value)?;
                    (value.as_attrs().and_then(|set| set.get(ev.known_symbol(name)?)), Err(name))
                }
            };
            match found {
                Some(found) => value = found,
                None => return Ok(Err(Absent(value, name))),
            }
        }
        Ok(Ok(value))
    }
}

pub(crate) struct Select(pub AttrPath);

impl Op for Select {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        match self.0.follow::<false>(ev, frame)? {
            Ok(value) => ev.force(value),
            Err(Absent(value, name)) => {
                let name = name.map_or_else(|name| name, |symbol| ev.name(symbol));
                Err(ev
                    .missing_attribute(ev.force_attrs(value).at(self.0.pos)?, &name)
                    .at(self.0.pos))
            }
        }
    }
}

pub(crate) struct SelectOr(pub AttrPath, pub Operand);

impl Op for SelectOr {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        match self.0.follow::<false>(ev, frame)? {
            Ok(value) => ev.force(value),
            Err(_) => self.1.eval(ev, frame),
        }
    }
}

pub(crate) struct HasAttr(pub AttrPath);

impl Op for HasAttr {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        Ok(self.0.follow::<true>(ev, frame)?.is_ok().into())
    }
}

pub(crate) struct Computed {
    pub name: Operand,
    pub value: Lazy,
    pub pos: Pos,
}

/// Adds `${name} = value;` to a set.
pub(crate) struct WithComputed {
    pub fixed: Operand,
    pub computed: &'static [Computed],
}

impl Op for WithComputed {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        let fixed = self.fixed.eval_attrs(ev, frame, Pos::NONE)?;
        if let [only] = self.computed {
            let added = only.attr(ev, frame, |name| Some(fixed.attr(name)?.pos))?;
            return Ok(added.map_or(fixed, |attr| ev.update(fixed, ev.singleton(attr))).into());
        }
        let (mut set, mut places) = (ev.attrs_builder(), FxHashMap::default());
        for computed in self.computed {
            let earlier = |name| places.get(&name).copied().or(fixed.attr(name).map(|it| it.pos));
            if let Some(attr) = computed.attr(ev, frame, earlier)? {
                places.insert(attr.name, attr.pos);
                set.push(attr);
            }
        }
        set.extend(fixed.iter());
        Ok(set.finish(ev))
    }
}

impl Computed {
    /// The attribute, unless its name is `null`. `earlier` says where a name is defined already.
    #[inline(always)]
    fn attr(
        &self,
        ev: &Evaluator,
        frame: Frame,
        earlier: impl FnOnce(Symbol) -> Option<Pos>,
    ) -> Result<Option<Attr>> {
        let (name, pos) = (self.name.eval(ev, frame)?, self.pos);
        if name.is_null() {
            return Ok(None);
        }
        let name = ev.dynamic_symbol(ev.force_plain_string(name).at(pos)?);
        if let Some(earlier) = earlier(name) {
            let place = ev.locate(earlier).map(|at| format!(" at {at}")).unwrap_or_default();
            let name = spelled(&ev.name(name));
            let message = format!("dynamic attribute '{name}' already defined{place}");
            return Err(Error::other(message).at(pos));
        }
        Ok(Some(Attr { name, pos, value: self.value.make(ev, frame) }))
    }
}

/// Lets `__overrides` replace attributes of a `rec` set, in the eyes of its other attributes too.
pub(crate) struct WithOverrides {
    pub fixed: Operand,
    pub variables: &'static [(Symbol, Slot)],
    /// The locals whose thunks were made in this frame and may have captured the variables.
    pub thunks: &'static [Slot],
    pub pos: Pos,
}

impl Op for WithOverrides {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        let set = self.fixed.eval_attrs(ev, frame, self.pos)?;
        let mut thunks = ev.root_vec();
        thunks.extend(self.thunks.iter().map(|&slot| frame.get(slot)));
        let overrides = ev.force_attrs(ev.select(set, Symbol::OVERRIDES)?).at(self.pos)?;
        for &(name, slot) in self.variables {
            overrides.get(name).into_iter().for_each(|value| frame.set(slot, value));
        }
        let thunks = thunks.iter().filter_map(|thunk| thunk.object_if(Tag::Thunk));
        for thunk in thunks.filter(|thunk| thunk.kind() == Kind::Thunk) {
            // SAFETY: this kind has a body, and the barrier comes before the update.
            unsafe {
                ev.heap.write_barrier(thunk);
                lazy::capture(thunk, thunk.body(), frame);
            }
        }
        Ok(ev.update(set, overrides).into())
    }
}
