//! From the text of an extended regular expression to a program for the matcher.

/// Nix has the same limit.
const MAX_INSTRUCTIONS: usize = 100_000;
pub(super) const TOO_LARGE: &str = "its repetitions are too many";
const MAX_NESTING: usize = 1000;

type Result<T> = std::result::Result<T, &'static str>;

#[derive(Clone, Copy, Default)]
pub(super) struct ByteSet([u64; 4]);

impl ByteSet {
    fn of(test: impl Fn(u8) -> bool) -> Self {
        let mut set = Self::default();
        (0..=255).filter(|&byte| test(byte)).for_each(|byte| set.insert(byte));
        set
    }

    fn insert(&mut self, byte: u8) {
        self.0[usize::from(byte / 64)] |= 1 << (byte % 64);
    }

    fn add(&mut self, other: Self) {
        self.0.iter_mut().zip(other.0).for_each(|(word, more)| *word |= more);
    }

    fn lacks_only(&self) -> Option<u8> {
        let mut lacking = (0..=255).filter(|&byte| !self.contains(byte));
        lacking.next().filter(|_| lacking.next().is_none())
    }

    #[inline(always)]
    pub fn contains(&self, byte: u8) -> bool {
        self.0[usize::from(byte / 64)] >> (byte % 64) & 1 != 0
    }
}

/// Jumps are relative, so that a piece of a program can be copied.
#[derive(Clone, Copy)]
pub(super) enum Instruction {
    Byte(ByteSet),
    /// As many of these bytes as there are, then fewer. With them is the one byte that is not among
    /// them, if there is just one.
    Bytes(ByteSet, Option<u8>),
    Start,
    End,
    Open(usize),
    Close(usize),
    /// Both go on and jump; the longer match wins.
    Either(isize),
    /// Go on, and jump only if that leads to no match.
    Repeat(isize),
    Jump(isize),
}

pub(super) struct Regex {
    pub program: Vec<Instruction>,
    pub groups: usize,
    /// What every match begins with, if that is plain to see.
    first: Option<ByteSet>,
}

impl Regex {
    pub fn parse(pattern: &[u8]) -> Result<Self> {
        let mut parser = Parser { rest: pattern, program: Vec::new(), groups: 0 };
        parser.alternatives(0)?;
        if !parser.rest.is_empty() {
            return Err("a ')' has no '('");
        }
        let first = match parser.program.iter().find(|it| !matches!(it, Instruction::Open(_))) {
            Some(&Instruction::Byte(set)) => Some(set),
            _ => None,
        };
        Ok(Self { program: parser.program, groups: parser.groups, first })
    }

    #[inline]
    pub fn may_start(&self, byte: Option<&u8>) -> bool {
        self.first.is_none_or(|first| byte.is_some_and(|&byte| first.contains(byte)))
    }
}

struct Parser<'p> {
    rest: &'p [u8],
    program: Vec<Instruction>,
    groups: usize,
}

/// A member of a bracket expression.
enum Member {
    Byte(u8),
    Class(ByteSet),
}

