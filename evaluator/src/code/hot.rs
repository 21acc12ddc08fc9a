//! Gives a closure that is called often a body of its own, compiled for the values it has captured.
//!
//! A library's functions name one another and the builtins through variables, which are the same at
//! every call. Code that knows them calls builtins directly, and makes thunks that need not capture
//! them.

use std::cell::Cell;

use super::{Body, Capture, Code, Frame, Op};
use crate::heap::object::{Kind, Object, header};
use crate::syntax::program::NodeId;
use crate::value::Tag;
use crate::{Evaluator, Result, Value};

/// By how many calls a closure must lead the others of its body. It doubles with each that gets
/// there, so that compiling stays a small part of the time and of the memory.
const LEAD: u32 = 16;
/// The same for tests, which thus run the specialised code too.
const STRESSED_LEAD: u32 = 1;
/// A body whose lead has changed so often has only short-lived closures, and is no longer watched.
const MAX_CHANGES: u32 = 1000;

/// The variables of one closure, which some code takes for granted. The collector keeps that
/// closure alive for as long as any thunk or closure with such code.
pub(crate) struct Known {
    closure: Value,
    captures: &'static [Capture],
    /// Where the closure is written.
    node: NodeId,
    /// What its code took for granted already.
    outer: Option<&'static Known>,
}

impl Known {
    #[inline(always)]
    fn chain(&'static self) -> impl Iterator<Item = &'static Self> {
        std::iter::successors(Some(self), |known| known.outer)
    }

    pub fn variable(&'static self, binder: NodeId) -> Option<Captured> {
        self.chain().find_map(|known| {
            let index = known.captures.iter().position(|capture| capture.binder == binder)?;
            Some(Captured(known.closure.object_if(Tag::Function)?.place(1 + index)))
        })
    }
}

/// A variable within a [`Known`] closure. It is read each time, since the collector may put the
/// result of a thunk in its place.
#[derive(Clone, Copy)]
pub(crate) struct Captured(*const Value);

impl Captured {
    #[inline(always)]
    pub fn get(self) -> Value {
        // SAFETY: it is used only by code that knows the closure, and so keeps it alive.
        unsafe { Value::load(self.0) }
    }
}

impl Body {
    /// Where it has the closure that `object`, whose body this is, must keep alive. That one keeps
    /// the next, and so on. None is a thunk, so none is ever replaced.
    #[inline(always)]
    pub fn needed_by(&self, object: Object) -> Option<*const Value> {
        let known = self.known?;
        let known = if known.closure.address() == object.address() { known.outer? } else { known };
        Some(&raw const known.closure)
    }

    /// Whether it is the body of one closure alone, whose captures it knows.
    pub fn is_specialised(&self) -> bool {
        self.known.is_some_and(|known| known.node == self.node)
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
        // SAFETY: only a function's code is watched. Its new body has the same captures and arity.
        unsafe {
            let Body { file, node, arity, captures, known: outer, .. } = *closure.body();
            let known =
                Known { closure: Value::tagged(closure, Tag::Function), captures, node, outer };
            let body =
                ev.arena.put(Body::new(file, node, arity, captures, Some(ev.arena.put(known))));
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
