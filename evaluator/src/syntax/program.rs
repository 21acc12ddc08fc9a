//! The compact form of a source file.

/// What a [`Node`] is. The comments give the meaning of `a` and `b`, and the children in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Kind {
    /// `a` and `b` are the halves of the number.
    Int,
    Float,
    /// `a` is an offset in the program's text and `b` a length.
    String,
    /// As `String`; the path is as it was written.
    Path,
    /// `a` is the node that binds the variable.
    Var,
    CurPos,
    /// A fixed step of an attribute path, named `a`.
    Key,
    /// A binding or formal argument named `a`. `b` is its value or default, or [`NONE`].
    Name,

    // From here on nodes have children, and `b` is the first node after the last of them.
    /// A variable that the file does not bind; `a` indexes [`Program::free`]. The children are a
    /// `Var` for each enclosing `with`, innermost first.
    Free,
    /// The set, `a` steps (a `Key` or an expression), then the default if there is one.
    Select,
    HasAttr,
    /// `a` `Name`s, then `Source`s, values and `Dynamic`s.
    Attrs,
    Rec,
    /// As `Attrs`, then the body.
    Let,
    /// Binds the set of an `inherit (set)`.
    Source,
    /// A computed name and its value.
    Dynamic,
    List,
    /// Binds the name `a`.
    Lambda,
    /// Binds the whole argument, to the name `a` or [`NONE`]. `Name`s, defaults, the body.
    Pattern,
    /// The function and its arguments.
    Call,
    /// Binds its set. The set, the body.
    With,
    If,
    Assert,
    Not,
    Equal,
    NotEqual,
    And,
    Or,
    Implies,
    Update,
    Concat,
    Add,
    Interpolate,
    InterpolatePath,
}

impl Kind {
    #[rustfmt::skip]
    const ALL: [Self; 34] = {
        use Kind::*;
        [
            Int, Float, String, Path, Var, CurPos, Key, Name, Free, Select, HasAttr, Attrs, Rec,
            Let, Source, Dynamic, List, Lambda, Pattern, Call, With, If, Assert, Not, Equal,
            NotEqual, And, Or, Implies, Update, Concat, Add, Interpolate, InterpolatePath,
        ]
    };

    fn is_leaf(self) -> bool {
        self as u8 <= Self::Name as u8
    }
}

/// The index of a node in its program.
pub(crate) type NodeId = u32;

/// No node, no name or no offset.
pub(crate) const NONE: u32 = u32::MAX;

/// On a `Pattern`: it ends in `...`.
pub(crate) const ELLIPSIS: u8 = 1;
/// On a `Name`: it was written `inherit name`.
pub(crate) const INHERITED: u8 = 1;
/// On a `Name`: it was written `inherit (set) name`.
pub(crate) const INHERITED_FROM: u8 = 2;
/// On a `Name`: it is a variable whose value no argument and no `__overrides` can replace.
pub(crate) const FIXED: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Node {
    pub kind: Kind,
    pub flags: u8,
    /// Where it starts in the source.
    pub offset: u32,
    pub a: u32,
    pub b: u32,
}

impl Node {
    pub fn bits(self) -> u64 {
        u64::from(self.a) | u64::from(self.b) << 32
    }
}

/// A name that the file uses and does not bind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FreeName {
    pub name: u32,
    /// Where it is first used outside every `with`, and so must be a global; or [`NONE`].
    pub required_at: u32,
}

/// A source file, parsed and with its variables resolved.
///
/// It is a flat tree in which each node stands before its children, and it holds no pointers and
/// nothing of any evaluator, so it can cross threads and be stored. A variable names the node that
/// binds it, so the variables that an expression takes from outside are those that name an earlier
/// node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Program {
    pub(crate) nodes: Vec<Node>,
    pub(crate) free: Vec<FreeName>,
    /// Where each name ends in `names`.
    pub(crate) name_ends: Vec<u32>,
    pub(crate) names: Vec<u8>,
    /// The contents of strings and paths.
    pub(crate) text: Vec<u8>,
}

impl Program {
    /// Changes whenever [`to_bytes`](Self::to_bytes) gives other bytes for the same source.
    pub const FORMAT: u8 = 1;

