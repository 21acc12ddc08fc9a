//! Matches one name against the wildcards `*`, `?` and `[…]`, as bash does in a UTF-8 locale.
//!
//! git's matcher would not do: it compares bytes, and takes an unclosed `[` for a pattern that
//! matches nothing.

use bstr::ByteSlice;

/// A character of a name. A byte that is not part of valid UTF-8 gets a number beyond Unicode's.
type Character = u32;

const INVALID_BYTES: Character = 0x11_0000;

/// The pattern for one component of a path.
pub(super) struct Wildcards<'a> {
    text: &'a [u8],
    tokens: Vec<Token>,
}

enum Token {
    Literal(Character),
    AnyCharacter,
    AnyText,
    Set { is_negated: bool, members: Vec<Member> },
}

enum Member {
    Range(Character, Character),
    Class(fn(char) -> bool),
}

impl<'a> Wildcards<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        let characters = decode(text);
        let mut rest = &characters[..];
        let mut tokens = Vec::new();
        while let Some(&first) = rest.first() {
            let token;
            (token, rest) = match char::from_u32(first) {
                Some('*') => (Token::AnyText, &rest[1..]),
                Some('?') => (Token::AnyCharacter, &rest[1..]),
                Some('[') if let Some(set) = parse_set(&rest[1..]) => set,
                _ => {
                    let (character, after) = take_literal(rest);
                    (Token::Literal(character), after)
                }
            };
            tokens.push(token);
        }
        Self { text, tokens }
    }

    /// A name always matches itself, so that a directory called `[old]` needs no escaping. One that
    /// begins with a dot is matched only by a pattern that does.
    pub fn matches(&self, name: &[u8]) -> bool {
        let begins_with_dot = matches!(self.tokens.first(), Some(&Token::Literal(0x2e)));
        self.text == name
            || (begins_with_dot || !name.starts_with(b".")) && self.accepts(&decode(name))
    }

    fn accepts(&self, name: &[Character]) -> bool {
        let mut token = 0;
        let mut offset = 0;
        // After a mismatch, the latest `*` takes one more character.
        let mut latest_star = None;
        while offset < name.len() {
            match self.tokens.get(token) {
                Some(Token::AnyText) => {
                    token += 1;
                    latest_star = Some((token, offset));
                }
                Some(single) if single.accepts(name[offset]) => {
                    token += 1;
                    offset += 1;
                }
                _ => {
                    let Some((after_star, taken)) = latest_star else { return false };
                    token = after_star;
                    offset = taken + 1;
                    latest_star = Some((token, offset));
                }
            }
        }
        self.tokens[token..].iter().all(|token| matches!(token, Token::AnyText))
    }
}

impl Token {
    fn accepts(&self, character: Character) -> bool {
        match self {
            Self::Literal(literal) => *literal == character,
            Self::AnyCharacter | Self::AnyText => true,
            Self::Set { is_negated, members } => {
                let is_member = members.iter().any(|member| match *member {
                    Member::Range(first, last) => (first..=last).contains(&character),
                    Member::Class(has) => char::from_u32(character).is_some_and(has),
                });
                is_member != *is_negated
            }
        }
    }
}

fn decode(text: &[u8]) -> Vec<Character> {
    let mut characters = Vec::with_capacity(text.len());
    for chunk in ByteSlice::utf8_chunks(text) {
        characters.extend(chunk.valid().chars().map(Character::from));
        characters
            .extend(chunk.invalid().iter().map(|&byte| INVALID_BYTES + Character::from(byte)));
    }
    characters
}

fn is_at(text: &[Character], index: usize, expected: char) -> bool {
    text.get(index) == Some(&expected.into())
}

/// Takes one character, which a backslash may escape, from a text that is not empty.
fn take_literal(text: &[Character]) -> (Character, &[Character]) {
    let index = usize::from(is_at(text, 0, '\\') && text.len() > 1);
    (text[index], &text[index + 1..])
}

/// Parses what follows a `[`, and returns the rest too. Without a closing `]` there is no set.
fn parse_set(text: &[Character]) -> Option<(Token, &[Character])> {
    let is_negated = is_at(text, 0, '!') || is_at(text, 0, '^');
    let mut rest = &text[usize::from(is_negated)..];
    let mut members = Vec::new();
    while !rest.is_empty() {
        if is_at(rest, 0, ']') && !members.is_empty() {
            return Some((Token::Set { is_negated, members }, &rest[1..]));
        }
        if let Some((class, after)) = parse_class(rest) {
            members.push(Member::Class(class));
            rest = after;
            continue;
        }
        let first;
        (first, rest) = take_literal(rest);
        let mut last = first;
        if is_at(rest, 0, '-') && rest.len() > 1 && !is_at(rest, 1, ']') {
            (last, rest) = take_literal(&rest[1..]);
        }
        members.push(Member::Range(first, last));
    }
    None
}

type Class = fn(char) -> bool;

/// Parses a class like `[:digit:]`, and returns the rest too. An unknown class has no members.
fn parse_class(text: &[Character]) -> Option<(Class, &[Character])> {
    if !is_at(text, 0, '[') || !is_at(text, 1, ':') {
        return None;
    }
    let end =
        (2..text.len()).find(|&index| is_at(text, index, ':') && is_at(text, index + 1, ']'))?;
    let name = String::from_iter(text[2..end].iter().copied().filter_map(char::from_u32));
    let class: Class = match &name[..] {
        "alnum" => char::is_alphanumeric,
        "alpha" => char::is_alphabetic,
        "ascii" => |character| character.is_ascii(),
        "blank" => |character| matches!(character, ' ' | '\t'),
        "cntrl" => char::is_control,
        "digit" => |character| character.is_ascii_digit(),
        "graph" => |character| !character.is_control() && !character.is_whitespace(),
        "lower" => char::is_lowercase,
        "print" => |character| !character.is_control(),
        "punct" => |character| {
            !character.is_control() && !character.is_whitespace() && !character.is_alphanumeric()
        },
        "space" => char::is_whitespace,
        "upper" => char::is_uppercase,
        "word" => |character| character.is_alphanumeric() || character == '_',
        "xdigit" => |character| character.is_ascii_hexdigit(),
        _ => |_| false,
    };
    Some((class, &text[end + 2..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_matched_by_characters() {
        for (pattern, name, expected) in [
            ("caf?", "café", true),
            ("[[:upper:]]*", "École", true),
            ("*a*b", "aab.ab", true),
            ("*a*b", "aab.a", false),
            ("[]a-c]", "]", true),
            ("[!a-c]", "b", false),
            ("[a*", "[ab", true),
            (r"\*", "a", false),
            ("*", ".hidden", false),
            (r"\.*", ".hidden", true),
            ("[old]", "[old]", true),
        ] {
            let matches = Wildcards::new(pattern.as_bytes()).matches(name.as_bytes());
            assert_eq!(matches, expected, "{pattern} and {name}");
        }
        assert!(Wildcards::new(b"??").matches(b"\xff\xc3"));
    }
}
