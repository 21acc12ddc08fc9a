//! Recognising and undoing compression.

use std::fmt;
use std::io::{self, BufRead, Read};
use std::str::FromStr;

use liblzma::bufread::XzDecoder;
use liblzma::stream::Stream;

use super::UnknownCompression;
use super::lzw::Lzw;

/// The most memory that an xz, lzip or lzma stream may ask for. `xz -9` needs 65 MiB.
const LZMA_MEMORY_LIMIT: u64 = 1 << 30;
const BUFFER_SIZE: usize = 64 << 10;
const LZ4_LEGACY_MAGIC: &[u8] = b"\x02\x21\x4c\x18";

/// A format that can be read. It parses from and prints as its name in a `.narinfo` or a
/// `Content-Encoding`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Format {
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
    /// Brotli, named `br`. It has no magic number, so it is never detected.
    Brotli,
    /// LZ4 frames, legacy ones too.
    Lz4,
    /// lzip.
    Lzip,
    /// The `.lzma` format that came before xz.
    Lzma,
    /// The `.Z` format of Unix `compress`.
    Compress,
}

impl Format {
    /// How many bytes [`detect`](Self::detect) needs.
    pub const MAGIC_SIZE: usize = 10;

    /// The name in a `.narinfo`.
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Xz => "xz",
            Self::Zstd => "zstd",
            Self::Bzip2 => "bzip2",
            Self::Gzip => "gzip",
            Self::Brotli => "br",
            Self::Lz4 => "lz4",
            Self::Lzip => "lzip",
            Self::Lzma => "lzma",
            Self::Compress => "compress",
        }
    }

    /// The format of a stream that begins with `start`.
    pub fn detect(start: &[u8]) -> Self {
        match start {
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Self::Zstd,
            // pzstd puts one first.
            _ if skippable_frame(start).is_some() => Self::Zstd,
            // "BZh9" could begin a file name in a tar header, so look at the block's mark too.
            [b'B', b'Z', b'h', b'1'..=b'9', rest @ ..]
                if rest.starts_with(b"1AY&SY") || rest.starts_with(b"\x17rE8P\x90") =>
            {
                Self::Bzip2
            }
            [0x1f, 0x8b, ..] => Self::Gzip,
            [0x1f, 0x9d, ..] => Self::Compress,
            [0x04, 0x22, 0x4d, 0x18, ..] => Self::Lz4,
            _ if start.starts_with(LZ4_LEGACY_MAGIC) => Self::Lz4,
            [b'L', b'Z', b'I', b'P', 0 | 1, 1..=255, ..] => Self::Lzip,
            // There is no magic number, only the coder's properties and a dictionary of whole 4 KiB.
            [0..225, 0, low, middle, high @ 0..=0x40, ..]
                if low & 0x0f == 0 && low | middle | high != 0 =>
            {
                Self::Lzma
            }
            _ => Self::None,
        }
    }

    /// Decompresses `input`. Concatenated streams read as one, padding or anything else after the
    /// last one is passed over, and a truncated one is an error.
    pub fn decoder<R: Read>(self, input: R) -> Decoder<R> {
        let input = Input { source: input, buffer: vec![0; BUFFER_SIZE], start: 0, end: 0 };
        Decoder { format: self, state: State::Before { input, first: true } }
    }
}

