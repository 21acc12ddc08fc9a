//! Lowers strings and paths.

use rnix::SyntaxKind::TOKEN_INTERPOL_START;

use super::cursor::Cursor;
use super::literal::{Dedent, IndentedPiece, indented_piece, unescape};
use super::lower::{Lowerer, leaf};
use super::program::{Kind, Node};
use super::token::{Quotes, TokenKind};
use super::{Result, SyntaxError};

impl Lowerer<'_> {
    pub fn interpolated(&mut self, at: Cursor) -> Result<()> {
        let opening = self.token(at);
        let (scanned, offset) = (self.scanned, opening.offset);
        let mut expressions = Vec::new();
        // The text lies from each start to the matching end.
        let (mut starts, mut ends) = (vec![opening.end], Vec::new());
        for interpolation in at.children() {
            expressions.extend(interpolation.children());
            for (kind, start) in interpolation.tokens() {
                match kind {
                    TOKEN_INTERPOL_START => ends.push(scanned.token_at(start).start),
                    _ => starts.push(scanned.token_at(start).end),
                }
            }
        }
        ends.extend(at.tokens().last().map(|(_, start)| scanned.token_at(start).start));
        let kind = match opening.kind {
            TokenKind::Quoted(Quotes::Indented) => {
                return self.indented(offset, &starts, &expressions);
            }
            TokenKind::Quoted(Quotes::Path) => Kind::InterpolatePath,
            _ => Kind::Interpolate,
        };
        self.parent(kind, offset, 0, |this| {
            if kind == Kind::InterpolatePath {
                this.verbatim(Kind::Path, offset, scanned.text(opening))?;
            }
            for (index, (start, end)) in starts.into_iter().zip(ends).enumerate() {
                if start < end {
                    let raw = &scanned.source[start as usize..end as usize];
                    this.text_node(Kind::String, start, |out| unescape(raw, out))?;
                }
                expressions.get(index).map_or(Ok(()), |&part| this.expression(part))?;
            }
            Ok(())
        })
    }

    /// An indented string whose runs of text begin at `starts`, with `expressions` between them.
    pub fn indented(&mut self, offset: u32, starts: &[u32], expressions: &[Cursor]) -> Result<()> {
        let mut pieces = Vec::new();
        for &start in starts {
            let mut rest = &self.scanned.source[start as usize..];
            while let Some((piece, length @ 1..)) = indented_piece(rest) {
                pieces.push(piece);
                rest = &rest[length..];
            }
            pieces.push(IndentedPiece::End);
        }
        pieces.pop();
        let mut dedent = Dedent::measure(&pieces);
        let (first, mut expressions) = (self.next_id() as usize, expressions.iter());
        let is_plain = expressions.len() == 0;
        self.parent(Kind::Interpolate, offset, 0, |this| {
            for (index, piece) in pieces.iter().enumerate() {
                if let IndentedPiece::Text(text) | IndentedPiece::Escaped(text) = *piece {
                    let is_last = index + 1 == pieces.len();
                    this.text_node(Kind::String, offset, |out| dedent.text(text, is_last, out))?;
                    this.program.nodes.pop_if(|node| node.b == 0);
                } else if let Some(&expression) = expressions.next() {
                    dedent.interpolation();
                    this.expression(expression)?;
                }
            }
            Ok(())
        })?;
        match self.program.nodes[first + 1..] {
            [] if is_plain => self.program.nodes[first] = leaf(Kind::String, offset, 0, 0),
            [Node { kind: Kind::String, .. }] => drop(self.program.nodes.remove(first)),
            _ => {}
        }
        Ok(())
    }

    pub fn verbatim(&mut self, kind: Kind, offset: u32, text: &[u8]) -> Result<()> {
        self.text_node(kind, offset, |out| out.extend_from_slice(text))
    }

    pub fn text_node(
        &mut self,
        kind: Kind,
        offset: u32,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> Result<()> {
        let start = self.program.text.len();
        write(&mut self.program.text);
        let text = &self.program.text[start..];
        if memchr::memchr(0, text).is_some() {
            let message =
                "this cannot be represented as a Nix string because it contains null bytes";
            return Err(SyntaxError::new(message, offset));
        }
        self.leaf(kind, offset, start as u32, text.len() as u32);
        Ok(())
    }
}
