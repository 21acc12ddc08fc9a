//! Splits source bytes into tokens as Nix does, and writes the skeleton that rnix parses.

use bstr::ByteSlice;
use memchr::{memchr2, memchr3, memmem};

use super::literal::{IndentedPiece, indented_piece};
use super::token::{Quotes, Scanned, Token, TokenKind};
use super::{Dialect, Result, SyntaxError};

/// Nix's parser gives up at the same depth.
const MAX_OPEN_BRACKETS: usize = 10_000;

const PATH: u8 = 1;
const NAME: u8 = 2;
const URL: u8 = 4;
const DIGIT: u8 = 8;
const SPACE: u8 = 16;

static CLASSES: [u8; 256] = {
    const fn add(mut classes: [u8; 256], class: u8, members: &[u8]) -> [u8; 256] {
        let mut index = 0;
        while index < members.len() {
            classes[members[index] as usize] |= class;
            index += 1;
        }
        classes
    }
    let letters = b"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ_-";
    let classes = add([0; 256], PATH | NAME | URL, letters);
    let classes = add(classes, PATH | NAME | URL | DIGIT, b"0123456789");
    let classes = add(classes, PATH, b".+");
    let classes = add(classes, NAME, b"'");
    add(add(classes, URL, b"%/?:@&=+$,.!~*'"), SPACE, b" \t\r\n")
};

const KEYWORDS: [&str; 10] =
    ["if", "then", "else", "assert", "with", "let", "in", "rec", "inherit", "or"];
const OPERATORS: [&str; 18] = [
    "...", "==", "!=", "<=", ">=", "&&", "||", "->", "//", "++", "<|", "|>", "+", "-", "*", "/",
    "<", ">",
];

/// Whether `name` can be written without quotes.
pub(crate) fn is_plain_name(name: &[u8]) -> bool {
    name.first().is_some_and(|&first| first.is_ascii_alphabetic() || first == b'_')
        && name.iter().all(|&byte| CLASSES[byte as usize] & NAME != 0)
        && (name == b"or" || !KEYWORDS.iter().any(|keyword| keyword.as_bytes() == name))
}

/// A bracket that waits to be closed.
struct Open {
    closer: u8,
    offset: usize,
    /// The literal that goes on after it, and where that began.
    inside: Option<(Quotes, usize)>,
}

struct Scanner<'s> {
    out: Scanned<'s>,
    dialect: Dialect,
    at: usize,
    open: Vec<Open>,
    /// The end of the latest run of path characters, which `a.b.c` would otherwise measure thrice.
    run_end: usize,
}

pub(super) fn scan(source: &[u8], dialect: Dialect) -> Result<Scanned<'_>> {
    let guess = source.len() / 4 + 16;
    let out = Scanned {
        source,
        skeleton: String::with_capacity(guess),
        tokens: Vec::with_capacity(guess),
        owners: Vec::with_capacity(guess),
    };
    // Editors put a byte-order mark first, which Nix refuses.
    let at = if source.starts_with(b"\xef\xbb\xbf") { 3 } else { 0 };
    let mut scanner = Scanner { out, dialect, at, open: Vec::new(), run_end: 0 };
    scanner.run()?;
    Ok(scanner.out)
}

impl<'s> Scanner<'s> {
    fn run(&mut self) -> Result<()> {
        if self.rest().starts_with(b"\xff\xfe") || self.rest().starts_with(b"\xfe\xff") {
            return Err(SyntaxError::new("the file is in UTF-16; save it as UTF-8", 0));
        }
        loop {
            self.at = self.skip(self.at, SPACE);
            let rest = self.rest();
            match *rest {
                [] => break,
                [b'#', ..] => self.at += memchr2(b'\n', b'\r', rest).unwrap_or(rest.len()),
                [b'/', b'*', ..] => match memmem::find(&rest[2..], b"*/") {
                    Some(length) => self.at += length + 4,
                    None => return Err(self.unterminated("comment", self.at)),
                },
                _ => {
                    if self.out.tokens.len() % 128 < 2 {
                        self.break_chain();
                    }
                    self.token()?;
                }
            }
        }
        if let Some(open) = self.open.last() {
            let closer = open.closer as char;
            let message = format!("syntax error, unexpected end of file, expecting '{closer}'");
            return Err(SyntaxError::new(message, open.offset as u32));
        }
        self.emit(TokenKind::End, 0, "");
        self.out.owners.push(self.out.tokens.len() as u32 - 1);
        Ok(())
    }

