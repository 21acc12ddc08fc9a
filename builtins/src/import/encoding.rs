//! Text as editors save it.

/// The text in UTF-8, if it is UTF-16 with a byte-order mark. Anything else stays as it is.
pub(super) fn decoded(text: Vec<u8>) -> Vec<u8> {
    let unit = match *text {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return text,
    };
    let (pairs, []) = text[2..].as_chunks() else { return text };
    let chars: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    chars.map_or(text, String::into_bytes)
}
