//! Writes a program as text again, in the form of `nix-instantiate --parse`.

use crate::print::{write_float, write_name, write_string};
use crate::source::File;
use crate::syntax::program::{
    ELLIPSIS, FIXED, INHERITED, INHERITED_FROM, Kind, NONE, NodeId, Program,
};
use crate::{Evaluator, Result};

pub(crate) fn unparse(ev: &Evaluator, file: &File, id: NodeId) -> Result<Vec<u8>> {
    let mut writer = Writer { ev, file, program: &file.program, out: Vec::new() };
    writer.expression(id)?;
    Ok(writer.out)
}

struct Writer<'a> {
    ev: &'a Evaluator,
    file: &'a File,
    program: &'a Program,
    out: Vec<u8>,
}

impl Writer<'_> {
    fn expression(&mut self, id: NodeId) -> Result<()> {
        self.ev.check_stack()?;
        let (program, node) = (self.program, self.program.node(id));
        match node.kind {
            Kind::Int => self.put(itoa::Buffer::new().format(node.bits() as i64)),
            Kind::Float => write_float(&mut self.out, f64::from_bits(node.bits())),
            Kind::String => write_string(&mut self.out, program.text_of(node)),
            Kind::Path => self.out.extend(self.file.resolve_path(self.ev, program.text_of(node))?),
            Kind::Var => self.name(program.node(node.a).a),
            Kind::Free => self.name(program.free[node.a as usize].name),
            Kind::Key | Kind::Name => self.name(node.a),
            Kind::CurPos => self.put("__curPos"),
            Kind::Select => {
                self.form("(@).", [id + 1])?;
                self.path(id)?;
                if let Some(default) = program.children(id).nth(node.a as usize + 1) {
                    self.form(" or (@)", [default])?;
                }
            }
            Kind::HasAttr => {
                self.form("((@) ? ", [id + 1])?;
                self.path(id)?;
                self.put(")");
            }
            Kind::Attrs | Kind::Rec => {
                self.put(if node.kind == Kind::Rec { "rec { " } else { "{ " });
                self.bindings(id)?;
                self.put("}");
            }
            Kind::Let => {
                self.put("(let ");
                self.bindings(id)?;
                self.form("in @)", [program.last_child(id)])?;
            }
            Kind::List => {
                self.put("[ ");
                program.children(id).try_for_each(|item| self.form("(@) ", [item]))?;
                self.put("]");
            }
            Kind::Lambda | Kind::Pattern => {
                self.put("(");
                if node.kind == Kind::Pattern {
                    self.formals(id)?;
                }
                if node.a != NONE {
                    self.name(node.a);
                }
                self.form(": @)", [program.last_child(id)])?;
            }
            Kind::Call => {
                self.put("(");
                self.call(id)?;
                self.put(")");
            }
            Kind::Interpolate | Kind::InterpolatePath => {
                for (index, part) in program.children(id).enumerate() {
                    self.form(if index == 0 { "(@" } else { " + @" }, [part])?;
                }
                self.put(")");
            }
            Kind::Source => self.form("inherit (@)", program.children(id))?,
            Kind::Dynamic => self.form("\"${@}\" = @; ", program.children(id))?,
            Kind::With => self.form("(with @; @)", program.children(id))?,
            Kind::If => self.form("(if @ then @ else @)", program.children(id))?,
            Kind::Assert => self.form("assert @; @", program.children(id))?,
            Kind::Not => self.form("(! @)", program.children(id))?,
            Kind::Equal => self.form("(@ == @)", program.children(id))?,
            Kind::NotEqual => self.form("(@ != @)", program.children(id))?,
            Kind::And => self.form("(@ && @)", program.children(id))?,
            Kind::Or => self.form("(@ || @)", program.children(id))?,
            Kind::Implies => self.form("(@ -> @)", program.children(id))?,
            Kind::Update => self.form("(@ // @)", program.children(id))?,
            Kind::Concat => self.form("(@ ++ @)", program.children(id))?,
            Kind::Add => self.form("(@ + @)", program.children(id))?,
        }
        Ok(())
    }

    /// Writes `template` with an expression in place of each `@`.
    fn form(&mut self, template: &str, parts: impl IntoIterator<Item = NodeId>) -> Result<()> {
        let mut parts = parts.into_iter();
        for text in template.split('@') {
            self.put(text);
            parts.next().map_or(Ok(()), |part| self.expression(part))?;
        }
        Ok(())
    }

    fn call(&mut self, id: NodeId) -> Result<()> {
        self.ev.check_stack()?;
        match self.program.node(id + 1).kind {
            Kind::Call => self.call(id + 1)?,
            _ => self.expression(id + 1)?,
        }
        self.program.children(id).skip(1).try_for_each(|argument| self.form(" @", [argument]))
    }

    fn path(&mut self, id: NodeId) -> Result<()> {
        let steps = self.program.children(id).skip(1).take(self.program.node(id).a as usize);
        for (index, step) in steps.enumerate() {
            self.put(if index == 0 { "" } else { "." });
            let is_fixed = self.program.node(step).kind == Kind::Key;
            self.form(if is_fixed { "@" } else { "\"${@}\"" }, [step])?;
        }
        Ok(())
    }

    fn formals(&mut self, id: NodeId) -> Result<()> {
        let pattern = self.program.node(id);
        self.put("{ ");
        let mut separator = "";
        for formal in self.sorted_names(id) {
            self.put(std::mem::replace(&mut separator, ", "));
            match self.program.node(formal).b {
                NONE => self.expression(formal)?,
                default => self.form("@ ? @", [formal, default])?,
            }
        }
        if pattern.flags == ELLIPSIS {
            self.put(separator);
            self.put("...");
        }
        self.put(if pattern.a == NONE { " }" } else { " } @ " });
        Ok(())
    }

    fn bindings(&mut self, id: NodeId) -> Result<()> {
        let (program, names) = (self.program, self.sorted_names(id));
        let flagged = |flags| {
            names.iter().copied().filter(move |&name| program.node(name).flags & !FIXED == flags)
        };
        let of_kind =
            |kind| program.children(id).filter(move |&child| program.node(child).kind == kind);
        if flagged(INHERITED).next().is_some() {
            self.put("inherit");
            flagged(INHERITED).try_for_each(|name| self.form(" @", [name]))?;
            self.put("; ");
        }
        for source in of_kind(Kind::Source) {
            let from_source = |&name: &NodeId| program.node(program.node(name).b + 1).a == source;
            let mut names = flagged(INHERITED_FROM).filter(from_source).peekable();
            if names.peek().is_some() {
                self.expression(source)?;
                names.try_for_each(|name| self.form(" @", [name]))?;
                self.put("; ");
            }
        }
        flagged(0).try_for_each(|name| self.form("@ = @; ", [name, program.node(name).b]))?;
        of_kind(Kind::Dynamic).try_for_each(|dynamic| self.expression(dynamic))
    }

    fn sorted_names(&self, id: NodeId) -> Vec<NodeId> {
        let mut names: Vec<_> = self.program.bindings(id).collect();
        names.sort_by_key(|&name| self.program.name(self.program.node(name).a));
        names
    }

    fn name(&mut self, name: u32) {
        write_name(&mut self.out, self.program.name(name));
    }

    fn put(&mut self, text: &str) {
        self.out.extend_from_slice(text.as_bytes());
    }
}
