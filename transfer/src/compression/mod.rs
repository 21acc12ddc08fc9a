//! The compression formats of binary caches and source archives, as streams.
//!
//! [`Format`] is any format that can be read, and [`Compression`] one that can be written too.
//!
//! ```
//! use nix_exec_transfer::compression::Compression;
//! use std::io::{Read, Write};
//!
//! let mut encoder = Compression::Zstd.encoder(Vec::new(), None)?;
//! encoder.write_all(b"hello")?;
//! let packed = encoder.finish()?;
//!
//! let mut text = String::new();
//! Compression::detect(&packed).decoder(&packed[..])?.read_to_string(&mut text)?;
//! assert_eq!(text, "hello");
//! # Ok::<(), std::io::Error>(())
//! ```

mod decode;
mod lzw;

use std::fmt;
use std::io::{self, Read, Write};
use std::str::FromStr;

pub use decode::{Decoder, Format};

/// A format that can be written. It parses from and prints as the name in a `.narinfo`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Compression {
    /// The bytes as they are.
    None,
    /// xz (LZMA2).
    Xz,
    /// Zstandard.
    Zstd,
    /// bzip2.
    Bzip2,
    /// gzip.
    Gzip,
}

/// A name that is not one of [`Format`]'s, or of [`Compression`]'s.
#[derive(Debug, thiserror::Error)]
#[error("unknown compression method '{name}'; {known}")]
pub struct UnknownCompression {
    name: String,
    known: &'static str,
}

impl Compression {
    const ALL: [Self; 5] = [Self::None, Self::Xz, Self::Zstd, Self::Bzip2, Self::Gzip];

    /// The name in a `.narinfo`.
    pub fn name(self) -> &'static str {
        Format::from(self).name()
    }

    /// The usual end of a file's name, with its dot; empty for `None`.
    pub fn extension(self) -> &'static str {
        match self {
            Self::None => "",
            Self::Xz => ".xz",
            Self::Zstd => ".zst",
            Self::Bzip2 => ".bz2",
            Self::Gzip => ".gz",
        }
    }

    /// As [`Format::detect`], but `None` for a format that cannot be written.
    pub fn detect(start: &[u8]) -> Self {
        Format::detect(start).name().parse().unwrap_or(Self::None)
    }

    /// As [`Format::decoder`].
    pub fn decoder<R: Read>(self, input: R) -> io::Result<Decoder<R>> {
        Ok(Format::from(self).decoder(input))
    }

    /// Compresses into `output`. A `level` outside the format's range counts as the nearest in it.
    pub fn encoder<W: Write>(self, output: W, level: Option<u32>) -> io::Result<Encoder<W>> {
        let level = |default: u32, min, max| level.unwrap_or(default).clamp(min, max);
        Ok(Encoder(match self {
            Self::None => Encoding::None(output),
            Self::Xz => Encoding::Xz(liblzma::write::XzEncoder::new(output, level(6, 0, 9))),
            Self::Zstd => Encoding::Zstd(zstd::Encoder::new(output, level(3, 1, 22) as i32)?),
            Self::Bzip2 => {
                let level = bzip2::Compression::new(level(9, 1, 9));
                Encoding::Bzip2(bzip2::write::BzEncoder::new(output, level))
            }
            Self::Gzip => {
                let level = flate2::Compression::new(level(6, 0, 9));
                Encoding::Gzip(Box::new(flate2::write::GzEncoder::new(output, level)))
            }
        }))
    }
}

impl FromStr for Compression {
    type Err = UnknownCompression;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let known = "those that can be written are none, xz, zstd, bzip2 and gzip";
        let found = Self::ALL.into_iter().find(|method| method.name() == name);
        found.ok_or_else(|| UnknownCompression { name: name.to_owned(), known })
    }
}

impl From<Compression> for Format {
    fn from(method: Compression) -> Self {
        match method {
            Compression::None => Self::None,
            Compression::Xz => Self::Xz,
            Compression::Zstd => Self::Zstd,
            Compression::Bzip2 => Self::Bzip2,
            Compression::Gzip => Self::Gzip,
        }
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A writer that compresses, from [`Compression::encoder`]. End it with [`Encoder::finish`].
pub struct Encoder<W: Write>(Encoding<W>);

enum Encoding<W: Write> {
    None(W),
    Xz(liblzma::write::XzEncoder<W>),
    Zstd(zstd::Encoder<'static, W>),
    Bzip2(bzip2::write::BzEncoder<W>),
    Gzip(Box<flate2::write::GzEncoder<W>>),
}

impl<W: Write> Encoder<W> {
    /// Writes the end of the stream and gives the output back.
    pub fn finish(self) -> io::Result<W> {
        match self.0 {
            Encoding::None(writer) => Ok(writer),
            Encoding::Xz(writer) => writer.finish(),
            Encoding::Zstd(writer) => writer.finish(),
            Encoding::Bzip2(writer) => writer.finish(),
            Encoding::Gzip(writer) => writer.finish(),
        }
    }

    fn writer(&mut self) -> &mut dyn Write {
        match &mut self.0 {
            Encoding::None(writer) => writer,
            Encoding::Xz(writer) => writer,
            Encoding::Zstd(writer) => writer,
            Encoding::Bzip2(writer) => writer,
            Encoding::Gzip(writer) => writer,
        }
    }
}

impl<W: Write> Write for Encoder<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer().flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const COMPRESSING: [Compression; 4] =
        [Compression::Xz, Compression::Zstd, Compression::Bzip2, Compression::Gzip];

    pub(super) fn pack(method: Compression, bytes: &[u8]) -> Vec<u8> {
        let mut encoder = method.encoder(Vec::new(), Some(1)).unwrap();
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    }

    fn unpack(method: Compression, bytes: &[u8]) -> io::Result<Vec<u8>> {
        let mut output = Vec::new();
        method.decoder(bytes)?.read_to_end(&mut output)?;
        Ok(output)
    }

    #[test]
    fn each_format_is_recognised_and_read_back() {
        for method in COMPRESSING.into_iter().chain([Compression::None]) {
            for text in [Vec::new(), b"BZh9 some text ".repeat(9000)] {
                let packed = pack(method, &text);
                assert_eq!(Compression::detect(&packed), method);
                assert_eq!(unpack(method, &packed).unwrap(), text);
            }
            assert_eq!(method.name().parse::<Compression>().unwrap(), method);
        }
        assert!("lzip".parse::<Compression>().is_err());
    }

    #[test]
    fn concatenated_streams_read_as_one() {
        for method in COMPRESSING {
            let packed = [pack(method, b"one "), pack(method, b"two")].concat();
            assert_eq!(unpack(method, &packed).unwrap(), b"one two", "{method}");
        }
    }

    #[test]
    fn a_truncated_stream_is_an_error() {
        for method in COMPRESSING {
            let packed = pack(method, b"some text");
            assert!(unpack(method, &packed[..packed.len() - 3]).is_err(), "{method}");
        }
    }
}