    fn token(&mut self) -> Result<()> {
        let first = self.byte(self.at);
        match first {
            b';' => self.mark(";"),
            b',' => self.mark(","),
            b':' => self.mark(":"),
            b'?' => self.mark("?"),
            b'@' => self.mark("@"),
            b'(' => self.open("(", b')', None)?,
            b'[' => self.open("[", b']', None)?,
            b'{' => {
                // rnix takes the old `let { }` in fewer places than Nix, but `rec { }` in the same.
                if self.previous() == b"let"
                    && let Some(start) = self.out.skeleton.rfind("let")
                {
                    self.out.skeleton.replace_range(start..start + 3, "rec");
                }
                self.open("{", b'}', None)?;
            }
            b'$' if self.byte(self.at + 1) == b'{' => self.open("${", b'}', None)?,
            b')' => self.close(")")?,
            b']' => self.close("]")?,
            b'}' => self.close("}")?,
            b'"' => self.literal(Quotes::Double, self.at + 1)?,
            b'\'' if self.byte(self.at + 1) == b'\'' => {
                let spaces = self.rest()[2..].iter().take_while(|&&byte| byte == b' ').count();
                let first_line_is_empty = self.byte(self.at + 2 + spaces) == b'\n';
                let skipped = if first_line_is_empty { spaces + 1 } else { 0 };
                self.literal(Quotes::Indented, self.at + 2 + skipped)?;
            }
            b'~' if self.path_goes_on(self.at + 1) => self.path(self.at + 1)?,
            _ if first == b'/' || self.is(self.at, PATH) => self.word()?,
            _ => self.operator()?,
        }
        Ok(())
    }

    /// Whatever starts with a path character. The longest reading wins.
    fn word(&mut self) -> Result<()> {
        if self.run_end <= self.at {
            self.run_end = self.skip(self.at, PATH);
        }
        let (first, rest, run_end) = (self.byte(self.at), self.rest(), self.run_end);
        if self.path_goes_on(run_end) {
            return self.path(run_end);
        }
        if self.byte(run_end) == b':'
            && self.is(run_end + 1, URL)
            && first.is_ascii_alphabetic()
            && !rest[..run_end - self.at].contains(&b'_')
        {
            if self.dialect.no_url_literals {
                return Err(SyntaxError::new("URL literals are disabled", self.at as u32));
            }
            self.atom(TokenKind::Url, self.skip(run_end, URL));
        } else if first.is_ascii_alphabetic() || first == b'_' {
            let end = self.skip(self.at, NAME);
            let name = &rest[..end - self.at];
            match KEYWORDS.iter().find(|keyword| keyword.as_bytes() == name) {
                Some(keyword) => self.spaced(keyword),
                None => self.atom(TokenKind::Name, end),
            }
        } else if let Some(end) = self.float_end() {
            self.atom(TokenKind::Float, end);
        } else if first.is_ascii_digit() {
            self.atom(TokenKind::Int, self.skip(self.at, DIGIT));
        } else {
            self.operator()?;
        }
        Ok(())
    }

    fn float_end(&self) -> Option<usize> {
        let dot = self.skip(self.at, DIGIT);
        let end = self.skip(dot + 1, DIGIT);
        let needs_fraction = match self.rest()[..dot - self.at] {
            [] | [b'0'] => true,
            [b'0', ..] => return None,
            _ => false,
        };
        if self.byte(dot) != b'.' || (needs_fraction && end == dot + 1) {
            return None;
        }
        let digits = end + 1 + usize::from(matches!(self.byte(end + 1), b'+' | b'-'));
        let has_exponent = matches!(self.byte(end), b'e' | b'E') && self.is(digits, DIGIT);
        Some(if has_exponent { self.skip(digits, DIGIT) } else { end })
    }

