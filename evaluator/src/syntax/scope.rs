//! The names of one file, and what each means at the place being lowered.

use std::borrow::Cow;

use rustc_hash::FxHashMap;

use super::program::{FreeName, NONE, NodeId, Program};

#[derive(Clone, Copy)]
struct Meaning {
    binder: NodeId,
    /// Its index among the program's free names.
    free: u32,
}

#[derive(Default)]
pub(super) struct Scope<'s> {
    ids: FxHashMap<Cow<'s, [u8]>, u32>,
    meanings: Vec<Meaning>,
    /// The names bound so far, each with the binder that it hid.
    hidden: Vec<(u32, NodeId)>,
    /// The enclosing `with`s, outermost first.
    pub withs: Vec<NodeId>,
}

impl<'s> Scope<'s> {
    pub fn with_capacity(names: usize) -> Self {
        let ids = FxHashMap::with_capacity_and_hasher(names, Default::default());
        Self { ids, meanings: Vec::with_capacity(names), ..Self::default() }
    }

    pub fn intern(&mut self, name: Cow<'s, [u8]>, program: &mut Program) -> u32 {
        *self.ids.entry(name).or_insert_with_key(|name| {
            program.names.extend_from_slice(name);
            program.name_ends.push(program.names.len() as u32);
            self.meanings.push(Meaning { binder: NONE, free: NONE });
            self.meanings.len() as u32 - 1
        })
    }

    /// A point to come back to with [`unbind`](Self::unbind).
    pub fn mark(&self) -> usize {
        self.hidden.len()
    }

    pub fn bind(&mut self, name: u32, binder: NodeId) {
        let hidden = std::mem::replace(&mut self.meanings[name as usize].binder, binder);
        self.hidden.push((name, hidden));
    }

    pub fn unbind(&mut self, mark: usize) {
        for (name, hidden) in self.hidden.drain(mark..).rev() {
            self.meanings[name as usize].binder = hidden;
        }
    }

    pub fn binder(&self, name: u32) -> Option<NodeId> {
        Some(self.meanings[name as usize].binder).filter(|&binder| binder != NONE)
    }

    /// Notes a use of a name that nothing binds, and gives its index among the free names.
    pub fn use_free(&mut self, name: u32, offset: u32, program: &mut Program) -> u32 {
        let free = &mut self.meanings[name as usize].free;
        if *free == NONE {
            *free = program.free.len() as u32;
            program.free.push(FreeName { name, required_at: NONE });
        }
        if self.withs.is_empty() {
            let required_at = &mut program.free[*free as usize].required_at;
            *required_at = offset.min(*required_at);
        }
        *free
    }
}
