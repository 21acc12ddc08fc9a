//! Hashes and their spellings.

use std::fmt::{self, Display};
use std::io;
use std::str::FromStr;

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use sha2::Digest;

use crate::format::nix32;
use nix_exec_base::bail;
use nix_exec_base::{Error, Result};

/// Writes padding; reads, as Nix does, without minding it or stray bits.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_allow_trailing_bits(true)
        .with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// A hash function.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum HashAlgo {
    /// MD5.
    Md5,
    /// SHA-1.
    Sha1,
    /// SHA-256.
    Sha256,
    /// SHA-512.
    Sha512,
}

impl HashAlgo {
    /// The name Nix knows it by.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Md5 => "md5",
            Self::Sha1 => "sha1",
            Self::Sha256 => "sha256",
            Self::Sha512 => "sha512",
        }
    }

    /// The size of a digest in bytes.
    pub const fn size(self) -> usize {
        match self {
            Self::Md5 => 16,
            Self::Sha1 => 20,
            Self::Sha256 => 32,
            Self::Sha512 => 64,
        }
    }

    /// Hashes `data`.
    pub fn hash(self, data: impl AsRef<[u8]>) -> Hash {
        let mut hasher = Hasher::new(self);
        hasher.update(data.as_ref());
        hasher.finish()
    }
}

impl FromStr for HashAlgo {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        Ok(match name {
            "md5" => Self::Md5,
            "sha1" => Self::Sha1,
            "sha256" => Self::Sha256,
            "sha512" => Self::Sha512,
            _ => bail!(
                "unknown hash algorithm '{name}', expect 'md5', 'sha1', 'sha256', or 'sha512'"
            ),
        })
    }
}

impl Display for HashAlgo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A digest and the function that made it. It displays as `sha256:NIX32`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hash {
    algo: HashAlgo,
    bytes: [u8; 64],
}

impl Hash {
    /// The all-zero hash, which an empty `outputHash` stands for.
    pub const fn zero(algo: HashAlgo) -> Self {
        Self { algo, bytes: [0; 64] }
    }

    /// The SHA-256 hash of `data`.
    pub fn sha256(data: impl AsRef<[u8]>) -> Self {
        HashAlgo::Sha256.hash(data)
    }

    /// `None` if `digest` has the wrong size.
    pub fn from_digest(algo: HashAlgo, digest: &[u8]) -> Option<Self> {
        (digest.len() == algo.size()).then(|| Self::padded(algo, digest))
    }

    fn padded(algo: HashAlgo, digest: &[u8]) -> Self {
        let mut hash = Self::zero(algo);
        hash.bytes[..digest.len()].copy_from_slice(digest);
        hash
    }

    /// Reads any spelling: SRI, or base 16, nix32 or base 64 with or without `ALGO:` in front.
    /// `expected` supplies the function where the text names none, and must agree where it does.
    pub fn parse(text: &str, expected: Option<HashAlgo>) -> Result<Self> {
        let sri = !text.contains(':') && text.contains('-');
        let (algo, digits) = match (text.split_once(if sri { '-' } else { ':' }), expected) {
            (Some((name, digits)), _) => (name.parse()?, digits),
            (None, Some(algo)) => (algo, text),
            (None, None) => bail!(
                "hash '{text}' does not include a type, nor is the type otherwise known from context"
            ),
        };
        if let Some(expected) = expected.filter(|&expected| expected != algo) {
            bail!("hash '{text}' should have type '{expected}'");
        }
        let (spelling, digest) = match digits.len() {
            _ if sri => ("SRI", decode_base64(digits)),
            len if len == algo.size() * 2 => ("base-16", decode_base16(digits)),
            len if len == nix32::encoded_len(algo.size()) => {
                ("base-32", nix32::decode(digits.as_bytes()))
            }
            len if len == algo.size().div_ceil(3) * 4 => ("base-64", decode_base64(digits)),
            _ => bail!("hash '{digits}' has wrong length for hash algorithm '{algo}'"),
        };
        digest
            .and_then(|digest| Self::from_digest(algo, &digest))
            .ok_or_else(|| Error::new(format!("invalid {spelling} hash '{digits}'")))
    }

    /// The function that made it.
    pub fn algo(&self) -> HashAlgo {
        self.algo
    }

    /// The raw bytes.
    pub fn digest(&self) -> &[u8] {
        &self.bytes[..self.algo.size()]
    }

    /// The digest in lower-case hexadecimal.
    pub fn to_base16(&self) -> String {
        base16(self.digest()).map(char::from).collect()
    }

    /// The digest in Nix's base 32.
    pub fn to_nix32(&self) -> String {
        nix32::encode(self.digest())
    }

