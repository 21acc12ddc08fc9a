//! Compiles what binds variables: `let`, `with`, patterns and sets.

use std::cell::Cell;

use super::Compiler;
use crate::code::bind::{Binding, Formal, Let, Pattern};
use crate::code::sets::{Computed, WithComputed, WithOverrides};
use crate::code::{Lazy, Operand, SetLiteral, Slot};
use crate::syntax::program::{ELLIPSIS, FIXED, INHERITED, Kind, NONE, NodeId};
use crate::value::Shape;
use crate::{Attrs, Result, Symbol};

/// A `let` with more variables than this gets a thunk for each, whether it is read or not.
const FEW: usize = 64;

/// A variable that needs a slot of its own.
struct Planned {
    binder: NodeId,
    slot: Slot,
    value: Option<Lazy>,
    /// It must keep its place, since a variable that is no thunk may be made of it.
    is_early: bool,
}

/// Takes out the variables that can be made one by one after the others, and gives them in order.
fn untangle(planned: &mut Vec<Planned>) -> Vec<Planned> {
    let captures = |one: &Planned, slot| matches!(one.value, Some(Lazy::Closed(body)) if body.captures.iter().any(|it| it.from == slot));
    let mut plain = Vec::new();
    while let Some(index) = planned
        .iter()
        .position(|one| !one.is_early && !planned.iter().any(|other| captures(other, one.slot)))
    {
        let mut one = planned.remove(index);
        if let Some(Lazy::Closed(body)) = one.value {
            one.value = Some(Lazy::closed(body));
        }
        plain.insert(0, one);
    }
    plain
}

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

    /// Gives slots to variables that may refer to one another, and compiles `body` among them.
    ///
    /// One that is only another name for an earlier one shares its slot. That saves a copy, and
    /// makes the two the same function where Nix does.
    fn bind(
        &mut self,
        binders: &[NodeId],
        body: impl FnOnce(&mut Self) -> Result<Operand>,
    ) -> Result<Operand> {
        binders.iter().for_each(|&binder| self.variable(binder).is_ready = false);
        let mut planned = Vec::with_capacity(binders.len());
        for &binder in binders {
            if self.constant_variable(binder).is_some() {
                continue;
            }
            let slot = match self.cheap(self.definition(binder))? {
                Some(Lazy::Var(slot)) => slot,
                value => {
                    let slot = self.reserve_local();
                    planned.push(Planned { binder, slot, value, is_early: false });
                    slot
                }
            };
            self.place(binder, slot);
        }
        for Planned { binder, value, is_early, .. } in &mut planned {
            let id = self.definition(*binder);
            // Another name for a later variable is a cell of its own.
            let may_stand_in = value.is_none() && self.program.node(id).kind != Kind::Var;
            let variable = self.variable(*binder);
            variable.definition = may_stand_in.then_some(id);
            variable.is_read |= binders.len() > FEW;
            *is_early = variable.is_read;
        }
        let body = body(self)?;
        self.close_what_is_read(&mut planned);
        let plain = untangle(&mut planned);
        let [knotted, plain] = [planned, plain].map(|planned| {
            self.ev.arena.slice(planned.into_iter().map(|Planned { slot, value, .. }| Binding {
                slot: self.use_local(slot),
                value: value.expect("what is read has been closed"),
            }))
        });
        Ok(self.within(knotted, plain, body))
    }

    /// Gives a thunk to each variable that is read and has no value yet, and drops the unread.
    fn close_what_is_read(&mut self, planned: &mut Vec<Planned>) {
        // Each thunk may read further variables.
        let mut is_growing = true;
        while std::mem::take(&mut is_growing) {
            for Planned { binder, value, .. } in &mut *planned {
                if value.is_none() && self.variable(*binder).is_read {
                    *value = Some(Lazy::Closed(self.closed(self.definition(*binder))));
                    is_growing = true;
                }
            }
        }
        planned.retain(|it| self.variable(it.binder).is_read);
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

    fn within(
        &self,
        knotted: &'static [Binding],
        plain: &'static [Binding],
        body: Operand,
    ) -> Operand {
        if knotted.len() + plain.len() == 0 { body } else { self.op(Let { knotted, plain, body }) }
    }

    pub(super) fn with(&mut self, id: NodeId) -> Result<Operand> {
        self.bind(&[id], |this| this.strict(this.program.after(id + 1)))
    }

    pub(super) fn pattern(&mut self, id: NodeId) -> Result<Operand> {
        let (program, names) = (self.program, self.names_in_order(id));
        names.iter().for_each(|&name| self.variable(name).is_ready = false);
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
                let default =
                    cheap.or_else(|| (written != NONE).then(|| Lazy::Closed(self.closed(written))));
                Formal { name: self.symbol(name), hint: Cell::new(0), default }
            }));
        let body = self.strict(program.last_child(id))?;
        let ellipsis = program.node(id).flags == ELLIPSIS;
        Ok(self.op(Pattern { formals, ellipsis, pos: self.file.pos(id), body }))
    }

    pub(super) fn set_or_let(&mut self, id: NodeId) -> Result<Operand> {
        let (program, kind, names) =
            (self.program, self.program.node(id).kind, self.names_in_order(id));
        let is_source = |&child: &NodeId| program.node(child).kind == Kind::Source;
        let mut binders: Vec<_> = program.children(id).filter(is_source).collect();
        if kind != Kind::Attrs {
            binders.extend(&names);
        }
        let is_overridable =
            kind == Kind::Rec && names.iter().any(|&name| program.node(name).flags & FIXED == 0);
        if kind == Kind::Let {
            if self.is_eager && binders.len() <= FEW {
                self.count_mentions(id);
            }
            return self.bind(&binders, |this| this.strict(program.last_child(id)));
        }
        if !is_overridable {
            return self.bind(&binders, |this| {
                let fixed = this.fixed_attrs(kind, &names)?;
                this.with_computed(id, fixed)
            });
        }
        let bindings = self.bind_overridable(&binders)?;
        let fixed = self.fixed_attrs(kind, &names)?;
        let fixed = self.overridden(id, fixed, &names, binders);
        let set = self.with_computed(id, fixed)?;
        Ok(self.within(bindings, &[], set))
    }

    fn fixed_attrs(&mut self, kind: Kind, names: &[NodeId]) -> Result<Operand> {
        if names.is_empty() {
            return Ok(Operand::Constant(Attrs::empty().into()));
        }
        let literal = self.set_literal(names, |this, name| match kind {
            Kind::Attrs => this.lazy(this.program.node(name).b),
            _ => Ok(this
                .constant_variable(name)
                .map_or_else(|| Lazy::Var(this.read(name)), Lazy::Constant)),
        })?;
        Ok(self.op(literal))
    }

    fn with_computed(&mut self, id: NodeId, fixed: Operand) -> Result<Operand> {
        let program = self.program;
        let mut dynamics =
            program.children(id).filter(|&child| program.node(child).kind == Kind::Dynamic);
        let computed = self.ev.arena.try_slice(dynamics.clone().count(), |_| {
            let dynamic = dynamics.next().unwrap_or(id);
            let [name, value] = program.operands(dynamic);
            Ok(Computed {
                name: self.strict(name)?,
                value: self.lazy(value)?,
                pos: self.file.pos(dynamic),
            })
        })?;
        Ok(if computed.is_empty() { fixed } else { self.op(WithComputed { fixed, computed }) })
    }

    fn overridden(
        &mut self,
        id: NodeId,
        fixed: Operand,
        names: &[NodeId],
        mut binders: Vec<NodeId>,
    ) -> Operand {
        let arena = &self.ev.arena;
        binders.retain(|&binder| !self.is_inherited(binder));
        let variables = arena.slice(names.iter().map(|&name| (self.symbol(name), self.read(name))));
        let thunks = arena.slice(binders.into_iter().map(|binder| self.read(binder)));
        self.op(WithOverrides { fixed, variables, thunks, pos: self.file.pos(id) })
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
