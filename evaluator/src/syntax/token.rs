//! What scanning gives: tokens, and the skeleton that stands for them.

use bstr::ByteSlice;

use super::SyntaxError;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TokenKind {
    Name,
    Int,
    Float,
    Url,
    LookupPath,
    /// A literal with no interpolation is one token, without its quotes. Of one that has some,
    /// this is the opening, and the text lies between the tokens that follow.
    Quoted(Quotes),
    /// A keyword, an operator or a bracket.
    Mark,
    End,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Quotes {
    Double,
    Indented,
    Path,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Token {
    pub kind: TokenKind,
    /// Where it starts, quotes included.
    pub offset: u32,
    pub start: u32,
    pub end: u32,
}

pub(super) struct Scanned<'s> {
    pub source: &'s [u8],
    pub skeleton: String,
    pub tokens: Vec<Token>,
    /// For each byte of the skeleton, the token that it belongs to or comes before.
    pub owners: Vec<u32>,
}

impl<'s> Scanned<'s> {
    pub fn index_at(&self, skeleton_offset: usize) -> usize {
        self.owners[skeleton_offset] as usize
    }

    pub fn token_at(&self, skeleton_offset: usize) -> Token {
        self.tokens[self.index_at(skeleton_offset)]
    }

    pub fn text(&self, token: Token) -> &'s [u8] {
        &self.source[token.start as usize..token.end as usize]
    }

    pub fn unexpected(&self, token: Token) -> SyntaxError {
        let what = match token.kind {
            TokenKind::End => "end of file".into(),
            TokenKind::Quoted(Quotes::Double | Quotes::Indented) => "string".into(),
            _ => format!("'{}'", self.text(token).as_bstr()),
        };
        SyntaxError::new(format!("syntax error, unexpected {what}"), token.offset)
    }
}

impl Quotes {
    pub fn closing_length(self) -> usize {
        match self {
            Self::Double => 1,
            Self::Indented => 2,
            Self::Path => 0,
        }
    }
}
