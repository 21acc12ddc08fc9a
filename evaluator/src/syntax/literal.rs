//! What the text of a string literal means: escapes and indentation.

use memchr::{memchr, memchr2, memrchr};

/// Appends the meaning of text that stood between double quotes.
pub(super) fn unescape(mut raw: &[u8], out: &mut Vec<u8>) {
    while let Some(at) = memchr2(b'\\', b'\r', raw) {
        out.extend_from_slice(&raw[..at]);
        let (byte, length) = match raw[at..] {
            [b'\\', ref escaped, ..] => (escape(escaped)[0], 2),
            [b'\r', b'\n', ..] => (b'\n', 2),
            _ => (b'\n', 1),
        };
        out.push(byte);
        raw = &raw[at + length..];
    }
    out.extend_from_slice(raw);
}

fn escape(byte: &u8) -> &[u8] {
    match byte {
        b'n' => b"\n",
        b'r' => b"\r",
        b't' => b"\t",
        _ => std::slice::from_ref(byte),
    }
}

#[derive(Clone, Copy)]
pub(super) enum IndentedPiece<'s> {
    Text(&'s [u8]),
    /// Text that does not count as indentation.
    Escaped(&'s [u8]),
    /// The closing quotes or an interpolation.
    End,
}

/// The first piece of `rest`, which lies inside an indented string, and its length in the source.
pub(super) fn indented_piece(rest: &[u8]) -> Option<(IndentedPiece<'_>, usize)> {
    use IndentedPiece::*;
    let mut length = 0;
    loop {
        length += memchr2(b'$', b'\'', &rest[length..])?;
        match rest[length..] {
            [b'$', b'{' | b'\'', ..] | [b'\'', b'\'' | b'$', ..] | [_] => break,
            _ => length += 2,
        }
    }
    Some(match rest {
        _ if length > 0 => (Text(&rest[..length]), length),
        [b'\'', b'\'', b'$', ..] => (Escaped(b"$"), 3),
        [b'\'', b'\'', b'\'', ..] => (Escaped(b"''"), 3),
        [b'\'', b'\'', b'\\', escaped, ..] => (Escaped(escape(escaped)), 4),
        [b'\'', b'\'', ..] | [b'$', b'{', ..] => (End, 0),
        _ => (Escaped(&rest[..1]), 1),
    })
}

/// Removes the indentation that all lines of an indented string share.
pub(super) struct Dedent {
    shared: usize,
    /// How many spaces the current line has had, until it has anything else.
    leading: Option<usize>,
}

impl Dedent {
    /// Measures the pieces, among which `End` stands for an interpolation.
    pub fn measure(pieces: &[IndentedPiece]) -> Self {
        let (mut shared, mut leading) = (usize::MAX, Some(0));
        for piece in pieces {
            let IndentedPiece::Text(mut text) = *piece else {
                shared = shared.min(leading.take().unwrap_or(usize::MAX));
                continue;
            };
            loop {
                if let Some(so_far) = &mut leading {
                    let spaces = leading_spaces(text);
                    *so_far += spaces;
                    if text.get(spaces).is_some_and(|&byte| byte != b'\n') {
                        shared = shared.min(*so_far);
                        leading = None;
                    }
                }
                let Some(end) = memchr(b'\n', text) else { break };
                (text, leading) = (&text[end + 1..], Some(0));
            }
        }
        Self { shared, leading: Some(0) }
    }

    pub fn interpolation(&mut self) {
        self.leading = None;
    }

    /// Appends `text` without its indentation. The last piece also loses a last line of spaces.
    pub fn text(&mut self, mut text: &[u8], is_last: bool, out: &mut Vec<u8>) {
        if is_last
            && let Some(end) = memrchr(b'\n', text)
            && leading_spaces(&text[end + 1..]) == text.len() - end - 1
        {
            text = &text[..=end];
        }
        while !text.is_empty() {
            let line;
            (line, text) = text.split_at(memchr(b'\n', text).map_or(text.len(), |end| end + 1));
            let mut dropped = 0;
            if let Some(so_far) = self.leading {
                let spaces = leading_spaces(line);
                dropped = spaces.min(self.shared.saturating_sub(so_far));
                self.leading = (spaces == line.len()).then_some(so_far + spaces);
            }
            out.extend_from_slice(&line[dropped..]);
            if line.ends_with(b"\n") {
                self.leading = Some(0);
            }
        }
    }
}

fn leading_spaces(text: &[u8]) -> usize {
    text.iter().take_while(|&&byte| byte == b' ').count()
}
