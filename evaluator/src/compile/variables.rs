//! What the compiler knows of each variable.
//!
//! A variable that is mentioned once, and not within a thunk or a function, needs no thunk of its
//! own: its definition is compiled in the place of the mention. So the slot of a variable is filled
//! only if some code turns out to read it.

use super::Compiler;
use crate::Program;
use crate::code::hot::KnownVariable;
use crate::code::{Capture, Slot};
use crate::syntax::program::{Kind, NodeId};

/// Definitions take the place of variables only in code that is nested less deeply than this.
const MAX_DEPTH: usize = 64;

#[derive(Clone, Copy, Default)]
pub(super) struct Variable {
    binder: NodeId,
    pub slot: Slot,
    /// Its slot is set by the time that the code being compiled runs.
    pub is_ready: bool,
    /// Some code reads its slot.
    pub is_read: bool,
    /// How often it is mentioned, if that has been counted.
    pub mentions: u32,
    /// What it stands for, if that may be compiled in its place.
    pub definition: Option<NodeId>,
    /// The search for captures that met it last.
    pub met_by: u32,
}

/// Memory that is reused from one body to the next.
#[derive(Default)]
pub(crate) struct Scratch {
    variables: Vec<Variable>,
    /// By its binder, a variable's index in `variables`. Most are stale, so each is checked.
    indices: Vec<u32>,
    pub(super) searches: u32,
    pub(super) captures: Vec<Capture>,
    pub(super) known: Vec<KnownVariable>,
}

impl Scratch {
    /// Makes ready for a body of this program.
    pub(super) fn reset(&mut self, program: &Program) {
        let binders = program.nodes.len() + program.free.len();
        self.indices.resize(binders.max(self.indices.len()), 0);
        self.variables.clear();
        self.searches = 0;
    }

    #[inline]
    fn index(&self, binder: NodeId) -> Option<usize> {
        let index = self.indices[binder as usize] as usize;
        (self.variables.get(index)?.binder == binder).then_some(index)
    }

    /// The variable, unless it comes from outside and is not in the frame.
    #[inline]
    pub(super) fn variable(&self, binder: NodeId) -> Option<&Variable> {
        self.index(binder).map(|index| &self.variables[index])
    }
}

impl Compiler<'_> {
    /// The variable, which is added if it is new.
    #[inline]
    pub(super) fn variable(&mut self, binder: NodeId) -> &mut Variable {
        let scratch = &mut *self.scratch;
        let index = scratch.index(binder).unwrap_or_else(|| {
            scratch.indices[binder as usize] = scratch.variables.len() as u32;
            scratch.variables.push(Variable { binder, ..Variable::default() });
            scratch.variables.len() - 1
        });
        &mut scratch.variables[index]
    }

    pub(super) fn place(&mut self, binder: NodeId, slot: Slot) {
        let variable = self.variable(binder);
        (variable.slot, variable.is_ready) = (slot, true);
    }

    /// The slot of a variable that is ready, for code that reads it.
    pub(super) fn read(&mut self, binder: NodeId) -> Slot {
        let variable = self.variable(binder);
        assert!(variable.is_ready, "a variable is read only once it has a slot");
        variable.is_read = true;
        variable.slot
    }

    /// Counts the mentions of the variables of a `let`.
    pub(super) fn count_mentions(&mut self, id: NodeId) {
        let (program, binders) = (self.program, self.program.bindings(id));
        for node in &program.nodes[id as usize..program.after(id) as usize] {
            if node.kind == Kind::Var && binders.contains(&node.a) {
                self.variable(node.a).mentions += 1;
            }
        }
    }

    /// What to compile instead of `id`, if that is the only mention of a variable.
    #[inline]
    pub(super) fn stand_in(&self, id: NodeId) -> Option<NodeId> {
        let node = Some(self.program.node(id)).filter(|node| node.kind == Kind::Var)?;
        let variable = self.scratch.variable(node.a)?;
        let is_only = variable.mentions == 1 && !variable.is_read;
        variable.definition.filter(|_| is_only && self.depth < MAX_DEPTH)
    }

    /// A slot, for which the frame has room once it is [used](Self::use_local).
    pub(super) fn reserve_local(&mut self) -> Slot {
        self.locals += 1;
        Slot::local(self.locals - 1)
    }

    pub(super) fn use_local(&mut self, slot: Slot) -> Slot {
        self.most_locals = self.most_locals.max(slot.locals_needed());
        slot
    }

    pub(super) fn new_local(&mut self) -> Slot {
        let slot = self.reserve_local();
        self.use_local(slot)
    }
}
