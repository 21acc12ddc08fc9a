//! Loaded source files, and positions in them.

use std::cell::OnceCell;
use std::hash::BuildHasher;

use bstr::ByteSlice;
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::code::Body;
use crate::syntax::program::{FIXED, Kind, NONE, NodeId};
use crate::unparse::unparse;
use crate::{
    Attrs, Builtin, Error, ErrorKind, Evaluator, Path, Program, Result, Symbol, SyntaxError, Value,
    code, nearest,
};

/// A place in some loaded source: an offset into all of them laid end to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Pos(pub(crate) u32);

impl Pos {
    /// No place.
    pub const NONE: Self = Self(0);
}

impl From<Pos> for u32 {
    #[inline(always)]
    fn from(pos: Pos) -> Self {
        pos.0
    }
}

impl From<u32> for Pos {
    #[inline(always)]
    fn from(number: u32) -> Self {
        Self(number)
    }
}

/// Where a source text came from.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Origin {
    name: Vec<u8>,
    /// What relative paths count from, if not from the folder of `name`.
    base: Option<Vec<u8>>,
}

impl Origin {
    /// The file at an absolute path.
    pub fn file(path: impl Into<Vec<u8>>) -> Self {
        Self { name: path.into(), base: None }
    }

    /// Text that messages call `«name»`, and whose relative paths count from `base`.
    pub fn text(name: &str, base: impl Into<Vec<u8>>) -> Self {
        Self { name: format!("«{name}»").into(), base: Some(base.into()) }
    }
}

/// A source text with the result of parsing it.
pub struct Source {
    /// Where it came from.
    pub origin: Origin,
    /// The text, for messages and line numbers.
    pub text: Vec<u8>,
    /// What [`Program::compile`] made of the text.
    pub program: std::result::Result<Program, SyntaxError>,
}

/// A position as people count it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Location {
    /// The file's path, or a name for text that is in no file.
    pub name: Vec<u8>,
    /// Whether it is in a file.
    pub is_file: bool,
    /// From 1.
    pub line: u32,
    /// From 1, in bytes.
    pub column: u32,
}

impl std::fmt::Display for Location {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}:{}", self.name.as_bstr(), self.line, self.column)
    }
}

/// Where the value of a name comes from that a file uses and does not bind.
#[derive(Clone, Copy)]
pub(crate) enum Global {
    /// It is alive for good.
    Constant(Value),
    /// The scope that the file is loaded with, which may be another each time.
    Scoped,
    FromWith,
}

impl Global {
    pub fn value(self) -> Option<Value> {
        if let Self::Constant(value) = self { Some(value) } else { None }
    }
}

/// Everything that is loaded.
#[derive(Default)]
pub(crate) struct Files {
    /// In order of their positions.
    all: Vec<(Pos, &'static File)>,
    /// The code of those that were loaded with a scope, by the hash of their names and texts.
    scoped: FxHashMap<u64, Vec<&'static Body>>,
}

pub(crate) struct File {
    origin: Origin,
    pub text: Vec<u8>,
    pub program: Program,
    /// The position of its first byte.
    start: u32,
    /// The symbol of each of the program's names.
    symbols: Box<[Symbol]>,
    /// One for each of the program's free names.
    pub globals: Box<[Global]>,
    line_starts: OnceCell<Vec<u32>>,
}

impl File {
    #[inline]
    pub fn symbol(&self, name: u32) -> Symbol {
        self.symbols[name as usize]
    }

    /// What stands for the binder of the free name with this index, if the scope supplies it.
    pub fn scoped_binder(&self, free: u32) -> NodeId {
        self.program.nodes.len() as NodeId + free
    }

    /// Each free name, with where its value comes from.
    fn free_names(&self) -> impl Iterator<Item = (Symbol, Global)> {
        self.program
            .free
            .iter()
            .map(|free| self.symbol(free.name))
            .zip(self.globals.iter().copied())
    }

    #[inline]
    pub fn pos(&self, id: NodeId) -> Pos {
        self.pos_at(self.program.node(id).offset)
    }

    fn pos_at(&self, offset: u32) -> Pos {
        Pos(self.start + offset)
    }

    pub fn offset(&self, pos: Pos) -> usize {
        ((pos.0 - self.start) as usize).min(self.text.len())
    }

    pub fn name(&self) -> &[u8] {
        &self.origin.name
    }