    /// A hash of the source of the scanner and of lowering, and of the parser's version. In the key
    /// of a stored program, it keeps one build from running what another has lowered differently.
    #[doc(hidden)]
    pub const FINGERPRINT: &str = env!("SYNTAX_FINGERPRINT");

    #[inline]
    pub(crate) fn node(&self, id: NodeId) -> Node {
        self.nodes[id as usize]
    }

    /// The first node after `id` and everything under it.
    #[inline]
    pub(crate) fn after(&self, id: NodeId) -> NodeId {
        let node = self.node(id);
        if node.kind.is_leaf() { id + 1 } else { node.b }
    }

    pub(crate) fn children(&self, id: NodeId) -> impl Iterator<Item = NodeId> + Clone + '_ {
        let (mut next, end) = (id + 1, self.after(id));
        std::iter::from_fn(move || {
            let child = next;
            (child < end).then(|| {
                next = self.after(child);
                child
            })
        })
    }

    /// The children of a node that has `N` of them.
    pub(crate) fn operands<const N: usize>(&self, id: NodeId) -> [NodeId; N] {
        let mut next = id + 1;
        std::array::from_fn(|_| {
            let child = next;
            next = self.after(child);
            child
        })
    }

    /// The body of a `Let` or a `Pattern`.
    pub(crate) fn last_child(&self, id: NodeId) -> NodeId {
        self.children(id).last().unwrap_or(id)
    }

    /// The `Name` children of a node.
    pub(crate) fn bindings(&self, id: NodeId) -> std::ops::Range<NodeId> {
        let inside = &self.nodes[id as usize + 1..self.after(id) as usize];
        id + 1..id + 1 + inside.iter().take_while(|node| node.kind == Kind::Name).count() as u32
    }

    pub(crate) fn name(&self, name: u32) -> &[u8] {
        let start = name.checked_sub(1).map_or(0, |previous| self.name_ends[previous as usize]);
        &self.names[start as usize..self.name_ends[name as usize] as usize]
    }

    /// The contents of a `String` or a `Path`.
    pub(crate) fn text_of(&self, node: Node) -> &[u8] {
        &self.text[node.a as usize..][..node.b as usize]
    }

    /// The names that lead to a value which takes evaluating, if the file is anything but sets and
    /// lists of constants, variables and functions, as a `flake.nix` must be.
    #[doc(hidden)]
    pub fn first_computed(&self) -> Option<Vec<&[u8]>> {
        use Kind::*;
        let mut pending = vec![(0, Vec::new())];
        while let Some((id, path)) = pending.pop() {
            let is_dynamic = |child| self.node(child).kind == Dynamic;
            match self.node(id).kind {
                Attrs | Rec if !self.children(id).any(is_dynamic) => {
                    for Node { a: name, b: value, .. } in self.bindings(id).map(|it| self.node(it))
                    {
                        let path = [&path[..], &[self.name(name)]].concat();
                        if value == NONE {
                            return Some(path);
                        }
                        pending.push((value, path));
                    }
                }
                _ if id == 0 => return Some(path),
                List => pending.extend(self.children(id).map(|item| (item, path.clone()))),
                Int | Float | String | Path | Var | Free | Lambda | Pattern => {}
                _ => return Some(path),
            }
        }
        None
    }

    /// The paths that the file spells out whole, as written. It may import them.
    pub fn paths(&self) -> impl Iterator<Item = &[u8]> {
        let paths = self.nodes.iter().filter(|node| node.kind == Kind::Path);
        paths.map(|&node| self.text_of(node)).filter(|path| !path.ends_with(b"/"))
    }

    /// Where in `source`, its text, the first `''` string begins that holds a CRLF. Unlike any
    /// other string it keeps the carriage return, and so its indentation too.
    #[doc(hidden)]
    pub fn first_string_with_crlf(&self, source: &[u8]) -> Option<usize> {
        let has_crlf = |text: &[u8]| memchr::memmem::find(text, b"\r\n").is_some();
        let is_indented = |node: &&Node| source[node.offset as usize..].starts_with(b"''");
        memchr::memchr(b'\r', source)?;
        let strings = self.nodes.iter().filter(|node| node.kind == Kind::String);
        Some(
            strings.filter(is_indented).find(|&&node| has_crlf(self.text_of(node)))?.offset
                as usize,
        )
    }

    /// The stored form: five lengths, then the five tables, as little-endian 32-bit words.
    pub fn to_bytes(&self) -> Vec<u8> {
        let Self { nodes, free, name_ends, names, text } = self;
        let lengths = [nodes.len(), free.len(), name_ends.len(), names.len(), text.len()];
        let mut bytes = Vec::with_capacity(nodes.len() * 24 + names.len() + text.len());
        let mut put =
            |words: &[u32]| bytes.extend(words.iter().flat_map(|word| word.to_le_bytes()));
        put(&lengths.map(|length| length as u32));
        for node in nodes {
            put(&[node.kind as u32 | u32::from(node.flags) << 8, node.offset, node.a, node.b]);
        }
        free.iter().for_each(|free| put(&[free.name, free.required_at]));
        put(name_ends);
        bytes.extend_from_slice(names);
        bytes.extend_from_slice(text);
        bytes
    }

    /// Reads the stored form, or gives `None` if its lengths or kinds are wrong.
    ///
    /// # Safety
    ///
    /// If the result is evaluated, `bytes` must be what [`to_bytes`](Self::to_bytes) gave in this
    /// [`FORMAT`](Self::FORMAT): check a hash first. The evaluator trusts a program's variables.
    #[expect(unsafe_code)]
    pub unsafe fn from_bytes(mut bytes: &[u8]) -> Option<Self> {
        fn words<const N: usize>(bytes: &[u8]) -> impl ExactSizeIterator<Item = [u32; N]> {
            let rows = bytes.as_chunks::<4>().0.as_chunks::<N>().0;
            rows.iter().map(|row| row.map(u32::from_le_bytes))
        }
        let mut take = |count: u32, size: usize| bytes.split_off(..count as usize * size);
        let [nodes, free, name_ends, names, text] = words(take(5, 4)?).next()?;
        let mut valid = true;
        let program = Self {
            nodes: (words(take(nodes, 16)?))
                .map(|[head, offset, a, b]| {
                    let kind = Kind::ALL.get(head as usize & 0xff);
                    valid &= kind.is_some();
                    Node {
                        kind: *kind.unwrap_or(&Kind::Int),
                        flags: (head >> 8) as u8,
                        offset,
                        a,
                        b,
                    }
                })
                .collect(),
            free: (words(take(free, 8)?))
                .map(|[name, required_at]| FreeName { name, required_at })
                .collect(),
            name_ends: words(take(name_ends, 4)?).map(|[end]| end).collect(),
            names: take(names, 1)?.to_vec(),
            text: take(text, 1)?.to_vec(),
        };
        (valid && bytes.is_empty()).then_some(program)
    }
}

