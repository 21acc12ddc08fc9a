//! Turns rnix's tree into a [`Program`], and refuses what rnix accepts but Nix does not.

use std::borrow::Cow;

use bstr::ByteSlice;
use rnix::SyntaxKind::*;

use super::cursor::Cursor;
use super::literal::unescape;
use super::program::{ELLIPSIS, Kind, NONE, Node, NodeId, Program};
use super::scope::Scope;
use super::token::{Quotes, Scanned, Token, TokenKind};
use super::{Result, SyntaxError};

pub(super) const MAX_DEPTH: usize = 50_000;

pub(super) struct Lowerer<'s> {
    pub scanned: &'s Scanned<'s>,
    /// The name of each token that is one.
    token_names: Vec<u32>,
    pub program: Program,
    pub scope: Scope<'s>,
    depth: usize,
}

/// One step of an attribute path.
#[derive(Clone, Copy)]
pub(super) enum Step<'t> {
    Fixed(u32),
    Computed(Cursor<'t>),
}

pub(super) fn lower(scanned: &Scanned, root: &rowan::GreenNodeData) -> Result<Program> {
    let mut program = Program::default();
    program.nodes.reserve(scanned.tokens.len());
    program.text.reserve(scanned.source.len() / 2);
    let mut scope = Scope::with_capacity(scanned.tokens.len().min(8192) / 4);
    // Sets are ordered by when their names were first seen, and that order decides which of two
    // errors a comparison meets. So names are numbered in the order of the source, as in Nix.
    let token_names = (scanned.tokens.iter())
        .map(|&token| match token.kind {
            TokenKind::Name => scope.intern(scanned.text(token).into(), &mut program),
            _ => NONE,
        })
        .collect();
    let mut lowerer = Lowerer { scanned, token_names, program, scope, depth: 0 };
    let [body] = Cursor::root(root).parts();
    lowerer.expression(body)?;
    lowerer.program.nodes.shrink_to_fit();
    lowerer.program.text.shrink_to_fit();
    Ok(lowerer.program)
}

impl<'s> Lowerer<'s> {
    pub fn expression(&mut self, at: Cursor) -> Result<()> {
        let at = at.without_parentheses();
        let offset = self.token(at).offset;
        match at.kind() {
            NODE_IDENT => self.atom(at),
            NODE_STRING => self.interpolated(at),
            NODE_ATTR_SET | NODE_LET_IN => self.set_or_let(at),
            NODE_LAMBDA => self.lambda(at),
            NODE_SELECT => self.selection(Kind::Select, at),
            NODE_HAS_ATTR => self.selection(Kind::HasAttr, at),
            NODE_BIN_OP => self.binary(at),
            NODE_APPLY => self.parent(Kind::Call, offset, 0, |this| this.application(at)),
            NODE_LIST => self.parent(Kind::List, offset, 0, |this| {
                at.children().try_for_each(|item| this.operand(item))
            }),
            NODE_IF_ELSE | NODE_ASSERT => {
                let kind = if at.kind() == NODE_ASSERT { Kind::Assert } else { Kind::If };
                self.parent(kind, offset, 0, |this| {
                    at.children().try_for_each(|child| this.expression(child))
                })
            }
            NODE_WITH => self.parent(Kind::With, offset, 0, |this| {
                let (with, [set, body]) = (this.next_id() - 1, at.parts());
                this.expression(set)?;
                this.scope.withs.push(with);
                this.expression(body)?;
                this.scope.withs.pop();
                Ok(())
            }),
            NODE_UNARY_OP if self.text(at) == b"!" => {
                self.parent(Kind::Not, offset, 0, |this| this.operand(at.parts::<1>()[0]))
            }
            NODE_UNARY_OP => self.call_global(b"__sub", offset, |this| {
                this.leaf(Kind::Int, offset, 0, 0);
                this.operand(at.parts::<1>()[0])
            }),
            _ => Err(self.unexpected(at)),
        }
    }

