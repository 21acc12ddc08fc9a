//! Text as editors save it.

/// The text in UTF-8, if it is UTF-16 with a byte-order mark. Anything else stays as it is.
pub(crate) fn decoded(text: Vec<u8>) -> Vec<u8> {
    let unit = match *text {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return text,
    };
    let (pairs, []) = text[2..].as_chunks() else { return text };
    let chars: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    chars.map_or(text, String::into_bytes)
}

/// Says so if the null bytes in a text are those of UTF-16.
pub(crate) fn utf16_hint(text: &[u8]) -> Option<String> {
    let looks_wide = matches!(
        text,
        [0xff, 0xfe, ..]
            | [0xfe, 0xff, ..]
            | [1..=127, 0, 1..=127, 0, ..]
            | [0, 1..=127, 0, 1..=127, ..]
    );
    looks_wide.then(|| "it seems to be in UTF-16; save it as UTF-8".into())
}

/// Says where a text that must be UTF-8 is not.
pub(crate) fn encoding_hint(text: &[u8]) -> Option<String> {
    let valid = str::from_utf8(text).err()?.valid_up_to();
    let line = 1 + text[..valid].iter().filter(|&&byte| byte == b'\n').count();
    let byte = text[valid];
    Some(format!(
        "line {line} has the byte {byte:#04x}, which is not UTF-8; save the file as UTF-8"
    ))
}