#[cfg(test)]
#[expect(unsafe_code)]
mod tests {
    use super::*;

    #[test]
    fn kinds_are_listed_in_order() {
        assert!(Kind::ALL.iter().enumerate().all(|(index, &kind)| kind as usize == index));
        assert_eq!(Kind::ALL.last(), Some(&Kind::InterpolatePath));
    }

    /// If this fails, raise `FORMAT` along with the expected number.
    #[test]
    fn the_stored_form_belongs_to_its_format() {
        let source = br#"{ a ? 1.5, ... }@x: with a; let inherit (x) b; c.d = ./e/${b}; in assert !a;
            if rec { inherit b; ${b} = [ __curPos ]; } ? f then "${b}g" + h - x.i or 2 else y: y ++ <z>"#;
        let bytes = Program::compile(source, Default::default()).unwrap().to_bytes();
        let sum =
            bytes.iter().fold(0u32, |sum, &byte| sum.wrapping_mul(31).wrapping_add(byte.into()));
        assert_eq!((Program::FORMAT, sum), (1, 3_458_952_368));
    }

    #[test]
    fn the_stored_form_round_trips_and_a_cut_one_is_refused() {
        let source = br#"{ a ? 1.5, ... }@x: with a; let b = ./c; in "${b}d" + e - x.f or 2"#;
        let program = Program::compile(source, Default::default()).unwrap();
        let bytes = program.to_bytes();
        // SAFETY: nothing is evaluated.
        let read = |bytes| unsafe { Program::from_bytes(bytes) };
        assert_eq!(read(&bytes), Some(program));
        assert!((0..bytes.len()).all(|length| read(&bytes[..length]).is_none()));
    }
}
