//! Code that gives variables their values.

use std::cell::Cell;

use bstr::ByteSlice;

use super::{Frame, Lazy, Op, Operand, Pending, Slot};
use crate::print::spelled;
use crate::source::File;
use crate::{Attrs, Error, Evaluator, Pos, Result, ResultExt, Symbol, Value, nearest};

#[derive(Clone, Copy)]
pub(crate) struct Binding {
    pub slot: Slot,
    pub value: Lazy,
}

/// `let`, and the variables of `rec`, `with` and `inherit (set)`.
pub(crate) struct Let {
    /// These may capture one another.
    pub knotted: &'static [Binding],
    /// Each of these captures only what comes before it.
    pub plain: &'static [Binding],
    pub body: Operand,
}

impl Op for Let {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        let mut pending = Pending::default();
        for binding in self.knotted {
            // SAFETY: they are filled right after the loop.
            frame.set(binding.slot, unsafe { pending.make(&binding.value, ev, frame) });
        }
        pending.fill(frame);
        for binding in self.plain {
            frame.set(binding.slot, binding.value.make(ev, frame));
        }
        self.body.eval(ev, frame)
    }
}

pub(crate) struct Formal {
    pub name: Symbol,
    pub hint: Cell<u32>,
    pub default: Option<Lazy>,
}

/// Takes the first argument apart. The formals are in order of their symbols, and become the
/// locals after it.
pub(crate) struct Pattern {
    pub formals: &'static [Formal],
    pub ellipsis: bool,
    pub pos: Pos,
    pub body: Operand,
}

impl Op for Pattern {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        let set = Operand::Var(Slot::local(0)).eval_attrs(ev, frame, self.pos)?;
        let (mut pending, mut used, mut missing) = (Pending::default(), 0, None);
        for (index, formal) in self.formals.iter().enumerate() {
            let given =
                if used < set.len() { set.get_hinted(formal.name, &formal.hint) } else { None };
            used += usize::from(given.is_some());
            let value = given.unwrap_or_else(|| match &formal.default {
                // SAFETY: they are filled right after the loop, which forces nothing.
                Some(default) => unsafe { pending.make(default, ev, frame) },
                None => {
                    missing.get_or_insert(formal.name);
                    Value::NULL
                }
            });
            frame.set(Slot::local(1 + index), value);
        }
        // Even on the way to an error: the collector must never meet a half-made closure.
        pending.fill(frame);
        if missing.is_some() || !self.ellipsis && used < set.len() {
            return Err(self.mismatch(ev, set, missing).at(self.pos));
        }
        self.body.eval(ev, frame)
    }
}

impl Pattern {
    #[cold]
    #[inline(never)]
    fn mismatch(&self, ev: &Evaluator, set: Attrs, missing: Option<Symbol>) -> Error {
        let function = ev.file_of(self.pos).and_then(|file| file.function_name(self.pos));
        let function = function.unwrap_or(b"anonymous lambda").as_bstr();
        let formals = || self.formals.iter().map(|formal| formal.name);
        let unexpected = || {
            set.iter().map(|attr| attr.name).filter(|&name| formals().all(|formal| formal != name))
        };
        let (complaint, name, others): (_, _, Vec<_>) = match missing {
            Some(name) => ("without required", name, unexpected().collect()),
            None => (
                "with unexpected",
                unexpected().next().unwrap_or(Symbol::NAME),
                formals().collect(),
            ),
        };
        let error = Error::other(format!(
            "function '{function}' called {complaint} argument '{}'",
            spelled(&ev.name(name))
        ))
        .with_hint(nearest(&ev.name(name), others.into_iter().map(|name| ev.name(name))));
        if missing.is_some() { ev.looked_for(&ev.name(name), &[set], error) } else { error }
    }
}

/// A variable that some enclosing `with` must supply.
pub(crate) struct FromWith {
    pub name: Symbol,
    pub pos: Pos,
    pub file: &'static File,
    /// Innermost first, each with where the name was in it the last time.
    pub scopes: &'static [(Operand, Cell<u32>)],
}

impl Op for FromWith {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        for (scope, hint) in self.scopes {
            let set = scope.eval_attrs(ev, frame, self.pos).at(self.pos)?;
            if let Some(value) = set.get_hinted(self.name, hint) {
                return ev.force(value);
            }
        }
        Err(self.undefined(ev, frame))
    }
}

impl FromWith {
    #[cold]
    #[inline(never)]
    fn undefined(&self, ev: &Evaluator, frame: Frame) -> Error {
        // Each is a variable that has just been forced.
        let sets =
            self.scopes.iter().filter_map(|(scope, _)| scope.eval(ev, frame).ok()?.as_attrs());
        let sets: Vec<_> = sets.collect();
        let others = sets.iter().flat_map(|set| set.iter()).map(|attr| attr.name).collect();
        let error = self.file.undefined(ev, self.name, others).at(self.pos);
        ev.looked_for(&ev.name(self.name), &sets, error)
    }
}