impl FromStr for Format {
    type Err = UnknownCompression;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        use Format::*;
        let known =
            "the known ones are none, xz, zstd, bzip2, gzip, br, lz4, lzip, lzma and compress";
        let all = [None, Xz, Zstd, Bzip2, Gzip, Brotli, Lz4, Lzip, Lzma, Compress];
        let found = all.into_iter().find(|format| format.name() == name);
        found.ok_or_else(|| UnknownCompression { name: name.to_owned(), known })
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// The size of the frame without data, in zstd or LZ4, that `start` begins.
fn skippable_frame(start: &[u8]) -> Option<u64> {
    match *start {
        [0x50..=0x5f, 0x2a, 0x4d, 0x18, a, b, c, d, ..] => {
            Some(8 + u64::from(u32::from_le_bytes([a, b, c, d])))
        }
        _ => None,
    }
}

/// A reader of decompressed bytes, from [`Format::decoder`].
pub struct Decoder<R: Read> {
    format: Format,
    state: State<R>,
}

enum State<R: Read> {
    /// Where a stream may begin. The first one must.
    Before {
        input: Input<R>,
        first: bool,
    },
    Plain(Input<R>),
    Lzma(XzDecoder<Input<R>>),
    Zstd(zstd::Decoder<'static, Input<R>>),
    Bzip2(bzip2::bufread::BzDecoder<Input<R>>),
    Gzip(Box<flate2::bufread::GzDecoder<Input<R>>>),
    Brotli(Box<brotli_decompressor::Decompressor<Input<R>>>),
    Lz4(Box<lz4_flex::frame::FrameDecoder<Lz4Input<R>>>),
    Compress(Box<Lzw<Input<R>>>),
    Ended,
    Failed,
}

impl<R: Read> State<R> {
    fn begin(format: Format, mut input: Input<R>) -> io::Result<Self> {
        let lzma = |input, stream| Self::Lzma(XzDecoder::new_stream(input, stream));
        Ok(match format {
            Format::None => Self::Plain(input),
            Format::Xz => lzma(input, Stream::new_stream_decoder(LZMA_MEMORY_LIMIT, 0)?),
            Format::Lzip => lzma(input, Stream::new_lzip_decoder(LZMA_MEMORY_LIMIT, 0)?),
            Format::Lzma => lzma(input, Stream::new_lzma_decoder(LZMA_MEMORY_LIMIT)?),
            Format::Zstd => Self::Zstd(zstd::Decoder::with_buffer(input)?.single_frame()),
            Format::Bzip2 => Self::Bzip2(bzip2::bufread::BzDecoder::new(input)),
            Format::Gzip => Self::Gzip(Box::new(flate2::bufread::GzDecoder::new(input))),
            Format::Brotli => {
                Self::Brotli(Box::new(brotli_decompressor::Decompressor::new(input, BUFFER_SIZE)))
            }
            Format::Compress => Self::Compress(Box::new(Lzw::new(input)?)),
            Format::Lz4 => {
                let has_end_mark = !input.peek()?.starts_with(LZ4_LEGACY_MAGIC);
                let input = Lz4Input { input, has_end_mark };
                Self::Lz4(Box::new(lz4_flex::frame::FrameDecoder::new(input)))
            }
        })
    }

    /// What follows once this state has no more bytes to give.
    fn next(self, format: Format) -> io::Result<Self> {
        let input = match self {
            Self::Before { mut input, first } => {
                input.skip_filler(format)?;
                return match first || Format::detect(input.peek()?) == format {
                    true => Self::begin(format, input),
                    false => Ok(Self::Ended),
                };
            }
            Self::Lzma(reader) => reader.into_inner(),
            Self::Zstd(reader) => reader.finish(),
            Self::Bzip2(reader) => reader.into_inner(),
            Self::Gzip(reader) => reader.into_inner(),
            Self::Lz4(reader) => reader.into_inner().input,
            Self::Plain(_) | Self::Brotli(_) | Self::Compress(_) | Self::Ended => {
                return Ok(Self::Ended);
            }
            Self::Failed => return Err(io::Error::other("an earlier read failed")),
        };
        Ok(Self::Before { input, first: false })
    }
}

impl<R: Read> Read for Decoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !buffer.is_empty() {
            let count = match &mut self.state {
                State::Plain(reader) => reader.read(buffer)?,
                State::Lzma(reader) => reader.read(buffer)?,
                State::Zstd(reader) => reader.read(buffer)?,
                State::Bzip2(reader) => reader.read(buffer)?,
                State::Gzip(reader) => reader.read(buffer)?,
                State::Brotli(reader) => reader.read(buffer)?,
                State::Lz4(reader) => reader.read(buffer)?,
                State::Compress(reader) => reader.read(buffer)?,
                State::Before { .. } | State::Failed => 0,
                State::Ended => break,
            };
            if count > 0 {
                return Ok(count);
            }
            self.state = std::mem::replace(&mut self.state, State::Failed).next(self.format)?;
        }
        Ok(0)
    }
}

/// A buffered reader that can show a whole magic number, wherever the source's reads end.
struct Input<R> {
    source: R,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
}

impl<R: Read> Input<R> {
    fn peek(&mut self) -> io::Result<&[u8]> {
        self.fill(Format::MAGIC_SIZE)
    }

