//! Compiles expressions that may never be needed: with no thunk if possible, else with a small one.

use super::Compiler;
use crate::arithmetic::Operator;
use crate::code::hot::{Known, KnownVariable};
use crate::code::{Body, Capture, Lazy, MAX_ARITY, Speculation};
use crate::heap::object;
use crate::source::Global;
use crate::syntax::program::{FIXED, Kind, NodeId};
use crate::{Attrs, List, Path, Result, Str, Symbol, Value};

/// A list or set of variables and constants is built at once if it has no more nodes than this.
const SMALL: u32 = 24;

impl Compiler<'_> {
    pub(super) fn lazy(&mut self, id: NodeId) -> Result<Lazy> {
        let id = self.stand_in(id).unwrap_or(id);
        self.depth += 1;
        let cheap = self.cheap(id)?;
        self.depth -= 1;
        Ok(cheap.unwrap_or_else(|| Lazy::closed(self.closed(id))))
    }

    /// The body of a thunk, or of the function itself if `id` is one.
    pub(super) fn closed(&mut self, id: NodeId) -> &'static Body {
        match self.program.node(id).kind {
            Kind::Lambda | Kind::Pattern if self.is_eager => self.function(id),
            _ => self.body(id, 0),
        }
    }

    pub(super) fn function(&mut self, id: NodeId) -> &'static Body {
        let nodes = self.program.nodes[id as usize..].iter().take(MAX_ARITY);
        let arity = nodes.take_while(|node| node.kind == Kind::Lambda).count().max(1);
        self.body(id, arity as u8)
    }

    /// An uncompiled body that captures the variables which `id` takes from outside.
    pub(super) fn body(&mut self, id: NodeId, arity: u8) -> &'static Body {
        self.scratch.searches += 1;
        self.scratch.captures.clear();
        self.scratch.known.clear();
        let (mut next, end) = (id, self.program.after(id));
        while next < end {
            let (at, node) = (next, self.program.node(next));
            next += 1;
            let binder = match node.kind {
                Kind::Var if node.a < id => node.a,
                Kind::Free => match self.file.globals[node.a as usize] {
                    Global::FromWith => continue,
                    global => {
                        // A global hides every `with`.
                        next = node.b;
                        let Global::Scoped = global else { continue };
                        self.file.scoped_binder(node.a)
                    }
                },
                _ => continue,
            };
            if self.constant_use(at).is_none() {
                self.note_mention(binder);
            }
        }
        let arena = &self.ev.arena;
        let captures = arena.slice(self.scratch.captures.iter().copied());
        let known = self.known.map(|_| Known::inherited(arena, &self.scratch.known));
        arena.put(Body::new(self.file, id, arity, captures, known))
    }

    /// Has the body that is being made capture a variable of this frame, or know one that is known here.
    fn note_mention(&mut self, binder: NodeId) {
        let search = self.scratch.searches;
        if let Some(variable) = self.scratch.variable(binder) {
            if variable.met_by != search {
                self.variable(binder).met_by = search;
                let from = self.read(binder);
                self.scratch.captures.push(Capture { binder, from });
            }
        } else if let Some(cell) = self.known.and_then(|known| known.cell_of(binder))
            && self.scratch.known.iter().all(|noted| noted.binder != binder)
        {
            self.scratch.known.push(KnownVariable { binder, cell });
        }
    }

    /// A variable or a constant.
    pub(super) fn immediate(&mut self, id: NodeId) -> Result<Option<Lazy>> {
        let (ev, node) = (self.ev, self.program.node(id));
        let constant = match node.kind {
            Kind::Var => {
                return Ok(self.constant_use(id).map(Lazy::Constant).or_else(|| self.cell(node.a)));
            }
            Kind::Free if let Global::Scoped = self.file.globals[node.a as usize] => {
                return Ok(self.cell(self.file.scoped_binder(node.a)));
            }
            Kind::Free if let Global::FromWith = self.file.globals[node.a as usize] => {
                return Ok(self.known_value(id).map(Lazy::Copy));
            }
            Kind::Select => {
                return Ok(self.constant(id).or_else(|| self.known_value(id)).map(Lazy::Copy));
            }
            Kind::Int => Value::small_int(node.bits() as i64)
                .unwrap_or_else(|| ev.constant_number(object::Kind::BigInt, node.bits())),
            Kind::Float => ev.constant_number(object::Kind::Float, node.bits()),
            Kind::String => Str::constant(&ev.arena, self.program.text_of(node)).into(),
            Kind::Path => {
                Path::constant(&ev.arena, &self.file.resolve_path(ev, self.program.text_of(node))?)
                    .into()
            }
            _ => return Ok(self.constant(id).map(Lazy::Constant)),
        };
        Ok(Some(Lazy::Constant(constant)))
    }

    /// A variable, unless it is not ready.
    fn cell(&mut self, binder: NodeId) -> Option<Lazy> {
        if let Some(variable) = self.scratch.variable(binder) {
            return variable.is_ready.then(|| Lazy::Var(self.read(binder)));
        }
        let cell = self.known?.cell_of(binder)?;
        let value = cell.get().settled();
        Some(if value.is_thunk() { Lazy::Known(cell) } else { Lazy::Constant(value) })
    }

    /// The value of a global, of `builtins.name`, or of an empty list or set.
    pub(super) fn constant(&self, id: NodeId) -> Option<Value> {
        let (program, node) = (self.program, self.program.node(id));
        match node.kind {
            Kind::Free => self.file.globals[node.a as usize].value(),
            Kind::List if node.b == id + 1 => Some(List::empty().into()),
            Kind::Attrs if node.b == id + 1 && self.is_eager => Some(Attrs::empty().into()),
            Kind::Select if node.a == 1 && self.is_eager => {
                let mut subject = program.node(id + 1);
                if subject.kind == Kind::Var && program.node(subject.a).kind == Kind::Source {
                    subject = program.node(subject.a + 1);
                }
                let free =
                    (subject.kind == Kind::Free).then(|| program.free[subject.a as usize])?;
                let key = program.node(program.after(id + 1));
                if key.kind != Kind::Key || self.file.symbol(free.name) != Symbol::BUILTINS {
                    return None;
                }
                let set = self.file.globals[subject.a as usize].value()?;
                // The collector may replace a thunk in the set, so those are looked up each time.
                set.as_attrs()?.get(self.file.symbol(key.a)).filter(|value| value.is_function())
            }
            _ => None,
        }
    }

    /// The definition of a variable that nothing can replace.
    #[inline]
    fn fixed_definition(&self, binder: NodeId) -> Option<NodeId> {
        let node = self.program.node(binder);
        (node.kind == Kind::Name && node.flags & FIXED != 0).then_some(node.b)
    }

    /// The value of a variable that is another name for a [`constant`](Self::constant). It gets no
    /// slot. One defined as `builtins.name` does, since it is a cell of its own.
    #[inline]
    pub(super) fn constant_variable(&self, binder: NodeId) -> Option<Value> {
        let definition = self.fixed_definition(binder)?;
        (self.program.node(definition).kind != Kind::Select).then(|| self.constant(definition))?
    }

    /// The value of the variable at `id`, if it need not be read from a slot there.
    #[inline]
    pub(super) fn constant_use(&self, id: NodeId) -> Option<Value> {
        let binder = Some(self.program.node(id)).filter(|node| node.kind == Kind::Var)?.a;
        match self.program.node(id - 1).kind {
            // The cell of a function that is being called does not matter.
            Kind::Call => self.constant(self.fixed_definition(binder)?),
            _ => self.constant_variable(binder),
        }
    }

    /// Whatever needs no thunk and captures nothing that is not ready.
    pub(super) fn cheap(&mut self, id: NodeId) -> Result<Option<Lazy>> {
        if let Some(lazy) = self.immediate(id)? {
            return Ok(Some(lazy));
        }
        let (program, node) = (self.program, self.program.node(id));
        if !self.is_eager || program.after(id) - id > SMALL {
            return Ok(None);
        }
        let mut children = program.children(id);
        Ok(match node.kind {
            Kind::List if children.all(|item| self.is_immediate(item)) => Some(self.list(id)?),
            Kind::Attrs
                if children.all(|child| {
                    program.node(child).kind == Kind::Name || self.is_immediate(child)
                }) =>
            {
                let set = self.set_literal(&self.names_in_order(id), |this, name| {
                    this.lazy(program.node(name).b)
                })?;
                Some(Lazy::Set(self.ev.arena.put(set)))
            }
            Kind::Add => self.speculation(id, Operator::Add, program.operands(id))?,
            Kind::Call if let Some((operator, operands)) = self.as_arithmetic(id) => {
                self.speculation(id, operator, operands)?
            }
            _ => None,
        })
    }

    fn is_immediate(&self, id: NodeId) -> bool {
        let node = self.program.node(id);
        match node.kind {
            Kind::Int | Kind::Float | Kind::String => true,
            Kind::Var => {
                self.scratch.variable(node.a).is_none_or(|variable| variable.is_ready)
                    || self.constant_variable(node.a).is_some()
            }
            _ => self.constant(id).is_some(),
        }
    }

    fn speculation(
        &mut self,
        id: NodeId,
        operator: Operator,
        operands: [NodeId; 2],
    ) -> Result<Option<Lazy>> {
        let may_be_int = |id| {
            matches!(self.program.node(id).kind, Kind::Int | Kind::Var) && self.is_immediate(id)
        };
        if !operands.into_iter().all(may_be_int) {
            return Ok(None);
        }
        let otherwise = self.body(id, 0);
        let operands = [self.lazy(operands[0])?, self.lazy(operands[1])?];
        let speculation = Speculation { operator, operands, otherwise };
        Ok(Some(Lazy::Speculation(self.ev.arena.put(speculation))))
    }
}
