//! Expands the braces in a pattern as bash does: `{a,b}`, `{1..9}`, `{01..20..5}` and `{a..f}`.

use bstr::ByteSlice;

/// There are more alternatives than the caller allows, or they are nested as deeply.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct TooMany;

type Words = Vec<Vec<u8>>;

/// Returns the patterns that `pattern` stands for, if they are at most `limit`. Backslashes stay.
pub(super) fn expand(pattern: &[u8], limit: usize) -> Result<Words, TooMany> {
    expand_nested(pattern, limit, 0)
}

fn expand_nested(mut rest: &[u8], limit: usize, depth: usize) -> Result<Words, TooMany> {
    if depth > limit {
        return Err(TooMany);
    }
    let mut words = vec![Vec::new()];
    while let Some((open, close)) = first_group(rest) {
        let choices = choices_in(&rest[open + 1..close], limit, depth)?;
        let choices = choices.unwrap_or_else(|| vec![rest[open..=close].to_vec()]);
        if words.len() * choices.len() > limit {
            return Err(TooMany);
        }
        let mut longer = Vec::new();
        for word in &words {
            longer.extend(choices.iter().map(|choice| [word, &rest[..open], choice].concat()));
        }
        words = longer;
        rest = &rest[close + 1..];
    }
    words.iter_mut().for_each(|word| word.extend(rest));
    Ok(words)
}

/// Yields the offsets and the bytes that no backslash escapes.
fn unescaped(text: &[u8]) -> impl Iterator<Item = (usize, u8)> {
    let mut is_escaped = false;
    text.iter().copied().enumerate().filter(move |&(_, byte)| {
        let counts = !is_escaped;
        is_escaped = counts && byte == b'\\';
        counts
    })
}

/// Yields those of the [`unescaped`] bytes that lie outside any pair of braces.
fn outermost(text: &[u8]) -> impl Iterator<Item = (usize, u8)> {
    let mut depth = 0;
    unescaped(text).filter(move |&(_, byte)| {
        let is_outside = depth == 0 && byte != b'{';
        match byte {
            b'{' => depth += 1,
            b'}' if depth > 0 => depth -= 1,
            _ => {}
        }
        is_outside
    })
}

/// Returns the offsets of the first pair of braces that has a comma or two dots directly in it.
fn first_group(text: &[u8]) -> Option<(usize, usize)> {
    // At the start of a word, `{}` is the placeholder of find(1).
    let opens = unescaped(text)
        .filter(|&(offset, byte)| byte == b'{' && !(offset == 0 && text.starts_with(b"{}")));
    for (open, _) in opens {
        let inside = &text[open + 1..];
        let mut has_separator = false;
        for (offset, byte) in outermost(inside) {
            let begins_range =
                inside[offset..].starts_with(b"..") && inside.get(offset + 2) != Some(&b'}');
            has_separator |= byte == b',' || begins_range;
            if byte == b'}' && has_separator {
                return Some((open, open + 1 + offset));
            }
        }
    }
    None
}

/// Returns what the text between two braces stands for, or `None` if it stands for itself.
fn choices_in(inside: &[u8], limit: usize, depth: usize) -> Result<Option<Words>, TooMany> {
    if !unescaped(inside).any(|(_, byte)| byte == b',') {
        return Range::parse(inside).map(|range| range.words(limit)).transpose();
    }
    let commas = outermost(inside).filter(|&(_, byte)| byte == b',').map(|(offset, _)| offset);
    let mut choices = Vec::new();
    let mut start = 0;
    for end in commas.chain([inside.len()]) {
        choices.extend(expand_nested(&inside[start..end], limit, depth + 1)?);
        if choices.len() > limit {
            return Err(TooMany);
        }
        start = end + 1;
    }
    Ok(Some(choices))
}

struct Range {
    first: i64,
    last: i64,
    step: u64,
    /// The least number of digits. `None` stands for a range of letters.
    width: Option<usize>,
}

impl Range {
    fn parse(text: &[u8]) -> Option<Self> {
        let parts = Vec::from_iter(text.to_str().ok()?.split(".."));
        let (first, last, step) = match parts[..] {
            [first, last] => (first, last, 1),
            [first, last, step] => (first, last, step.parse::<i64>().ok()?.unsigned_abs().max(1)),
            _ => return None,
        };
        if let ([first], [last]) = (first.as_bytes(), last.as_bytes())
            && first.is_ascii_alphabetic()
            && last.is_ascii_alphabetic()
        {
            return Some(Self { first: (*first).into(), last: (*last).into(), step, width: None });
        }
        let is_padded = |number: &str| {
            let digits = number.strip_prefix('-').unwrap_or(number);
            digits.len() > 1 && digits.starts_with('0')
        };
        let width =
            if is_padded(first) || is_padded(last) { first.len().max(last.len()) } else { 0 };
        Some(Self {
            first: first.parse().ok()?,
            last: last.parse().ok()?,
            step,
            width: Some(width),
        })
    }

    fn words(&self, limit: usize) -> Result<Words, TooMany> {
        let steps = self.first.abs_diff(self.last) / self.step;
        if steps >= limit as u64 {
            return Err(TooMany);
        }
        let direction = if self.first <= self.last { 1 } else { -1 };
        let word = |index: u64| {
            let number = i128::from(self.first) + direction * i128::from(index * self.step);
            match self.width {
                Some(width) => format!("{number:0width$}").into_bytes(),
                None => vec![number as u8],
            }
        };
        Ok((0..=steps).map(word).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn braces_are_expanded_as_by_bash() {
        for (pattern, expected) in [
            ("a{b,c{d,e}}f", "abf acdf acef"),
            ("{3..1}{,x}", "3 3x 2 2x 1 1x"),
            ("{08..12..2}", "08 10 12"),
            ("{-1..01}", "-1 00 01"),
            ("{a..e..2}", "a c e"),
            (r"{a\,b,{c}}", r"a\,b {c}"),
            (r"\{a,b}{1..x}{a", r"\{a,b}{1..x}{a"),
            ("{a{b,c}}", "{ab} {ac}"),
        ] {
            assert_eq!(expand(pattern.as_bytes(), 100).unwrap().join(&b' ').as_bstr(), expected);
        }
    }

    #[test]
    fn no_pattern_takes_unlimited_memory_or_stack() {
        let nested = "{a,".repeat(300) + &"}".repeat(300);
        let widest = format!("{{{}..{}}}", i64::MIN, i64::MAX);
        for pattern in ["{1..101}", "{1..11}{1..10}", &nested, &widest] {
            assert_eq!(expand(pattern.as_bytes(), 100), Err(TooMany));
        }
    }
}
