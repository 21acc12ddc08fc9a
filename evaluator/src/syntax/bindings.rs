//! Lowers sets and `let`s, merging `a.b = 1; a.c = 2;` into one nested set first.

use bstr::ByteSlice;
use rnix::SyntaxKind::*;
use rustc_hash::FxHashMap;

use super::cursor::Cursor;
use super::lower::{Lowerer, Step};
use super::program::{FIXED, INHERITED, INHERITED_FROM, Kind, NONE, Node};
use super::{Result, SyntaxError};
use crate::print::spelled;

/// Up to this many names, searching beats hashing.
const FEW: usize = 16;

#[derive(Default)]
struct Bindings<'t> {
    recursive: bool,
    offset: u32,
    named: Vec<Binding<'t>>,
    /// Where each name after the first [`FEW`] stands in `named`.
    index: FxHashMap<u32, usize>,
    /// The sets of `inherit (set)`.
    sources: Vec<Cursor<'t>>,
    computed: Vec<(Cursor<'t>, u32, Definition<'t>)>,
}

struct Binding<'t> {
    name: u32,
    offset: u32,
    definition: Definition<'t>,
}

enum Definition<'t> {
    Expression(Cursor<'t>),
    Nested(Box<Bindings<'t>>),
    Inherited,
    InheritedFrom(usize),
}

impl<'t> Bindings<'t> {
    fn find(&self, name: u32) -> Option<usize> {
        let few = self.named.iter().take(FEW).position(|binding| binding.name == name);
        few.or_else(|| self.index.get(&name).copied())
    }

    fn push(&mut self, binding: Binding<'t>) {
        if self.named.len() >= FEW {
            self.index.insert(binding.name, self.named.len());
        }
        self.named.push(binding);
    }
}

impl Lowerer<'_> {
    pub fn set_or_let(&mut self, at: Cursor) -> Result<()> {
        let mut bindings = self.gather(at)?;
        if at.kind() == NODE_LET_IN {
            if let Some(&(_, offset, _)) = bindings.computed.first() {
                return Err(SyntaxError::new("dynamic attributes not allowed in let", offset));
            }
            bindings.recursive = true;
            return self.bindings(bindings, at.children().last());
        }
        if self.text(at) != b"let" {
            return self.bindings(bindings, None);
        }
        bindings.recursive = true;
        let (offset, body) = (bindings.offset, self.intern(b"body".into()));
        self.parent(Kind::Select, offset, 1, |this| {
            this.bindings(bindings, None)?;
            this.leaf(Kind::Key, offset, body, 0);
            Ok(())
        })
    }

    fn gather<'t>(&mut self, at: Cursor<'t>) -> Result<Bindings<'t>> {
        let (recursive, offset) = (self.text(at) == b"rec", self.token(at).offset);
        let mut bindings = Bindings { recursive, offset, ..Bindings::default() };
        let mut path = Vec::new();
        for entry in at.children() {
            match entry.kind() {
                NODE_ATTRPATH_VALUE => {
                    let [written, value] = entry.parts();
                    let offset = self.token(written).offset;
                    for step in written.children() {
                        path.push(self.step(step)?);
                    }
                    self.define(&mut bindings, &path, offset, value)?;
                    path.clear();
                }
                NODE_INHERIT => self.inherit(&mut bindings, entry)?,
                _ => {}
            }
        }
        Ok(bindings)
    }

    fn inherit<'t>(&mut self, bindings: &mut Bindings<'t>, entry: Cursor<'t>) -> Result<()> {
        let mut source = None;
        for child in entry.children() {
            if child.kind() == NODE_INHERIT_FROM {
                source = Some(bindings.sources.len());
                bindings.sources.extend(child.children());
                continue;
            }
            let offset = self.token(child).offset;
            let Step::Fixed(name) = self.step(child)? else {
                return Err(SyntaxError::new("dynamic attributes not allowed in inherit", offset));
            };
            let definition = source.map_or(Definition::Inherited, Definition::InheritedFrom);
            self.merge(bindings, Binding { name, offset, definition }, &mut Vec::new())?;
        }
        Ok(())
    }

    /// Adds `path = value;`, as if it were `first = { rest = value; };`.
    fn define<'t>(
        &mut self,
        bindings: &mut Bindings<'t>,
        path: &[Step<'t>],
        offset: u32,
        value: Cursor<'t>,
    ) -> Result<()> {
        let mut definition = Definition::Expression(value);
        for (depth, &step) in path.iter().enumerate().rev() {
            let mut nested =
                (depth > 0).then(|| Box::new(Bindings { offset, ..Bindings::default() }));
            let target = nested.as_deref_mut().unwrap_or(bindings);
            match step {
                Step::Fixed(name) => {
                    self.merge(target, Binding { name, offset, definition }, &mut Vec::new())?;
                }
                Step::Computed(name) => target.computed.push((name, offset, definition)),
            }
            let Some(nested) = nested else { break };
            definition = Definition::Nested(nested);
        }
        Ok(())
    }

    /// Adds a binding. Two of one name merge if both are written as sets.
    fn merge<'t>(
        &mut self,
        bindings: &mut Bindings<'t>,
        mut new: Binding<'t>,
        path: &mut Vec<u32>,
    ) -> Result<()> {
        let Some(index) = bindings.find(new.name) else {
            bindings.push(new);
            return Ok(());
        };
        path.push(new.name);
        let old = &mut bindings.named[index];
        self.expand(&mut old.definition)?;
        self.expand(&mut new.definition)?;
        let (Definition::Nested(target), Definition::Nested(added)) =
            (&mut old.definition, new.definition)
        else {
            let path = bstr::join(".", path.iter().map(|&name| spelled(self.program.name(name))));
            let message = format!("attribute '{}' already defined", path.as_bstr());
            return Err(SyntaxError { message, offset: new.offset, earlier: Some(old.offset) });
        };
        for mut binding in added.named {
            if let Definition::InheritedFrom(source) = &mut binding.definition {
                *source += target.sources.len();
            }
            self.merge(target, binding, path)?;
        }
        target.sources.extend(added.sources);
        target.computed.extend(added.computed);
        path.pop();
        Ok(())
    }

    fn expand(&mut self, definition: &mut Definition) -> Result<()> {
        if let Definition::Expression(at) = *definition {
            let at = at.without_parentheses();
            if at.kind() == NODE_ATTR_SET && self.text(at) != b"let" {
                *definition = Definition::Nested(Box::new(self.gather(at)?));
            }
        }
        Ok(())
    }

    fn bindings(&mut self, bindings: Bindings, body: Option<Cursor>) -> Result<()> {
        let Bindings { recursive, offset, named, sources, computed, .. } = bindings;
        let kind = match body {
            Some(_) => Kind::Let,
            None if recursive => Kind::Rec,
            None => Kind::Attrs,
        };
        let (first, mark) = (self.next_id() + 1, self.scope.mark());
        let overrides = |binding: &Binding| self.program.name(binding.name) == b"__overrides";
        let is_fixed = body.is_some() || recursive && !named.iter().any(overrides);
        self.parent(kind, offset, named.len() as u32, |this| {
            this.program.nodes.extend(named.iter().map(|&Binding { name, offset, .. }| {
                let flags = if is_fixed { FIXED } else { 0 };
                Node { kind: Kind::Name, flags, offset, a: name, b: NONE }
            }));
            // `inherit name` looks outside, so it goes before the new names are bound.
            for (id, binding) in (first..).zip(&named) {
                if let Definition::Inherited = binding.definition {
                    this.value_follows(id, INHERITED);
                    this.variable(binding.name, binding.offset)?;
                }
            }
            if recursive {
                (first..).zip(&named).for_each(|(id, binding)| this.scope.bind(binding.name, id));
            }
            let mut source_ids = Vec::with_capacity(sources.len());
            for source in sources {
                source_ids.push(this.next_id());
                this.parent(Kind::Source, offset, 0, |this| this.expression(source))?;
            }
            for (id, Binding { name, offset, definition }) in (first..).zip(named) {
                match definition {
                    Definition::Inherited => {}
                    Definition::InheritedFrom(source) => {
                        this.value_follows(id, INHERITED_FROM);
                        this.parent(Kind::Select, offset, 1, |this| {
                            this.leaf(Kind::Var, offset, source_ids[source], 0);
                            this.leaf(Kind::Key, offset, name, 0);
                            Ok(())
                        })?;
                    }
                    _ => {
                        this.value_follows(id, 0);
                        this.definition(definition)?;
                    }
                }
            }
            for (name, offset, definition) in computed {
                this.parent(Kind::Dynamic, offset, 0, |this| {
                    this.expression(name)?;
                    this.definition(definition)
                })?;
            }
            body.map_or(Ok(()), |body| this.expression(body))
        })?;
        self.scope.unbind(mark);
        Ok(())
    }

    fn value_follows(&mut self, name: u32, flags: u8) {
        let value = self.next_id();
        let node = &mut self.program.nodes[name as usize];
        (node.b, node.flags) = (value, node.flags | flags);
    }

    fn definition(&mut self, definition: Definition) -> Result<()> {
        match definition {
            Definition::Expression(at) => self.expression(at),
            Definition::Nested(bindings) => self.bindings(*bindings, None),
            Definition::Inherited | Definition::InheritedFrom(_) => Ok(()),
        }
    }
}
