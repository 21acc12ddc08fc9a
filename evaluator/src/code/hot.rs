//! Gives a closure that is called often a body of its own, compiled for the values it has captured.
//!
//! A library's functions name one another and the builtins through variables, which are the same at
//! every call. Code that knows them calls builtins directly, and makes thunks that need not capture
//! them.
//!
//! Specialising copies each capture into a [`KnownCell`] outside the heap. Every body lists the cells
//! that it mentions, and the collector treats them as fields of each thunk or closure with that body.
//! So those objects keep alive just what they would have captured without specialising.

use std::cell::Cell;

use super::{Body, Code, Frame, Op};
use crate::heap::Arena;
use crate::heap::object::{Kind, Object, header};
use crate::syntax::program::NodeId;
use crate::{Evaluator, Result, Value};

/// By how many calls a closure must lead the others of its body. It doubles with each that gets
/// there, so that compiling stays a small part of the time and of the memory.
const LEAD: u32 = 16;
/// The same for tests, which thus run the specialised code too.
const STRESSED_LEAD: u32 = 1;
/// A body whose lead has changed so often has only short-lived closures, and is no longer watched.
const MAX_CHANGES: u32 = 1000;

/// The variables whose values a body's code takes for granted, instead of reading them from a frame.
pub(crate) struct Known {
    variables: &'static [KnownVariable],
    /// Whether these include the body's own captures. If not, the body is nested in a specialised one.
    includes_captures: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct KnownVariable {
    pub binder: NodeId,
    pub cell: KnownCell,
}

impl Known {
    /// What a body knows that is nested in a specialised one, and mentions these of its variables.
    pub fn inherited(arena: &Arena, variables: &[KnownVariable]) -> &'static Self {
        let variables = arena.slice(variables.iter().copied());
        arena.put(Self { variables, includes_captures: false })
    }

    pub fn cell_of(&self, binder: NodeId) -> Option<KnownCell> {
        let variable = self.variables.iter().find(|variable| variable.binder == binder)?;
        Some(variable.cell)
    }
}

/// Where the value of a known variable lies. It is read each time, since the collector may replace a
/// thunk there by its result.
#[derive(Clone, Copy)]
pub(crate) struct KnownCell(&'static Cell<Value>);

impl KnownCell {
    #[inline(always)]
    pub fn get(self) -> Value {
        // SAFETY: the cell is read only on behalf of a live object whose body lists it, and the
        // collector keeps its value alive for that object.
        unsafe { Value::load(self.place()) }
    }

    #[inline(always)]
    pub fn place(self) -> *mut Value {
        self.0.as_ptr()
    }
}

impl Body {
    /// The cells whose values each thunk or closure with this body keeps alive.
    #[inline(always)]
    pub fn known_cells(&self) -> impl Iterator<Item = KnownCell> {
        self.known_variables().iter().map(|variable| variable.cell)
    }

    #[inline(always)]
    fn known_variables(&self) -> &'static [KnownVariable] {
        self.known.map_or(&[], |known| known.variables)
    }

    /// Whether it is the body of one closure alone, whose captures it knows.
    pub fn is_specialised(&self) -> bool {
        self.known.is_some_and(|known| known.includes_captures)
    }
}

/// Stands around a function's code, and finds the closure that makes most of the calls by a
/// running majority vote.
pub(crate) struct Watch {
    code: Code,
    leader: Cell<usize>,
    lead: Cell<u32>,
    goal: Cell<u32>,
    changes: Cell<u32>,
}

impl Watch {
    pub fn new(ev: &Evaluator, code: Code) -> Self {
        let goal = if ev.options.stress_collector.is_some() { STRESSED_LEAD } else { LEAD };
        let (leader, lead, changes) = Default::default();
        Self { code, leader, lead, goal: Cell::new(goal), changes }
    }

    #[cold]
    #[inline(never)]
    fn specialise(&self, ev: &Evaluator, closure: Object) {
        self.lead.set(0);
        self.goal.update(|goal| goal.saturating_mul(2));
        // SAFETY: only a function's code is watched, so the object is a closure.
        let general = unsafe { closure.body() };
        let mut variables = general.known_variables().to_vec();
        for (index, capture) in general.captures.iter().enumerate() {
            // SAFETY: a closure has a field for each capture.
            let value = unsafe { closure.field(1 + index) };
            let cell = KnownCell(ev.arena.put(Cell::new(value)));
            variables.push(KnownVariable { binder: capture.binder, cell });
        }
        let variables = ev.arena.slice(variables.into_iter());
        let known = ev.arena.put(Known { variables, includes_captures: true });
        let Body { file, node, arity, captures, .. } = *general;
        let body = ev.arena.put(Body::new(file, node, arity, captures, Some(known)));
        // SAFETY: the new body is complete, and has the same captures and arity. The barrier has the
        // next collection look at the new cells even if the closure is old.
        unsafe {
            ev.heap.write_barrier(closure);
            let body = std::ptr::from_ref(body) as usize;
            closure.set_header(header(Kind::Closure, closure.flags(), body));
        }
    }
}

impl Op for Watch {
    #[inline]
    fn run(&self, ev: &Evaluator, frame: Frame) -> Result<Value> {
        let (closure, lead) = (frame.closure(), self.lead.get());
        if closure.address() == self.leader.get() {
            self.lead.set(lead + 1);
            if lead + 1 == self.goal.get() {
                self.specialise(ev, closure);
                return frame.body().code().run(ev, frame);
            }
        } else if lead > 0 {
            self.lead.set(lead - 1);
        } else {
            self.leader.set(closure.address());
            self.changes.update(|changes| changes + 1);
            if self.changes.get() == MAX_CHANGES {
                frame.body().code.set(self.code);
            }
        }
        self.code.run(ev, frame)
    }
}
