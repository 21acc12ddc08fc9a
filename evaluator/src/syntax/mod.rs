//! From source text to a [`Program`].
//!
//! rnix knows the grammar, but it reads UTF-8 and splits some text into other tokens than Nix
//! does. So [`scan`] first splits the bytes as Nix would and writes a *skeleton*: the same program
//! with no comments and with `_` for every name and literal. rnix parses that, and [`lower`] walks
//! its green tree once, looking each `_` up in the scanner's tokens.

mod bindings;
mod cursor;
mod literal;
mod lower;
pub(crate) mod program;
mod scan;
mod scope;
mod strings;
mod token;

use rnix::ParseError;

use crate::stack;
pub use program::Program;
pub(crate) use scan::is_plain_name;
use token::Scanned;

/// The switches that change what parses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Dialect {
    /// Accept `|>` and `<|`.
    pub pipe_operators: bool,
    /// Refuse URLs that are not in quotes.
    pub no_url_literals: bool,
}

/// Why a text is not a Nix expression.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SyntaxError {
    pub(crate) message: String,
    pub(crate) offset: u32,
    /// Where the thing that is defined twice was defined first.
    pub(crate) earlier: Option<u32>,
}

impl SyntaxError {
    fn new(message: impl Into<String>, offset: u32) -> Self {
        Self { message: message.into(), offset, earlier: None }
    }
}

impl std::fmt::Display for SyntaxError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} at byte {}", self.message, self.offset)
    }
}

impl std::error::Error for SyntaxError {}

type Result<T> = std::result::Result<T, SyntaxError>;

const MAX_SOURCE_BYTES: usize = 1 << 30;

impl Program {
    /// Parses and lowers a source text. It needs no evaluator, so any thread may do it.
    pub fn compile(source: &[u8], dialect: Dialect) -> Result<Self> {
        if source.len() > MAX_SOURCE_BYTES {
            return Err(SyntaxError::new("a source file may not be larger than 1 GiB", 0));
        }
        let scanned = scan::scan(source, dialect)?;
        stack::ensure(stack_needed(scanned.tokens.len()), || {
            let parse = rnix::Root::parse(&scanned.skeleton);
            match parse.errors().first() {
                Some(error) => Err(translate(error, &scanned)),
                None => lower::lower(&scanned, parse.syntax().green()),
            }
        })
        .unwrap_or_else(|| Err(SyntaxError::new("there is not enough memory to parse this", 0)))
    }
}

/// rnix recurses without a limit on some constructs, but never deeper than there are tokens.
fn stack_needed(tokens: usize) -> usize {
    let frame = if cfg!(debug_assertions) { 768 } else { 256 };
    (tokens + tokens.min(lower::MAX_DEPTH) * 8 + tokens.min(512) * 16) * frame + (64 << 10)
}

fn translate(error: &ParseError, scanned: &Scanned) -> SyntaxError {
    let (at, wanted) = match error {
        ParseError::UnexpectedWanted(_, range, wanted) => (range.start().into(), &wanted[..]),
        ParseError::Unexpected(range)
        | ParseError::UnexpectedExtra(range)
        | ParseError::UnexpectedDoubleBind(range)
        | ParseError::DuplicatedArgs(range, _) => (range.start().into(), &[][..]),
        ParseError::UnexpectedEOFWanted(wanted) => (scanned.skeleton.len(), &wanted[..]),
        ParseError::RecursionLimitExceeded => {
            return SyntaxError::new("expressions are nested more than 512 deep", 0);
        }
        _ => (scanned.skeleton.len(), &[][..]),
    };
    let mut error = scanned.unexpected(scanned.token_at(at));
    if let Some(wanted) = spell(wanted) {
        error.message = format!("{}, expecting {wanted}", error.message);
    }
    error
}

fn spell(wanted: &[rnix::SyntaxKind]) -> Option<&'static str> {
    use rnix::SyntaxKind::*;
    Some(match wanted {
        [TOKEN_SEMICOLON] => "';'",
        [TOKEN_ASSIGN] => "'.' or '='",
        [TOKEN_COLON] => "':'",
        [TOKEN_THEN] => "'then'",
        [TOKEN_ELSE] => "'else'",
        [TOKEN_L_BRACE] => "'{'",
        [TOKEN_R_BRACE | TOKEN_INTERPOL_END] => "'}'",
        [TOKEN_R_PAREN] => "')'",
        [TOKEN_IDENT, ..] | [TOKEN_R_BRACE, ..] => "a name",
        [TOKEN_L_PAREN, ..] => "an expression",
        _ => return None,
    })
}
