//! The pieces of Nix code in directives.

use nix_exec_base::{Error, Result};
use nix_exec_evaluator::{Dialect, Program};
use rnix::SyntaxKind::{self, *};
use rnix::{Root, SyntaxNode};

/// rnix recurses as deep as some texts have tokens.
const MAX_TOKENS: usize = 2000;

/// Names that the generated function needs for itself, or that are no packages.
const NOT_PACKAGES: &[&str] = &["builtins", "false", "import", "null", "or", "pkgs", "true"];

/// One whole Nix expression, as it was written but for the parentheses around it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Expression {
    text: String,
    kind: SyntaxKind,
}

impl Expression {
    /// Parses one expression.
    pub fn parse(text: &[u8]) -> Result<Self> {
        Self::from_node(syntax(text)?)
    }

    /// Parses an expression that must be written as a set, `{ … }`.
    pub fn parse_set(text: &[u8]) -> Result<Self> {
        let set = Some(Self::parse(text)?).filter(|it| it.kind == NODE_ATTR_SET);
        set.ok_or_else(|| Error::new("expected a set, such as { config.allowUnfree = true; }"))
    }

    /// Parses what stands between the brackets of a list.
    pub fn parse_list(items: &[u8]) -> Result<Vec<Self>> {
        let list = syntax(&[b"[", items, b"\n]"].concat())?;
        if list.kind() != NODE_LIST {
            return Err(Error::new("expected the items of one list, without its brackets"));
        }
        list.children().map(Self::from_node).collect()
    }

    fn from_node(mut node: SyntaxNode) -> Result<Self> {
        while let Some(inner) = node.first_child().filter(|_| node.kind() == NODE_PAREN) {
            node = inner;
        }
        // A comment at the end would swallow whatever is written after the expression.
        let tokens = node.descendants_with_tokens().filter_map(|element| element.into_token());
        let mut tokens: Vec<_> = tokens.collect();
        while tokens.pop_if(|token| token.kind().is_trivia()).is_some() {}
        let text: String = tokens.iter().map(|token| token.text()).collect();
        check(text.as_bytes())?;
        Ok(Self { text, kind: node.kind() })
    }

    /// Its text.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The name of a package, if that is all it is.
    pub fn name(&self) -> Option<&str> {
        Some(self.as_str()).filter(|name| self.kind == NODE_IDENT && !NOT_PACKAGES.contains(name))
    }

    /// Every name in it, whatever it is the name of.
    pub(crate) fn mentions(&self) -> impl Iterator<Item = &str> {
        rnix::tokenize(&self.text).filter(|(kind, _)| *kind == TOKEN_IDENT).map(|(_, name)| name)
    }
}

fn syntax(text: &[u8]) -> Result<SyntaxNode> {
    let text = str::from_utf8(text).map_err(|_| Error::new("Nix code here must be UTF-8"))?;
    check(text.as_bytes())?;
    if rnix::tokenize(text).filter(|(kind, _)| !kind.is_trivia()).nth(MAX_TOKENS).is_some() {
        return Err(Error::new(format!(
            "it has more than {MAX_TOKENS} tokens; import it from a file in the build root"
        )));
    }
    let parse = Root::parse(text);
    let node = parse.syntax().first_child().filter(|_| parse.errors().is_empty());
    node.ok_or_else(|| Error::new("syntax error"))
}

/// The evaluator has the last word on what parses, and the better messages.
fn check(text: &[u8]) -> Result<()> {
    let compiled = Program::compile(text, Dialect::default());
    compiled.map(drop).map_err(|error| Error::new(error.to_string()))
}
