//! Turns one body of a [`Program`] into [`Code`], when it first runs.
//!
//! It gives each variable a slot, and works out what each nested function or thunk captures
//! without compiling that too. The code trusts those slots: each must lie within the frame, and be
//! set before it is read.

mod bindings;
mod calls;
mod closures;
mod known;
mod variables;

use std::cell::Cell;

pub(crate) use variables::Scratch;

use crate::code::bind::FromWith;
use crate::code::control::{Assert, CheckStack, If, Logic, Not, Profiled};
use crate::code::hot::{Known, Watch};
use crate::code::operators::{
    Add, Concat, Equal, Interpolate, InterpolatePath, Part, Position, Update,
};
use crate::code::sets::{
    AttrPath, HasAttr, HasOne, Key, Select, SelectOne, SelectOneOr, SelectOr, Step,
};
use crate::code::{Body, Code, Fresh, Lazy, Op, Operand, Slot, with_locals};
use crate::profile::Activity;
use crate::source::File;
use crate::syntax::program::{Kind, NodeId};
use crate::{Evaluator, Observed, Program, Result, Str};

struct Compiler<'a> {
    ev: &'a Evaluator,
    file: &'static File,
    program: &'static Program,
    /// The variables that the code takes for granted.
    known: Option<&'static Known>,
    scratch: &'a mut Scratch,
    /// How many locals are in use here, and the most that ever were.
    locals: usize,
    most_locals: usize,
    depth: usize,
    /// Whether what is cheap and cannot fail may be evaluated before it is needed.
    is_eager: bool,
}

pub(crate) fn compile(ev: &Evaluator, body: &Body) -> Result<Code> {
    let (file, arity) = (body.file, usize::from(body.arity));
    let scratch = &mut *ev.compile_scratch.borrow_mut();
    scratch.reset(&file.program);
    let is_eager = ev.options.observed < Observed::Thunks;
    let (program, known) = (&file.program, body.known);
    let mut compiler = Compiler {
        ev,
        file,
        program,
        known,
        scratch,
        locals: 0,
        most_locals: 0,
        depth: 0,
        is_eager,
    };
    if !body.is_specialised() {
        for (index, capture) in body.captures.iter().enumerate() {
            compiler.place(capture.binder, Slot::captured(index));
        }
    }
    for parameter in body.node..body.node + arity as u32 {
        let slot = compiler.new_local();
        compiler.place(parameter, slot);
    }
    let inner = match program.node(body.node).kind {
        Kind::Pattern if arity > 0 => compiler.pattern(body.node)?,
        _ => compiler.strict(body.node + arity as u32)?,
    };
    let mut code = with_locals(&ev.arena, arity, compiler.most_locals, compiler.code(inner));
    if ev.is_profiled() {
        let activity = if arity == 0 { Activity::Thunk } else { Activity::Function };
        code = Code::new(&ev.arena, Profiled(code, activity(body.pos())));
    }
    if is_eager && arity > 0 && !body.captures.is_empty() && !body.is_specialised() {
        code = Code::new(&ev.arena, Watch::new(ev, code));
    }
    Ok(code)
}