    /// What a path literal stands for. One that goes on with an interpolation keeps its last slash.
    pub fn resolve_path(&self, ev: &Evaluator, written: &[u8]) -> Result<Vec<u8>> {
        let whole = match (written, &self.origin.base) {
            ([b'/', ..], _) => written.to_vec(),
            ([b'~', rest @ ..], _) => [&ev.host.home()?, rest].concat(),
            (_, Some(base)) => [base, &b"/"[..], written].concat(),
            (_, None) => [self.name(), b"/../", written].concat(),
        };
        let mut path = Path::normalize(&whole);
        if written.ends_with(b"/") && !path.ends_with(b"/") {
            path.push(b'/');
        }
        Ok(path)
    }

    fn line_and_column(&self, offset: usize) -> (u32, u32) {
        let starts = self.line_starts.get_or_init(|| {
            let ends = memchr::memchr2_iter(b'\n', b'\r', &self.text);
            let ends = ends.filter(|&end| !self.text[end..].starts_with(b"\r\n"));
            std::iter::once(0).chain(ends.map(|end| end as u32 + 1)).collect()
        });
        let line = starts.partition_point(|&start| start as usize <= offset);
        (line as u32, offset as u32 - starts[line - 1] + 1)
    }

    /// The name of the binding whose value is the function at `pos`.
    pub fn function_name(&self, pos: Pos) -> Option<&[u8]> {
        let (program, offset) = (&self.program, self.offset(pos) as u32);
        let is_function =
            |id: NodeId| matches!(program.node(id).kind, Kind::Lambda | Kind::Pattern);
        let mut id = (0..program.nodes.len() as NodeId)
            .find(|&id| program.node(id).offset == offset && is_function(id))?;
        while id > 0 && program.node(id - 1).kind == Kind::Lambda {
            id -= 1;
        }
        let binding = program.nodes.iter().find(|node| node.kind == Kind::Name && node.b == id)?;
        Some(program.name(binding.a))
    }

    /// The error for a variable that is nowhere, with the nearest of the names that are somewhere.
    pub fn undefined(&self, ev: &Evaluator, name: Symbol, others: Vec<Symbol>) -> Error {
        let binders = self.program.nodes.iter().filter(|node| {
            matches!(node.kind, Kind::Name | Kind::Lambda | Kind::Pattern) && node.a != NONE
        });
        let known = binders.map(|node| self.symbol(node.a)).chain(others).chain(ev.global_names());
        Error::other(format!("undefined variable '{}'", ev.name(name)))
            .with_hint(nearest(&ev.name(name), known.map(|name| ev.name(name))))
    }
}

impl Evaluator {
    /// Parses and loads a source text, and gives a thunk for its value.
    pub fn parse(&self, text: impl Into<Vec<u8>>, origin: Origin) -> Result<Value> {
        let text = text.into();
        let program = Program::compile(&text, self.options.dialect);
        self.load(Source { origin, text, program }, None)
    }

    /// Loads a parsed source, and gives a thunk for its value. The attributes of `scope` are
    /// variables in it. Its text and code stay as long as the evaluator lives, and serve each
    /// scope that supplies the same names.
    pub fn load(&self, source: Source, scope: Option<Attrs>) -> Result<Value> {
        let Some(scope) = scope else {
            return Ok(code::body_of_file(self, self.add_file(source, None)?).close(self, &[]));
        };
        let key = FxBuildHasher.hash_one((&source.origin, &source.text));
        let fits = |body: &&Body| {
            let agrees =
                |(name, global)| scope.get(name).is_some() == matches!(global, Global::Scoped);
            let file = body.file;
            file.origin == source.origin
                && file.text == source.text
                && file.free_names().all(agrees)
        };
        let known =
            self.files.borrow().scoped.get(&key).and_then(|it| it.iter().copied().find(fits));
        let body = match known {
            Some(body) => body,
            None => {
                let body = code::body_of_file(self, self.add_file(source, Some(scope))?);
                self.files.borrow_mut().scoped.entry(key).or_default().push(body);
                body
            }
        };
        let values: Vec<_> =
            body.file.free_names().filter_map(|(name, _)| scope.get(name)).collect();
        Ok(body.close(self, &values))
    }

    /// A source as `nix-instantiate --parse` prints it.
    pub fn show(&self, source: Source) -> Result<Vec<u8>> {
        unparse(self, self.add_file(source, None)?, 0)
    }