    fn operator(&mut self) -> Result<()> {
        let rest = self.rest();
        match *rest {
            [b'.', ..] if !rest.starts_with(b"...") => {
                if self.previous() == b"." {
                    self.space();
                }
                self.mark(".");
            }
            [b'=', ..] if !rest.starts_with(b"==") => {
                if self.out.skeleton.ends_with(['=', '!']) {
                    self.space();
                }
                self.mark("=");
            }
            [b'!', ..] if !rest.starts_with(b"!=") => {
                // After arithmetic, where Nix takes a `!`, rnix takes only a `-`.
                if matches!(self.previous(), b"+" | b"-" | b"*" | b"/" | b"++") {
                    self.emit(TokenKind::Mark, 1, "-");
                    self.space();
                } else {
                    self.mark("!");
                }
            }
            [b'<', ..] if let Some(end) = self.lookup_path_end() => {
                self.atom(TokenKind::LookupPath, end);
            }
            _ => match OPERATORS.iter().find(|operator| rest.starts_with(operator.as_bytes())) {
                Some(&("<|" | "|>")) if !self.dialect.pipe_operators => {
                    let message = "experimental Nix feature 'pipe-operators' is disabled; add \
                        '--extra-experimental-features pipe-operators' to enable it";
                    return Err(SyntaxError::new(message, self.at as u32));
                }
                Some(operator) => self.spaced(operator),
                None => return Err(self.unexpected_byte()),
            },
        }
        Ok(())
    }

    fn lookup_path_end(&self) -> Option<usize> {
        let mut end = self.at;
        while (end == self.at || self.byte(end) == b'/') && self.is(end + 1, PATH) {
            end = self.skip(end + 1, PATH);
        }
        (self.byte(end) == b'>').then_some(end + 1)
    }

    fn path_goes_on(&self, slash: usize) -> bool {
        self.byte(slash) == b'/' && (self.is(slash + 1, PATH) || self.interpolates(slash + 1))
    }

    fn interpolates(&self, at: usize) -> bool {
        self.byte(at) == b'$' && self.byte(at + 1) == b'{'
    }

    /// A path whose first slash is at `end`.
    fn path(&mut self, mut end: usize) -> Result<()> {
        while self.byte(end) == b'/' && self.is(end + 1, PATH) {
            end = self.skip(end + 1, PATH);
        }
        end += usize::from(self.byte(end) == b'/');
        let (text_end, interpolates) = self.text_end(Quotes::Path, end, self.at)?;
        if !interpolates && text_end != end {
            return Err(SyntaxError::new("syntax error, a path may not hold '//'", self.at as u32));
        }
        self.opening(Quotes::Path, self.at..end, interpolates.then_some(text_end))
    }

    /// A string whose text starts at `start`.
    fn literal(&mut self, quotes: Quotes, start: usize) -> Result<()> {
        match self.text_end(quotes, start, self.at)? {
            (end, true) => self.opening(quotes, start..start, Some(end)),
            (end, false) => self.opening(quotes, start..end, None),
        }
    }

    fn opening(
        &mut self,
        quotes: Quotes,
        text: std::ops::Range<usize>,
        interpolation: Option<usize>,
    ) -> Result<()> {
        let (began, kind) = (self.at, TokenKind::Quoted(quotes));
        match interpolation {
            Some(_) => self.emit(kind, text.end - began, "\""),
            None => self.atom(kind, text.end),
        }
        if let Some(token) = self.out.tokens.last_mut() {
            token.start = text.start as u32;
        }
        let Some(at) = interpolation else {
            self.at += quotes.closing_length();
            return Ok(());
        };
        self.at = at;
        self.open("${", b'}', Some((quotes, began)))
    }

    /// Where the text that starts at `at` ends, and whether an interpolation ends it.
    fn text_end(&self, quotes: Quotes, mut at: usize, began: usize) -> Result<(usize, bool)> {
        let source = self.out.source;
        match quotes {
            Quotes::Double => loop {
                let found = source.get(at..).and_then(|rest| memchr3(b'"', b'\\', b'$', rest));
                at += found.ok_or_else(|| self.unterminated("string", began))?;
                match (source[at], self.byte(at + 1)) {
                    (b'"', _) => return Ok((at, false)),
                    (b'$', b'{') => return Ok((at, true)),
                    (b'\\', _) | (b'$', b'$') => at += 2,
                    _ => at += 1,
                }
            },
            Quotes::Indented => loop {
                match indented_piece(&source[at..]) {
                    None => return Err(self.unterminated("string", began)),
                    Some((IndentedPiece::End, _)) => return Ok((at, self.interpolates(at))),
                    Some((_, length)) => at += length,
                }
            },
            Quotes::Path => {
                while self.byte(at) == b'/' || self.is(at, PATH) {
                    at += 1;
                }
                if source[at - 1] == b'/' && !self.interpolates(at) {
                    return Err(SyntaxError::new("path has a trailing slash", began as u32));
                }
                Ok((at, self.interpolates(at)))
            }
        }
    }