impl Compiler<'_> {
    /// Compiles an expression whose value is needed at once.
    fn strict(&mut self, id: NodeId) -> Result<Operand> {
        if let Some(value) = self.known_value(id) {
            return Ok(Operand::Constant(value));
        }
        if let Some(definition) = self.stand_in(id) {
            return self.strict(definition);
        }
        match self.immediate(id)? {
            Some(Lazy::Var(slot)) => return Ok(Operand::Var(slot)),
            Some(Lazy::Constant(value) | Lazy::Copy(value)) if !value.is_thunk() => {
                return Ok(Operand::Constant(value));
            }
            Some(lazy) => return Ok(self.op(lazy)),
            None => self.ev.check_stack()?,
        }
        let locals = self.locals;
        self.depth += 1;
        let mut operand = self.compound(id)?;
        if self.depth.is_multiple_of(64) {
            operand = self.checking_stack(operand);
        }
        self.depth -= 1;
        self.locals = locals;
        Ok(operand)
    }

    fn compound(&mut self, id: NodeId) -> Result<Operand> {
        let (program, file) = (self.program, self.file);
        let (node, pos) = (program.node(id), file.pos(id));
        Ok(match node.kind {
            Kind::Free => {
                let scopes =
                    self.each_child(id, |this, var| Ok((this.strict(var)?, Cell::new(0))))?;
                self.op(FromWith {
                    name: file.symbol(program.free[node.a as usize].name),
                    pos,
                    file,
                    scopes,
                })
            }
            Kind::CurPos => self.op(Position(pos)),
            Kind::Select | Kind::HasAttr => self.selection(id)?,
            Kind::Attrs | Kind::Rec | Kind::Let => self.set_or_let(id)?,
            Kind::With => self.with(id)?,
            Kind::Call => self.call(id)?,
            Kind::List => {
                let list = self.list(id)?;
                self.op(Fresh(list))
            }
            Kind::Lambda | Kind::Pattern => {
                let function = Lazy::closed(self.function(id));
                self.op(Fresh(function))
            }
            Kind::If => {
                let [condition, then, otherwise] = self.operands(id)?;
                self.op(If { condition, then, otherwise, pos })
            }
            Kind::Assert => {
                let [condition, body] = self.operands(id)?;
                self.op(Assert { condition, body, file, node: id, pos })
            }
            Kind::Not => self.operator(id, |[operand], pos| Not(operand, pos))?,
            Kind::Equal => self.operator(id, Equal::<true>)?,
            Kind::NotEqual => self.operator(id, Equal::<false>)?,
            Kind::And => self.operator(id, Logic::<false, false>)?,
            Kind::Or => self.operator(id, Logic::<true, true>)?,
            Kind::Implies => self.operator(id, Logic::<false, true>)?,
            Kind::Update => self.operator(id, Update)?,
            Kind::Concat => self.concatenation(id)?,
            Kind::Add => self.sum(id)?,
            Kind::Interpolate | Kind::InterpolatePath => self.interpolation(id)?,
            kind => unreachable!("{kind:?} is immediate or no expression"),
        })
    }

    fn selection(&mut self, id: NodeId) -> Result<Operand> {
        let (program, file) = (self.program, self.file);
        let (node, pos, subject) = (program.node(id), file.pos(id), self.strict(id + 1)?);
        let key = |step| Key { name: file.symbol(program.node(step).a), hint: Cell::new(0) };
        let mut next = program.after(id + 1);
        if node.a == 1 && program.node(next).kind == Kind::Key {
            let key = key(next);
            return Ok(match node.kind {
                Kind::HasAttr => self.op(HasOne(subject, key)),
                _ if next + 1 == node.b => self.op(SelectOne { subject, key, pos }),
                _ => {
                    let default = self.strict(next + 1)?;
                    self.op(SelectOneOr { subject, key, default })
                }
            });
        }
        let steps = self.ev.arena.try_slice(node.a as usize, |_| {
            let step = next;
            next = program.after(step);
            match program.node(step).kind {
                Kind::Key => Ok(Step::Fixed(key(step))),
                _ => self.strict(step).map(Step::Computed),
            }
        })?;
        let path = AttrPath { subject, steps, pos };
        Ok(match node.kind {
            Kind::HasAttr => self.op(HasAttr(path)),
            _ if next == node.b => self.op(Select(path)),
            _ => {
                let default = self.strict(next)?;
                self.op(SelectOr(path, default))
            }
        })
    }

    /// A chain of `++`, which leans right.
    fn concatenation(&mut self, id: NodeId) -> Result<Operand> {
        let program = self.program;
        let rest = |id| (program.node(id).kind == Kind::Concat).then(|| program.after(id + 1));
        let length = std::iter::successors(Some(id), |&id| rest(id)).count();
        let (mut next, mut pos) = (id, self.file.pos(id));
        let parts = self.ev.arena.try_slice(length, |_| {
            let Some(right) = rest(next) else { return Ok((self.strict(next)?, pos)) };
            let operator = std::mem::replace(&mut next, right);
            pos = self.file.pos(operator);
            Ok((self.strict(operator + 1)?, pos))
        })?;
        Ok(self.op(Concat(parts)))
    }

    /// A chain of `+`, which leans left: its operators stand in a row, the last one first.
    fn sum(&mut self, id: NodeId) -> Result<Operand> {
        let program = self.program;
        let count =
            program.nodes[id as usize..].iter().take_while(|node| node.kind == Kind::Add).count();
        let first = self.strict(id + count as u32)?;
        let rest = self.ev.arena.try_slice(count, |index| {
            let operator = id + (count - 1 - index) as u32;
            Ok((self.strict(program.after(operator + 1))?, self.file.pos(operator)))
        })?;
        Ok(self.op(Add { first, rest }))
    }

    fn interpolation(&mut self, id: NodeId) -> Result<Operand> {
        let (ev, program, file) = (self.ev, self.program, self.file);
        let is_path = program.node(id).kind == Kind::InterpolatePath;
        let parts: &[Part] = self.each_child(id, |this, part| {
            if is_path && part == id + 1 {
                let start = file.resolve_path(ev, program.text_of(program.node(part)))?;
                return Ok((
                    Operand::Constant(Str::constant(&ev.arena, &start).into()),
                    file.pos(part),
                ));
            }
            Ok((this.strict(part)?, file.pos(part)))
        })?;
        Ok(if is_path {
            self.op(InterpolatePath(parts, file.pos(id)))
        } else {
            self.op(Interpolate(parts))
        })
    }

    fn list(&mut self, id: NodeId) -> Result<Lazy> {
        let items = self.each_child(id, Self::lazy)?;
        Ok(Lazy::List(self.ev.arena.put(items)))
    }

    fn each_child<T>(
        &mut self,
        id: NodeId,
        mut compile: impl FnMut(&mut Self, NodeId) -> Result<T>,
    ) -> Result<&'static [T]> {
        let mut children = self.program.children(id);
        self.ev
            .arena
            .try_slice(children.clone().count(), |_| compile(self, children.next().unwrap_or(id)))
    }

    fn operands<const N: usize>(&mut self, id: NodeId) -> Result<[Operand; N]> {
        let mut operands = [Operand::Var(Slot::default()); N];
        for (operand, child) in operands.iter_mut().zip(self.program.children(id)) {
            *operand = self.strict(child)?;
        }
        Ok(operands)
    }

    fn operator<const N: usize, T: Op>(
        &mut self,
        id: NodeId,
        op: impl FnOnce([Operand; N], crate::Pos) -> T,
    ) -> Result<Operand> {
        let operands = self.operands(id)?;
        Ok(self.op(op(operands, self.file.pos(id))))
    }

    fn op(&self, op: impl Op) -> Operand {
        Operand::Code(Code::new(&self.ev.arena, op))
    }

    fn checking_stack(&self, operand: Operand) -> Operand {
        self.op(CheckStack(self.code(operand)))
    }

    fn code(&self, operand: Operand) -> Code {
        match operand {
            Operand::Code(code) => code,
            simple => Code::new(&self.ev.arena, simple),
        }
    }
}
