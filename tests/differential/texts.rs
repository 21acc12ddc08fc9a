//! Makes texts for the parsers: of the language, of its strings, and of regular expressions.

use fastrand::Rng;

fn soup(random: &mut Rng, pieces: &[&str], most: usize) -> String {
    (0..random.usize(..=most)).map(|_| *random.choice(pieces).unwrap()).collect()
}

#[rustfmt::skip]
const TOKENS: &[&str] = &[
    " ", " ", "\n", "\r", "#", "/*", "*/", "a", "b", "or", "let", "in", "rec", "if", "then", "else", "with", "assert",
    "inherit", "1", "0", "1.", ".5", "e3", "(", ")", "[", "]", "{", "}", "${", "\"", "''", "\"a\"", ";", ":", ",", ".",
    "...", "@", "?", "=", "==", "!", "!=", "<", ">", "<=", "-", "->", "+", "++", "*", "/", "//", "&&", "||", "'", "_", "$",
    "\\", "a/b", "x:y", "__curPos", "é",
];

#[rustfmt::skip]
const SOURCES: &[&[&str]] = &[
    &["{", " a", ".", "b", " = ", "1", ";", " \"c\"", " = ", "2", ";", " inherit", " (", "s", ")", " a2", ";", " }"],
    &["(", "{", " a", " ?", " 1", ",", " ...", " }", "@", "c", ":", " a", ")", " {", " }"],
    &["let", " or", " = ", "2", ";", " f", " = ", "x", ":", " x", ";", " in", " [", " (", "f", " or", ")", " s", ".", "z", " or", " 3", " ]"],
    &["1", " +", " 2", " *", " -", "3", " <", " 4", " ==", " !", "true", " ||", " s", " ?", " a2", " ->", " false"],
    &["if", " true", " then", " let", " {", " body", " = ", "a", ";", " }", " else", " with", " s", ";", " assert", " b", ";", " 1"],
    &["[", " a", "-", "b", " 1", ".", "5", " a", "/", "b", " a", ":", "b", " \"", "${", "\"x\"", "}", "\"", " ]"],
    &["rec", " {", " ${", "\"a\"", "}", " = ", "{", " b", " = ", "1", ";", " }", ";", " a", ".", "c", " = ", "a", ".", "b", ";", " }"],
];

/// A correct program with a few tokens added, changed or taken out.
pub fn damaged_source(random: &mut Rng) -> String {
    let mut tokens = random.choice(SOURCES).unwrap().to_vec();
    for _ in 0..random.u8(1..3) {
        let at = random.usize(..tokens.len());
        let replacement = random.choice(TOKENS).filter(|_| random.u8(..3) > 0).copied();
        tokens.splice(at..at + random.usize(..2), replacement);
    }
    let text = tokens.concat();
    // A path to a folder that exists might be copied to the store.
    if text.contains("/.") || text.contains("./") {
        return damaged_source(random);
    }
    format!("let a = 1; b = true; a-b = 2; s = {{ a2 = 3; }}; in {text}")
}

pub fn string_literal(random: &mut Rng) -> String {
    #[rustfmt::skip]
    let pieces = [
        " ", "  ", "    ", "\n", "\n", "\n  ", "\t", "\r", "\r\n", "a", "n", "$", "{", "}", "'", "\\", "${\"x\"}", "${\"\"}",
        "''$", "'''", "''\\n", "''\\ ", "''\\", "é",
    ];
    let quotes = random.choice(["\"", "''", "''"]).unwrap();
    let literal = format!("{quotes}{}{quotes}", soup(random, &pieces, 10));
    if random.u8(..8) == 0 {
        format!("{{ inherit ({{ a = 1; }}) ${{{literal}}}; }} ? a")
    } else {
        literal
    }
}

pub fn regular_expression(random: &mut Rng) -> String {
    fn sound(random: &mut Rng, depth: u32) -> String {
        let term = |random: &mut Rng| {
            let atom = match random.u8(..if depth == 0 { 1 } else { 3 }) {
                0 | 1 => {
                    random.choice(["a", "b", "c", ".", "[ab]", "[^a]", "a", "b"]).unwrap().into()
                }
                _ if random.bool() => format!("({})", sound(random, depth - 1)),
                _ => format!("({}|{})", sound(random, depth - 1), sound(random, depth - 1)),
            };
            // Loops in loops in loops take Nix hours.
            let quantifiers = ["", "", "?", "", "*", "+", "{2}", "{0,2}", "{1,}"];
            let allowed =
                if atom.matches('(').count() > 1 { &quantifiers[..3] } else { &quantifiers };
            atom + random.choice(allowed).unwrap()
        };
        (0..random.u8(..4)).map(|_| term(random)).collect()
    }
    #[rustfmt::skip]
    let pieces = [
        "a", "b", "(", ")", "|", "*", "+", "?", "[", "]", "^", "$", "-", ".", "\\\\", "{", "}", "1", ",", "[:alpha:]", "[a-c]",
    ];
    let regex = if random.u8(..3) == 0 { soup(random, &pieces, 6) } else { sound(random, 2) };
    let texts: Vec<_> = (0..4)
        .map(|_| format!("\"{}\"", soup(random, &["a", "a", "b", "c", "-", "]"], 5)))
        .collect();
    format!(
        "map (text: [ (__match \"{regex}\" text) (__split \"{regex}\" text) ]) [ {} ]",
        texts.join(" ")
    )
}

pub fn float(random: &mut Rng) -> String {
    let float = match random.u8(..3) {
        0 => f64::from_bits(random.u64(1 << 52..0x7fe << 52)),
        1 => f64::from(random.u32(..)) / f64::from(random.u16(1..)),
        _ => f64::from(random.u16(..)) * 10f64.powi(random.i32(-12..20)),
    };
    format!("let x = __fromJSON \"{float:e}\"; in [ x (__toJSON x) (toString x) ]")
}