    fn open(&mut self, text: &str, closer: u8, inside: Option<(Quotes, usize)>) -> Result<()> {
        if self.open.len() == MAX_OPEN_BRACKETS {
            let message = format!("brackets are nested more than {MAX_OPEN_BRACKETS} deep");
            return Err(SyntaxError::new(message, self.at as u32));
        }
        self.open.push(Open { closer, offset: self.at, inside });
        self.mark(text);
        Ok(())
    }

    fn close(&mut self, text: &str) -> Result<()> {
        let Some(open) = self.open.pop_if(|open| text.as_bytes() == [open.closer]) else {
            let mut error = self.unexpected_byte();
            if let Some(open) = self.open.last() {
                error.message += &format!(", expecting '{}'", open.closer as char);
            }
            return Err(error);
        };
        self.mark(text);
        if let Some((quotes, began)) = open.inside {
            let interpolates;
            (self.at, interpolates) = self.text_end(quotes, self.at, began)?;
            if interpolates {
                return self.open("${", b'}', open.inside);
            }
            self.emit(TokenKind::Mark, quotes.closing_length(), "\"");
        }
        Ok(())
    }

    fn atom(&mut self, kind: TokenKind, end: usize) {
        if self.out.skeleton.ends_with('_') {
            self.space();
        }
        self.emit(kind, end - self.at, "_");
    }

    fn mark(&mut self, text: &str) {
        self.emit(TokenKind::Mark, text.len(), text);
    }

    /// A mark that must not run into its neighbours.
    fn spaced(&mut self, text: &str) {
        if !self.out.skeleton.ends_with([' ', ';', '(', '{']) {
            self.space();
        }
        self.mark(text);
        self.space();
    }

    /// On a long chain such as `a.b.c…` or `f a b…`, rnix measures the rest at each step, and rowan
    /// hashes all that came before. A comment now and then stops both.
    fn break_chain(&mut self) {
        self.out.skeleton.push_str(" /**/ ");
        self.out.owners.resize(self.out.skeleton.len(), self.out.tokens.len() as u32);
    }

    /// The last token, if it is a keyword, an operator or a bracket.
    fn previous(&self) -> &'s [u8] {
        let mark = self.out.tokens.last().filter(|token| token.kind == TokenKind::Mark);
        mark.map_or(b"", |&token| self.out.text(token))
    }

    fn space(&mut self) {
        self.out.skeleton.push(' ');
        self.out.owners.push(self.out.tokens.len() as u32);
    }

    /// Makes the next `length` bytes a token, which the skeleton spells `text`.
    #[inline]
    fn emit(&mut self, kind: TokenKind, length: usize, text: &str) {
        self.out.skeleton.push_str(text);
        self.out.owners.resize(self.out.skeleton.len(), self.out.tokens.len() as u32);
        let start = self.at as u32;
        self.at += length;
        self.out.tokens.push(Token { kind, offset: start, start, end: self.at as u32 });
    }

    fn rest(&self) -> &'s [u8] {
        &self.out.source[self.at..]
    }

    fn byte(&self, at: usize) -> u8 {
        self.out.source.get(at).copied().unwrap_or(0)
    }

    fn is(&self, at: usize, class: u8) -> bool {
        CLASSES[self.byte(at) as usize] & class != 0
    }

    fn skip(&self, mut at: usize, class: u8) -> usize {
        while self.is(at, class) {
            at += 1;
        }
        at
    }

    fn unterminated(&self, what: &str, began: usize) -> SyntaxError {
        let message = format!("syntax error, unexpected end of file in this {what}");
        SyntaxError::new(message, began as u32)
    }

    fn unexpected_byte(&self) -> SyntaxError {
        let (_, length) = bstr::decode_utf8(self.rest());
        let message = match &self.rest()[..length] {
            [0] => "syntax error, unexpected null byte; if the file is in UTF-16, save it as UTF-8"
                .into(),
            [byte @ b' '..=b'~'] => format!("syntax error, unexpected '{}'", *byte as char),
            bytes => format!("syntax error, unexpected {:?}", bytes.as_bstr()),
        };
        SyntaxError::new(message, self.at as u32)
    }
}
