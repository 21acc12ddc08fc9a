//! A place in rnix's green tree. Walking it allocates nothing, unlike walking the red one.

use rnix::{NixLanguage, SyntaxKind};
use rowan::{GreenNodeData, Language, NodeOrToken};

#[derive(Clone, Copy)]
pub(super) struct Cursor<'t> {
    node: &'t GreenNodeData,
    /// Where it starts in the skeleton.
    pub start: usize,
}

impl<'t> Cursor<'t> {
    pub fn root(node: &'t GreenNodeData) -> Self {
        Self { node, start: 0 }
    }

    pub fn kind(self) -> SyntaxKind {
        NixLanguage::kind_from_raw(self.node.kind())
    }

    /// The children that are nodes.
    pub fn children(self) -> impl Iterator<Item = Self> + Clone {
        let mut next = self.start;
        self.node.children().filter_map(move |child| {
            let start = next;
            next += usize::from(child.text_len());
            child.into_node().map(|node| Self { node, start })
        })
    }

    /// The children of a node that the grammar gives at least `N`.
    pub fn parts<const N: usize>(self) -> [Self; N] {
        let mut children = self.children();
        std::array::from_fn(|_| children.next().expect("rnix reported no error"))
    }

    /// The kinds and starts of the children that are tokens, other than spaces.
    pub fn tokens(self) -> impl Iterator<Item = (SyntaxKind, usize)> {
        let mut next = self.start;
        self.node.children().filter_map(move |child| {
            let start = next;
            next += usize::from(child.text_len());
            let NodeOrToken::Token(token) = child else { return None };
            let kind = NixLanguage::kind_from_raw(token.kind());
            (!kind.is_trivia()).then_some((kind, start))
        })
    }

    pub fn without_parentheses(mut self) -> Self {
        while self.kind() == SyntaxKind::NODE_PAREN {
            [self] = self.parts();
        }
        self
    }
}
