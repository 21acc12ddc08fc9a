//! Compiles what binds variables: `let`, `with`, patterns and sets.

use std::cell::Cell;

use super::Compiler;
use crate::code::bind::{Binding, Formal, Let, Pattern};
use crate::code::sets::{Computed, WithComputed, WithOverrides};
use crate::code::{Lazy, Operand, SetLiteral};
use crate::syntax::program::{ELLIPSIS, FIXED, INHERITED, Kind, NONE, NodeId};
use crate::value::Shape;
use crate::{Attrs, Result, Symbol};

impl Compiler<'_> {
    /// The `Name` children of a node, in order of their symbols.
    pub(super) fn names_in_order(&self, id: NodeId) -> Vec<NodeId> {
        let mut names: Vec<_> = self.program.bindings(id).collect();
        names.sort_unstable_by_key(|&name| self.symbol(name));
        names
    }

    fn symbol(&self, name: NodeId) -> Symbol {
        self.file.symbol(self.program.node(name).a)
    }

    /// The expression that a `Name`, a `Source` or a `With` stands for.
    fn definition(&self, binder: NodeId) -> NodeId {
        let node = self.program.node(binder);
        if node.kind == Kind::Name { node.b } else { binder + 1 }
    }

    /// Gives slots to variables that may refer to one another.
    ///
    /// One that is only another name for an earlier one shares its slot. That saves a copy, and
    /// makes the two the same function where Nix does.
    fn bind(&mut self, binders: &[NodeId]) -> Result<&'static [Binding]> {
        binders.iter().for_each(|&binder| self.scratch.variables[binder as usize].is_ready = false);
        let mut planned = Vec::new();
        for &binder in binders {
            if self.constant_variable(binder).is_some() {
                continue;
            }
            let slot = match self.cheap(self.definition(binder))? {
                Some(Lazy::Var(slot)) => slot,
                value => {
                    let slot = self.new_local();
                    planned.push((binder, slot, value));
                    slot
                }
            };
            self.place(binder, slot);
        }
        Ok(self.ev.arena.slice(planned.into_iter().map(|(binder, slot, value)| Binding {
            slot,
            value: value.unwrap_or_else(|| self.closed(self.definition(binder))),
        })))
    }

    /// As [`bind`](Self::bind), but each gets a slot and a thunk of its own, so that both can be
    /// changed afterwards.
    fn bind_overridable(&mut self, binders: &[NodeId]) -> Result<&'static [Binding]> {
        for &binder in binders {
            let slot = self.new_local();
            self.place(binder, slot);
        }
        self.ev.arena.try_slice(binders.len(), |index| {
            let (binder, definition) = (binders[index], self.definition(binders[index]));
            let value = match self.is_inherited(binder) {
                true => self.lazy(definition)?,
                false => Lazy::Closed(self.body(definition, 0)),
            };
            Ok(Binding { slot: self.variable(binder).slot, value })
        })
    }

    fn is_inherited(&self, binder: NodeId) -> bool {
        self.program.node(binder).flags & INHERITED != 0
    }

    fn within(&self, bindings: &'static [Binding], body: Operand) -> Operand {
        if bindings.is_empty() { body } else { self.op(Let { bindings, body }) }
    }

    pub(super) fn with(&mut self, id: NodeId) -> Result<Operand> {
        let bindings = self.bind(&[id])?;
        let body = self.strict(self.program.after(id + 1))?;
        Ok(self.within(bindings, body))
    }

    pub(super) fn pattern(&mut self, id: NodeId) -> Result<Operand> {
        let (program, names) = (self.program, self.names_in_order(id));
        names.iter().for_each(|&name| self.scratch.variables[name as usize].is_ready = false);
        let mut cheap_defaults = Vec::with_capacity(names.len());
        for &name in &names {
            let default = program.node(name).b;
            cheap_defaults.push(if default == NONE { None } else { self.cheap(default)? });
            let slot = self.new_local();
            self.place(name, slot);
        }
        let formals =
            self.ev.arena.slice(names.into_iter().zip(cheap_defaults).map(|(name, cheap)| {
                let written = program.node(name).b;
                let default = cheap.or_else(|| (written != NONE).then(|| self.closed(written)));
                Formal { name: self.symbol(name), hint: Cell::new(0), default }
            }));
        let body = self.strict(program.last_child(id))?;
        let ellipsis = program.node(id).flags == ELLIPSIS;
        Ok(self.op(Pattern { formals, ellipsis, pos: self.file.pos(id), body }))
    }

    pub(super) fn set_or_let(&mut self, id: NodeId) -> Result<Operand> {
        let (program, kind, names) =
            (self.program, self.program.node(id).kind, self.names_in_order(id));
        let of_kind =
            |kind| program.children(id).filter(move |&child| program.node(child).kind == kind);
        let mut binders: Vec<_> = of_kind(Kind::Source).collect();
        if kind != Kind::Attrs {
            binders.extend(&names);
        }
        let is_overridable =
            kind == Kind::Rec && names.iter().any(|&name| program.node(name).flags & FIXED == 0);
        let bindings =
            if is_overridable { self.bind_overridable(&binders)? } else { self.bind(&binders)? };
        if kind == Kind::Let {
            let body = self.strict(program.last_child(id))?;
            return Ok(self.within(bindings, body));
        }

        let mut set = Operand::Constant(Attrs::empty().into());
        if !names.is_empty() {
            let literal = self.set_literal(&names, |this, name| match kind {
                Kind::Attrs => this.lazy(program.node(name).b),
                _ => Ok(this
                    .constant_variable(name)
                    .map_or(Lazy::Var(this.variable(name).slot), Lazy::Constant)),
            })?;
            set = self.op(literal);
        }
        if is_overridable {
            set = self.overridden(id, set, &names, binders);
        }
        let mut dynamics = of_kind(Kind::Dynamic);
        let computed = self.ev.arena.try_slice(dynamics.clone().count(), |_| {
            let dynamic = dynamics.next().unwrap_or(id);
            let [name, value] = program.operands(dynamic);
            Ok(Computed {
                name: self.strict(name)?,
                value: self.lazy(value)?,
                pos: self.file.pos(dynamic),
            })
        })?;
        if !computed.is_empty() {
            set = self.op(WithComputed { fixed: set, computed });
        }
        Ok(self.within(bindings, set))
    }

    fn overridden(
        &self,
        id: NodeId,
        fixed: Operand,
        names: &[NodeId],
        mut binders: Vec<NodeId>,
    ) -> Operand {
        let (arena, slot) = (&self.ev.arena, |binder| self.variable(binder).slot);
        binders.retain(|&binder| !self.is_inherited(binder));
        self.op(WithOverrides {
            fixed,
            variables: arena.slice(names.iter().map(|&name| (self.symbol(name), slot(name)))),
            thunks: arena.slice(binders.into_iter().map(slot)),
            pos: self.file.pos(id),
        })
    }

    pub(super) fn set_literal(
        &mut self,
        names: &[NodeId],
        mut value: impl FnMut(&mut Self, NodeId) -> Result<Lazy>,
    ) -> Result<SetLiteral> {
        let arena = &self.ev.arena;
        let shape = Shape::new(arena, names.len(), |index| {
            (self.symbol(names[index]), self.file.pos(names[index]))
        });
        Ok(SetLiteral {
            shape,
            values: arena.try_slice(names.len(), |index| value(self, names[index]))?,
        })
    }
}