    /// An expression in a place where a function needs parentheses.
    fn operand(&mut self, at: Cursor) -> Result<()> {
        if at.kind() == NODE_LAMBDA {
            let message = "syntax error, a function needs parentheses here";
            return Err(SyntaxError::new(message, self.token(at).offset));
        }
        self.expression(at)
    }

    fn atom(&mut self, at: Cursor) -> Result<()> {
        let token = self.token(at);
        let (text, offset) = (self.scanned.text(token), token.offset);
        let invalid =
            |what| SyntaxError::new(format!("invalid {what} '{}'", text.as_bstr()), offset);
        match token.kind {
            TokenKind::Name if text == b"__curPos" => self.leaf(Kind::CurPos, offset, 0, 0),
            TokenKind::Name | TokenKind::Mark => {
                let name = self.name(at);
                self.variable(name, offset)?;
            }
            TokenKind::Int => {
                let int: i64 = text.to_str_lossy().parse().map_err(|_| invalid("integer"))?;
                self.leaf(Kind::Int, offset, int as u32, (int >> 32) as u32);
            }
            TokenKind::Float => {
                let mut mantissa = text.iter().take_while(|byte| !byte.is_ascii_alphabetic());
                let is_zero = mantissa.all(|byte| b"0.".contains(byte));
                let float = text.to_str_lossy().parse::<f64>().ok();
                let float = float.filter(|float| float.is_normal() || is_zero);
                let bits = float.ok_or_else(|| invalid("float"))?.to_bits();
                self.leaf(Kind::Float, offset, bits as u32, (bits >> 32) as u32);
            }
            TokenKind::LookupPath => self.call_global(b"__findFile", offset, |this| {
                this.global(b"__nixPath", offset)?;
                this.verbatim(Kind::String, offset, &text[1..text.len() - 1])
            })?,
            TokenKind::Url => self.verbatim(Kind::String, offset, text)?,
            TokenKind::Quoted(Quotes::Path) => self.verbatim(Kind::Path, offset, text)?,
            TokenKind::Quoted(Quotes::Double) => {
                self.text_node(Kind::String, offset, |out| unescape(text, out))?;
            }
            TokenKind::Quoted(Quotes::Indented) => self.indented(offset, &[token.start], &[])?,
            TokenKind::End => return Err(self.unexpected(at)),
        }
        Ok(())
    }

    fn lambda(&mut self, at: Cursor) -> Result<()> {
        let [parameter, body] = at.parts();
        let (id, offset, mark) = (self.next_id(), self.token(at).offset, self.scope.mark());
        if parameter.kind() == NODE_PATTERN {
            self.parent(Kind::Pattern, offset, NONE, |this| {
                this.formals(id, parameter)?;
                this.expression(body)
            })?;
        } else {
            let name = self.parameter(parameter)?;
            self.scope.bind(name, id);
            self.parent(Kind::Lambda, offset, name, |this| this.expression(body))?;
        }
        self.scope.unbind(mark);
        Ok(())
    }

    fn formals(&mut self, id: NodeId, pattern: Cursor) -> Result<()> {
        if pattern.tokens().any(|(kind, _)| kind == TOKEN_ELLIPSIS) {
            self.program.nodes[id as usize].flags = ELLIPSIS;
        }
        for entry in pattern.children() {
            let [written] = entry.parts();
            let (name, offset) = (self.parameter(written)?, self.token(written).offset);
            if self.scope.binder(name).is_some_and(|binder| binder >= id) {
                let name = self.program.name(name).as_bstr();
                let message = format!("duplicate formal function argument '{name}'");
                return Err(SyntaxError::new(message, offset));
            }
            if entry.kind() == NODE_PAT_BIND {
                self.program.nodes[id as usize].a = name;
                self.scope.bind(name, id);
            } else {
                self.scope.bind(name, self.next_id());
                self.leaf(Kind::Name, offset, name, NONE);
            }
        }
        let entries = pattern.children().filter(|entry| entry.kind() == NODE_PAT_ENTRY);
        for (formal, entry) in (id as usize + 1..).zip(entries) {
            if let Some(default) = entry.children().nth(1) {
                self.program.nodes[formal].b = self.next_id();
                self.expression(default)?;
            }
        }
        Ok(())
    }

