//! Nix's base 32: its own alphabet, and the last byte first.

const ALPHABET: &[u8; 32] = b"0123456789abcdfghijklmnpqrsvwxyz";
const INVALID: u8 = 0xff;
const VALUES: [u8; 256] = {
    let mut values = [INVALID; 256];
    let mut value = 0;
    while value < ALPHABET.len() {
        values[ALPHABET[value] as usize] = value as u8;
        value += 1;
    }
    values
};

pub(crate) fn is_digit(byte: u8) -> bool {
    VALUES[usize::from(byte)] != INVALID
}

pub(crate) const fn encoded_len(bytes: usize) -> usize {
    (bytes * 8).div_ceil(5)
}

pub(crate) fn digits(bytes: &[u8]) -> impl Iterator<Item = u8> {
    (0..encoded_len(bytes.len())).rev().map(|digit| {
        let (index, shift) = (digit * 5 / 8, digit * 5 % 8);
        let pair = u16::from_le_bytes([bytes[index], bytes.get(index + 1).copied().unwrap_or(0)]);
        ALPHABET[usize::from(pair >> shift) & 31]
    })
}

pub(crate) fn encode(bytes: &[u8]) -> String {
    digits(bytes).map(char::from).collect()
}

/// `None` for a foreign digit, or for bits that do not fit.
pub(crate) fn decode(text: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = vec![0; text.len() * 5 / 8];
    for (digit, &letter) in text.iter().rev().enumerate() {
        let value = Some(VALUES[usize::from(letter)]).filter(|&value| value != INVALID)?;
        let (index, shift) = (digit * 5 / 8, digit * 5 % 8);
        let [low, high] = (u16::from(value) << shift).to_le_bytes();
        *bytes.get_mut(index)? |= low;
        if high != 0 {
            *bytes.get_mut(index + 1)? |= high;
        }
    }
    Some(bytes)
}