    /// The digest in base 64.
    pub fn to_base64(&self) -> String {
        BASE64.encode(self.digest())
    }

    /// `sha256-BASE64`.
    pub fn to_sri(&self) -> String {
        format!("{}-{}", self.algo, self.to_base64())
    }

    /// Folds the digest to the 20 bytes that a store path has room for.
    pub(crate) fn fold(&self) -> [u8; 20] {
        let mut folded = [0; 20];
        for chunk in self.digest().chunks(20) {
            folded.iter_mut().zip(chunk).for_each(|(into, byte)| *into ^= byte);
        }
        folded
    }
}

impl Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.algo, self.to_nix32())
    }
}

impl fmt::Debug for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Display::fmt(self, f)
    }
}

pub(crate) fn base16(bytes: &[u8]) -> impl Iterator<Item = u8> {
    let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
    bytes.iter().flat_map(move |byte| [digit(byte >> 4), digit(byte & 15)])
}

fn decode_base16(text: &str) -> Option<Vec<u8>> {
    let nibble = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    text.as_bytes()
        .chunks_exact(2)
        .map(|pair| Some(nibble(pair[0])? << 4 | nibble(pair[1])?))
        .collect()
}

fn decode_base64(text: &str) -> Option<Vec<u8>> {
    let digits: Vec<u8> = text.bytes().take_while(|&b| b != b'=').filter(|&b| b != b'\n').collect();
    BASE64.decode(digits).ok()
}

/// Hashes and counts a stream. Writing to it never fails.
#[derive(Clone)]
pub struct Hasher {
    state: State,
    size: u64,
}

#[derive(Clone)]
enum State {
    Md5(md5::Md5),
    Sha1(sha1::Sha1),
    Sha256(sha2::Sha256),
    Sha512(sha2::Sha512),
}

impl Hasher {
    /// A hasher that has seen nothing.
    pub fn new(algo: HashAlgo) -> Self {
        let state = match algo {
            HashAlgo::Md5 => State::Md5(Digest::new()),
            HashAlgo::Sha1 => State::Sha1(Digest::new()),
            HashAlgo::Sha256 => State::Sha256(Digest::new()),
            HashAlgo::Sha512 => State::Sha512(Digest::new()),
        };
        Self { state, size: 0 }
    }

    /// Feeds it `data`.
    pub fn update(&mut self, data: &[u8]) {
        self.size += data.len() as u64;
        match &mut self.state {
            State::Md5(state) => state.update(data),
            State::Sha1(state) => state.update(data),
            State::Sha256(state) => state.update(data),
            State::Sha512(state) => state.update(data),
        }
    }

    /// How many bytes it has seen.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The hash of all it has seen.
    pub fn finish(self) -> Hash {
        match self.state {
            State::Md5(state) => Hash::padded(HashAlgo::Md5, &state.finalize()),
            State::Sha1(state) => Hash::padded(HashAlgo::Sha1, &state.finalize()),
            State::Sha256(state) => Hash::padded(HashAlgo::Sha256, &state.finalize()),
            State::Sha512(state) => Hash::padded(HashAlgo::Sha512, &state.finalize()),
        }
    }
}

impl io::Write for Hasher {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.update(data);
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_reads_back() {
        for algo in [HashAlgo::Md5, HashAlgo::Sha1, HashAlgo::Sha256, HashAlgo::Sha512] {
            let hash = algo.hash("abc");
            for bare in [hash.to_base16(), hash.to_nix32(), hash.to_base64()] {
                assert_eq!(Hash::parse(&bare, Some(algo)), Ok(hash));
                assert_eq!(Hash::parse(&format!("{algo}:{bare}"), None), Ok(hash));
                assert!(Hash::parse(&bare, None).is_err());
            }
            assert_eq!(Hash::parse(&hash.to_sri(), None), Ok(hash));
            assert_eq!(Hash::parse(hash.to_sri().trim_end_matches('='), None), Ok(hash));
        }
    }

    #[test]
    fn known_digests() {
        assert_eq!(HashAlgo::Md5.hash("abc").to_base16(), "900150983cd24fb0d6963f7d28e17f72");
        assert_eq!(
            Hash::sha256("abc").to_nix32(),
            "1b8m03r63zqhnjf7l5wnldhh7c134ap5vpj0850ymkq1iyzicy5s"
        );
    }

    #[test]
    fn bad_digits_are_refused() {
        for text in ["z".repeat(52), "e".repeat(52), "g".repeat(64), "!".repeat(44), "0".into()] {
            assert!(Hash::parse(&text, Some(HashAlgo::Sha256)).is_err(), "{text}");
        }
        assert!(Hash::parse(&Hash::sha256("").to_sri(), Some(HashAlgo::Sha1)).is_err());
    }
}