    fn parameter(&mut self, at: Cursor) -> Result<u32> {
        match self.token(at).kind {
            TokenKind::Name => Ok(self.name(at)),
            _ => Err(self.unexpected(at)),
        }
    }

    fn application(&mut self, at: Cursor) -> Result<()> {
        let [function, argument] = at.parts();
        match function.kind() {
            NODE_APPLY => self.nested(self.token(at).offset, |this| this.application(function))?,
            _ => self.operand(function)?,
        }
        self.operand(argument)
    }

    fn selection(&mut self, kind: Kind, at: Cursor) -> Result<()> {
        let [subject, path] = at.parts();
        self.parent(kind, self.token(at).offset, path.children().count() as u32, |this| {
            this.operand(subject)?;
            for written in path.children() {
                match this.step(written)? {
                    Step::Fixed(name) => this.leaf(Kind::Key, this.token(written).offset, name, 0),
                    Step::Computed(name) => this.expression(name)?,
                }
            }
            at.children().nth(2).map_or(Ok(()), |default| this.operand(default))
        })
    }

    pub fn step<'t>(&mut self, at: Cursor<'t>) -> Result<Step<'t>> {
        let expression = match (at.kind(), self.token(at).kind) {
            (NODE_IDENT, TokenKind::Name | TokenKind::Mark) => {
                return Ok(Step::Fixed(self.name(at)));
            }
            (NODE_DYNAMIC, _) => at.parts::<1>()[0].without_parentheses(),
            (_, TokenKind::Quoted(Quotes::Double)) => at,
            _ => return Err(self.unexpected(at)),
        };
        if self.may_be_plain_string(expression) {
            // A name that comes out as one plain string is fixed, however it was written.
            let (nodes, text) = (self.program.nodes.len(), self.program.text.len());
            self.expression(expression)?;
            let is_fixed = self.program.nodes[nodes].kind == Kind::String;
            self.program.nodes.truncate(nodes);
            let name = self.program.text.split_off(text);
            if is_fixed {
                return Ok(Step::Fixed(self.intern(name.into())));
            }
        }
        Ok(Step::Computed(expression))
    }

    /// `''${"a"}''` is one, too.
    fn may_be_plain_string(&self, at: Cursor) -> bool {
        match (at.kind(), self.token(at).kind) {
            (NODE_IDENT, TokenKind::Url | TokenKind::Quoted(Quotes::Double | Quotes::Indented)) => {
                true
            }
            (NODE_STRING, TokenKind::Quoted(Quotes::Indented)) => {
                let mut parts =
                    at.children().flat_map(Cursor::children).map(Cursor::without_parentheses);
                parts.all(|part| self.may_be_plain_string(part))
            }
            _ => false,
        }
    }

    fn binary(&mut self, at: Cursor) -> Result<()> {
        let operator_of = |at: Cursor| at.tokens().next().filter(|_| at.kind() == NODE_BIN_OP);
        let Some((operator, start)) = operator_of(at) else { return Err(self.unexpected(at)) };
        let (token, [left, right]) = (self.scanned.token_at(start), at.parts());
        let offset = token.offset;
        let both = |first, second| {
            move |this: &mut Self| this.operand(first).and_then(|()| this.operand(second))
        };
        let not_less = |this: &mut Self, first, second| {
            this.parent(Kind::Not, offset, 0, |this| {
                this.call_global(b"__lessThan", offset, both(first, second))
            })
        };
        let kind = match operator {
            TOKEN_SUB => return self.call_global(b"__sub", offset, both(left, right)),
            TOKEN_MUL => return self.call_global(b"__mul", offset, both(left, right)),
            TOKEN_DIV => return self.call_global(b"__div", offset, both(left, right)),
            TOKEN_LESS => return self.call_global(b"__lessThan", offset, both(left, right)),
            TOKEN_MORE => return self.call_global(b"__lessThan", offset, both(right, left)),
            TOKEN_LESS_OR_EQ => return not_less(self, right, left),
            TOKEN_MORE_OR_EQ => return not_less(self, left, right),
            TOKEN_PIPE_RIGHT => return self.parent(Kind::Call, offset, 0, both(right, left)),
            TOKEN_PIPE_LEFT => {
                let pipes_right = |side| matches!(operator_of(side), Some((TOKEN_PIPE_RIGHT, _)));
                if pipes_right(left) || pipes_right(right) {
                    return Err(self.scanned.unexpected(token));
                }
                Kind::Call
            }
            TOKEN_ADD => Kind::Add,
            TOKEN_CONCAT => Kind::Concat,
            TOKEN_UPDATE => Kind::Update,
            TOKEN_EQUAL => Kind::Equal,
            TOKEN_NOT_EQUAL => Kind::NotEqual,
            TOKEN_AND_AND => Kind::And,
            TOKEN_OR_OR => Kind::Or,
            _ => Kind::Implies,
        };
        self.parent(kind, offset, 0, both(left, right))
    }

    /// Some operators are calls of variables, which a program may bind itself.
    fn call_global(
        &mut self,
        name: &'static [u8],
        offset: u32,
        arguments: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.parent(Kind::Call, offset, 0, |this| {
            this.global(name, offset)?;
            arguments(this)
        })
    }

    fn global(&mut self, name: &'static [u8], offset: u32) -> Result<()> {
        let name = self.intern(name.into());
        self.variable(name, offset)
    }

    pub fn variable(&mut self, name: u32, offset: u32) -> Result<()> {
        if let Some(binder) = self.scope.binder(name) {
            self.leaf(Kind::Var, offset, binder, 0);
            return Ok(());
        }
        let free = self.scope.use_free(name, offset, &mut self.program);
        self.parent(Kind::Free, offset, free, |this| {
            let withs = this.scope.withs.iter().rev();
            this.program.nodes.extend(withs.map(|&with| leaf(Kind::Var, offset, with, 0)));
            Ok(())
        })
    }

    /// Adds a node, and under it whatever `children` adds.
    pub fn parent(
        &mut self,
        kind: Kind,
        offset: u32,
        a: u32,
        children: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let id = self.next_id();
        self.leaf(kind, offset, a, NONE);
        self.nested(offset, children)?;
        self.program.nodes[id as usize].b = self.next_id();
        Ok(())
    }

    fn nested(&mut self, offset: u32, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.depth == MAX_DEPTH {
            let message = format!("operators and attributes are nested more than {MAX_DEPTH} deep");
            return Err(SyntaxError::new(message, offset));
        }
        self.depth += 1;
        work(self)?;
        self.depth -= 1;
        Ok(())
    }

    pub fn leaf(&mut self, kind: Kind, offset: u32, a: u32, b: u32) {
        self.program.nodes.push(leaf(kind, offset, a, b));
    }

    pub fn next_id(&self) -> NodeId {
        self.program.nodes.len() as NodeId
    }

    pub fn intern(&mut self, name: Cow<'s, [u8]>) -> u32 {
        self.scope.intern(name, &mut self.program)
    }

    /// The name at a `_`, or at an `or` that stands for itself.
    fn name(&mut self, at: Cursor) -> u32 {
        match self.token_names[self.scanned.index_at(at.start)] {
            NONE => self.intern(self.text(at).into()),
            name => name,
        }
    }

    pub fn token(&self, at: Cursor) -> Token {
        self.scanned.token_at(at.start)
    }

    pub fn text(&self, at: Cursor) -> &'s [u8] {
        self.scanned.text(self.token(at))
    }

    fn unexpected(&self, at: Cursor) -> SyntaxError {
        self.scanned.unexpected(self.token(at))
    }
}

pub(super) fn leaf(kind: Kind, offset: u32, a: u32, b: u32) -> Node {
    Node { kind, flags: 0, offset, a, b }
}