    /// At least `count` bytes, unless the source ends first.
    fn fill(&mut self, count: usize) -> io::Result<&[u8]> {
        while self.end - self.start < count {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
            match self.source.read(&mut self.buffer[self.end..]) {
                Ok(0) => break,
                Ok(read) => self.end += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(&self.buffer[self.start..self.end])
    }

    /// Passes over what `format` allows between two streams.
    fn skip_filler(&mut self, format: Format) -> io::Result<()> {
        loop {
            let size = match format {
                Format::Xz => self.peek()?.iter().take_while(|byte| **byte == 0).count() as u64,
                Format::Zstd | Format::Lz4 => skippable_frame(self.peek()?).unwrap_or(0),
                _ => 0,
            };
            if size == 0 {
                return Ok(());
            } else if io::copy(&mut self.take(size), &mut io::sink())? < size {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }
}

impl<R: Read> Read for Input<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.start == self.end && buffer.len() >= BUFFER_SIZE {
            return self.source.read(buffer);
        }
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

impl<R: Read> BufRead for Input<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.fill(1)
    }

    fn consume(&mut self, count: usize) {
        self.start += count;
    }
}

/// `lz4_flex` takes the end of its input for the end of a frame, which only a legacy frame's is.
struct Lz4Input<R> {
    input: Input<R>,
    has_end_mark: bool,
}

impl<R: Read> Read for Lz4Input<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.input.read(buffer)? {
            0 if self.has_end_mark && !buffer.is_empty() => {
                Err(io::Error::new(io::ErrorKind::InvalidData, "the lz4 stream is cut off"))
            }
            count => Ok(count),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::Compression;
    use super::super::tests::pack;
    use super::*;

    const TEXT: &[u8] = b"some text";

    /// `TEXT` in each format that has a magic number.
    fn samples() -> Vec<(Format, Vec<u8>)> {
        let lzip = b"\x4c\x5a\x49\x50\x01\x0c\x00\x39\x9b\xc9\xf2\xe7\x50\xb8\xc5\xe2\x5d\xac\
            \xf1\x35\xff\xff\x86\x72\x00\x00\xba\xbd\xba\x4f\x09\x00\x00\x00\x00\x00\
            \x00\x00\x2e\x00\x00\x00\x00\x00\x00\x00";
        let lzma = b"\x5d\x00\x00\x80\x00\xff\xff\xff\xff\xff\xff\xff\xff\x00\x39\x9b\xc9\xf2\
            \xe7\x50\xb8\xc5\xe2\x5d\xac\xf1\x35\xff\xff\x86\x72\x00\x00";
        let lz4 = b"\x04\x22\x4d\x18\x60\x40\x82\x09\0\0\x80some text\0\0\0\0";
        let mut all: Vec<(_, Vec<u8>)> = vec![
            (Format::Lzip, lzip.into()),
            (Format::Lzma, lzma.into()),
            (Format::Lz4, lz4.into()),
        ];
        all.extend(Compression::ALL[1..].iter().map(|&method| (method.into(), pack(method, TEXT))));
        all
    }

    /// The input arrives a byte at a time.
    fn unpack(format: Format, bytes: &[u8]) -> io::Result<Vec<u8>> {
        struct Trickle<'a>(&'a [u8]);
        impl Read for Trickle<'_> {
            fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
                (&mut self.0).take(1).read(buffer)
            }
        }
        let mut output = Vec::new();
        format.decoder(Trickle(bytes)).read_to_end(&mut output)?;
        Ok(output)
    }

    #[test]
    fn streams_may_be_concatenated_and_padded() {
        for (format, packed) in samples() {
            assert_eq!(Format::detect(&packed), format);
            assert_eq!(format.name().parse::<Format>().unwrap(), format);
            for tail in [&b""[..], &[0; 511], b"a signature"] {
                let twice = [&packed, &packed, tail].concat();
                assert_eq!(unpack(format, &twice).unwrap(), TEXT.repeat(2), "{format}");
            }
        }
    }

    #[test]
    fn a_stream_that_ends_anywhere_too_early_is_an_error() {
        let brotli = b"\x0b\x04\x80some text\x03";
        assert_eq!(unpack("br".parse().unwrap(), brotli).unwrap(), TEXT);
        for (format, packed) in samples().into_iter().chain([(Format::Brotli, brotli.into())]) {
            for size in 0..packed.len() {
                assert!(unpack(format, &packed[..size]).is_err(), "{format} at {size}");
            }
        }
    }

    #[test]
    fn skippable_and_legacy_lz4_frames_are_read() {
        let frames = b"\x50\x2a\x4d\x18\x01\0\0\0!\x02\x21\x4c\x18\x0a\0\0\0\x90some text";
        assert_eq!(unpack(Format::Lz4, frames).unwrap(), TEXT);
    }
}