impl Parser<'_> {
    fn next(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    fn eat(&mut self, text: &[u8]) -> bool {
        self.rest.strip_prefix(text).map(|rest| self.rest = rest).is_some()
    }

    fn alternatives(&mut self, depth: usize) -> Result<()> {
        let (mut start, mut exits) = (self.program.len(), Vec::new());
        loop {
            while !matches!(self.rest.first(), None | Some(b'|' | b')')) {
                self.term(depth)?;
            }
            if !self.eat(b"|") {
                break;
            }
            self.program
                .insert(start, Instruction::Either((self.program.len() + 2 - start) as isize));
            exits.push(self.program.len());
            self.program.push(Instruction::Jump(0));
            start = self.program.len();
        }
        for exit in exits {
            self.program[exit] = Instruction::Jump((self.program.len() - exit) as isize);
        }
        Ok(())
    }

    fn term(&mut self, depth: usize) -> Result<()> {
        let start = self.program.len();
        let only = |wanted| Instruction::Byte(ByteSet::of(|byte| byte == wanted));
        let instruction = match self.next().unwrap_or_default() {
            anchor @ (b'^' | b'$') => {
                self.program.push(if anchor == b'^' { Instruction::Start } else { Instruction::End });
                return Ok(());
            }
            b'*' | b'+' | b'?' | b'{' => return Err("there is nothing to repeat"),
            b'.' => Instruction::Byte(ByteSet::of(|byte| byte != 0)),
            b'[' => Instruction::Byte(self.bracket()?),
            b'\\' => only(self.next().filter(|byte| br".[\()*+?{|^$".contains(byte)).ok_or(
                r"a backslash may stand only before one of . [ \ ( ) * + ? { | ^ $; classes are written like [[:digit:]]",
            )?),
            b'(' if depth == MAX_NESTING => return Err("groups are nested more than 1000 deep"),
            b'(' => {
                let group = self.groups;
                self.groups += 1;
                self.program.push(Instruction::Open(group));
                self.alternatives(depth + 1)?;
                self.eat(b")").then_some(Instruction::Close(group)).ok_or("a '(' has no ')'")?
            }
            byte => only(byte),
        };
        self.program.push(instruction);
        while let Some((least, most)) = self.quantifier()? {
            self.repeat(start, least, most)?;
        }
        Ok(())
    }

    fn quantifier(&mut self) -> Result<Option<(usize, Option<usize>)>> {
        let simple = [(b"*", (0, None)), (b"+", (1, None)), (b"?", (0, Some(1)))];
        if !self.eat(b"{") {
            return Ok(simple
                .into_iter()
                .find(|(sign, _)| self.eat(*sign))
                .map(|(_, bounds)| bounds));
        }
        let malformed = "a count is written {3}, {3,} or {3,5}";
        let least = self.number().ok_or(malformed)?;
        let most = if self.eat(b",") { self.number() } else { Some(least) };
        let is_valid = self.eat(b"}") && most.is_none_or(|most| least <= most);
        is_valid.then_some(Some((least, most))).ok_or(malformed)
    }

    fn number(&mut self) -> Option<usize> {
        let length = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let digits = self.rest.split_off(..length).filter(|digits| !digits.is_empty())?;
        Some(digits.iter().fold(0, |number, digit| {
            (number * 10 + usize::from(digit - b'0')).min(MAX_INSTRUCTIONS)
        }))
    }

    /// Repeats the instructions from `start` on.
    fn repeat(&mut self, start: usize, least: usize, most: Option<usize>) -> Result<()> {
        let piece = self.program.split_off(start);
        if start + (piece.len() + 1) * most.unwrap_or(least + 1) >= MAX_INSTRUCTIONS {
            return Err(TOO_LARGE);
        }
        (0..least).for_each(|_| self.program.extend(&piece));
        let length = piece.len() as isize + 1;
        match (most, &piece[..]) {
            (None, &[Instruction::Byte(set)]) => {
                self.program.push(Instruction::Bytes(set, set.lacks_only()))
            }
            (None, _) => {
                self.program.push(Instruction::Repeat(length + 1));
                self.program.extend(piece);
                self.program.push(Instruction::Jump(-length));
            }
            (Some(most), _) => {
                for left in (1..=most - least).rev() {
                    self.program.push(Instruction::Repeat(left as isize * length));
                    self.program.extend(&piece);
                }
            }
        }
        Ok(())
    }

    fn bracket(&mut self) -> Result<ByteSet> {
        let (is_negated, mut set) = (self.eat(b"^"), ByteSet::default());
        let mut is_first = true;
        while is_first || !self.eat(b"]") {
            if !std::mem::take(&mut is_first)
                && self.rest.starts_with(b"-")
                && !self.rest.starts_with(b"-]")
            {
                return Err("a '-' in brackets must be first, last or in a range");
            }
            match self.member()? {
                Member::Byte(low) if !self.rest.starts_with(b"-]") && self.eat(b"-") => {
                    // C++ compares them as signed.
                    let range = match self.member()? {
                        Member::Byte(high) if low as i8 <= high as i8 => low as i8..=high as i8,
                        _ => {
                            return Err(
                                "a range in brackets must go from a lower byte to a higher one",
                            );
                        }
                    };
                    range.for_each(|byte| set.insert(byte as u8));
                }
                Member::Byte(byte) => set.insert(byte),
                Member::Class(class) => set.add(class),
            }
        }
        Ok(ByteSet::of(|byte| set.contains(byte) != is_negated))
    }

    fn member(&mut self) -> Result<Member> {
        let unclosed = "a '[' has no ']'";
        let [b'[', kind @ (b':' | b'.' | b'='), ref rest @ ..] = *self.rest else {
            return self.next().map(Member::Byte).ok_or(unclosed);
        };
        let (name, rest) =
            rest.split_at(rest.iter().position(|&byte| byte == kind).ok_or(unclosed)?);
        self.rest = rest[1..].strip_prefix(b"]").ok_or(unclosed)?;
        match (kind, name) {
            (b':', _) => class(&name.to_ascii_lowercase()).map(Member::Class),
            (b'.', &[letter]) if letter.is_ascii_alphabetic() => Ok(Member::Byte(letter)),
            (b'=', [letter]) if letter.is_ascii_alphabetic() => {
                Ok(Member::Class(ByteSet::of(|byte| byte.eq_ignore_ascii_case(letter))))
            }
            _ => Err("a collating element must be one letter"),
        }
    }
}

fn class(name: &[u8]) -> Result<ByteSet> {
    let test: fn(&u8) -> bool = match name {
        b"alnum" => u8::is_ascii_alphanumeric,
        b"alpha" => u8::is_ascii_alphabetic,
        b"blank" => |byte| b" \t".contains(byte),
        b"cntrl" => u8::is_ascii_control,
        b"digit" | b"d" => u8::is_ascii_digit,
        b"graph" => u8::is_ascii_graphic,
        b"lower" => u8::is_ascii_lowercase,
        b"print" => |byte| matches!(byte, b' '..=b'~'),
        b"punct" => u8::is_ascii_punctuation,
        b"space" | b"s" => |byte| matches!(byte, b' ' | b'\t'..=b'\r'),
        b"upper" => u8::is_ascii_uppercase,
        b"w" => |byte| byte.is_ascii_alphanumeric() || *byte == b'_',
        b"xdigit" => u8::is_ascii_hexdigit,
        _ => return Err("there is no such class"),
    };
    Ok(ByteSet::of(|byte| test(&byte)))
}