    fn add_file(&self, source: Source, scope: Option<Attrs>) -> Result<&'static File> {
        let Source { origin, text, program } = source;
        let (program, error) = match program {
            Ok(program) => (program, None),
            Err(error) => (Program::default(), Some(error)),
        };
        let start = self
            .files
            .borrow()
            .all
            .last()
            .map_or(1, |(_, last)| last.start + last.text.len() as u32 + 1);
        if start as usize + text.len() >= u32::MAX as usize {
            return Err(Error::other("cannot load more than 4 GiB of source"));
        }
        let names = 0..program.name_ends.len() as u32;
        let symbols: Box<[_]> = names.map(|name| self.intern(program.name(name))).collect();
        let global = |name| match scope.and_then(|scope| scope.get(name)) {
            Some(_) => Global::Scoped,
            None => self.global(name).map_or(Global::FromWith, Global::Constant),
        };
        let globals = program.free.iter().map(|free| global(symbols[free.name as usize])).collect();
        let line_starts = OnceCell::new();
        let file =
            self.arena.own(File { origin, text, program, start, symbols, globals, line_starts });
        self.files.borrow_mut().all.push((Pos(start), file));

        if let Some(SyntaxError { mut message, offset, earlier }) = error {
            if let Some(location) = earlier.and_then(|offset| self.locate(file.pos_at(offset))) {
                message += &format!(" at {location}");
            }
            return Err(Error::new(ErrorKind::Syntax, message).at(file.pos_at(offset)));
        }
        let free = file.program.free.iter().zip(&file.globals);
        let missing = free.filter(|(free, global)| {
            free.required_at != NONE && matches!(global, Global::FromWith)
        });
        match missing.map(|(free, _)| free).min_by_key(|free| free.required_at) {
            Some(free) => Err(file
                .undefined(self, file.symbol(free.name), Vec::new())
                .at(file.pos_at(free.required_at))),
            None => Ok(file),
        }
    }

    pub(crate) fn file_of(&self, pos: Pos) -> Option<&'static File> {
        let files = &self.files.borrow().all;
        Some(files[..files.partition_point(|(start, _)| start.0 <= pos.0)].last()?.1)
    }

    /// Where a position is.
    pub fn locate(&self, pos: Pos) -> Option<Location> {
        let file = self.file_of(pos)?;
        let (line, column) = file.line_and_column(file.offset(pos));
        Some(Location {
            name: file.name().to_vec(),
            is_file: file.origin.base.is_none(),
            line,
            column,
        })
    }

    /// Where an item of a list is written, if that list is the one argument of the call at `call`
    /// and is spelt out as far as that item.
    #[doc(hidden)]
    pub fn item_of_argument(&self, call: Pos, index: usize) -> Option<Pos> {
        let file = self.file_of(call)?;
        let (program, offset) = (&file.program, file.offset(call) as u32);
        let call = (0..program.nodes.len() as NodeId).find(|&id| {
            let node = program.node(id);
            node.kind == Kind::Call && node.offset == offset && program.children(id).count() == 2
        })?;
        let mut list = program.last_child(call);
        if program.node(list).kind == Kind::Var {
            let binder = program.node(program.node(list).a);
            list = (binder.kind == Kind::Name && binder.flags & FIXED != 0).then_some(binder.b)?;
        }
        let parts = match program.nodes.get(list as usize)?.kind {
            Kind::Concat => program.children(list).collect(),
            _ => vec![list],
        };
        let literals = parts.into_iter().take_while(|&id| program.node(id).kind == Kind::List);
        literals.flat_map(|id| program.children(id)).nth(index).map(|id| file.pos(id))
    }

    /// A position as `__curPos` gives it: `{ file, line, column }`, or `null` if it is in no file.
    pub fn position_value(&self, pos: Pos) -> Value {
        // Counting lines means reading the file, and many ask only for its name.
        static PART: Builtin = Builtin::binary("position", |ev, pos, wants_line| {
            let location = ev.locate(Pos(ev.force_int(pos)? as u32));
            let part = |at: Location| if wants_line.is(Value::TRUE) { at.line } else { at.column };
            Ok(ev.int(location.map_or(0, part).into()))
        });
        let Some(file) = self.file_of(pos).filter(|file| file.origin.base.is_none()) else {
            return Value::NULL;
        };
        let part = |wants_line: bool| {
            self.delay((&PART).into(), [self.int(pos.0.into()), wants_line.into()])
        };
        let mut builder = self.attrs_builder();
        builder.insert(Symbol::FILE, self.string(file.name()));
        builder.insert(Symbol::LINE, part(true));
        builder.insert(Symbol::COLUMN, part(false));
        builder.finish(self)
    }
}
