//! Undoing a `Content-Encoding`.

use std::io::{self, BufRead, BufReader, Read};

use flate2::bufread::{DeflateDecoder, ZlibDecoder};

use crate::compression::Format;

type Stream = Box<dyn Read + Send>;

/// What servers are known to put in the header although the bytes are as they were.
const PLAIN: &[&str] =
    &["", "identity", "none", "binary", "8bit", "7bit", "utf-8", "utf8", "aws-chunked", "chunked"];
/// Each takes memory before any data has come. It is curl's limit.
const MAX_LAYERS: usize = 5;

/// `encodings` is the header's list, in the order in which they were applied.
pub(super) fn decode(mut body: Stream, encodings: &str) -> io::Result<Stream> {
    let encodings = encodings.to_ascii_lowercase();
    let names = encodings.rsplit(',').map(str::trim).filter(|name| !PLAIN.contains(name));
    for (layer, name) in names.enumerate() {
        if layer == MAX_LAYERS {
            return Err(io::Error::other(format!("it has more than {MAX_LAYERS} encodings")));
        }
        let mut input = BufReader::new(body);
        body = match (name.strip_prefix("x-").unwrap_or(name), input.fill_buf()?.first()) {
            (_, None) => return Ok(Box::new(io::empty())),
            // It should have zlib's header, but some servers leave that out.
            ("deflate", Some(first)) if first & 0x8f == 8 => Box::new(ZlibDecoder::new(input)),
            ("deflate", _) => Box::new(DeflateDecoder::new(input)),
            (name, _) => Box::new(name.parse::<Format>().map_err(io::Error::other)?.decoder(input)),
        };
    }
    Ok(body)
}

#[test]
fn encodings_are_undone_last_first() {
    use flate2::read::{DeflateEncoder, GzEncoder, ZlibEncoder};
    let (text, level) = (&b"hello"[..], flate2::Compression::fast());
    let cases: [(_, Stream); 4] = [
        ("UTF-8", Box::new(text)),
        ("deflate", Box::new(DeflateEncoder::new(text, level))),
        ("deflate, X-Gzip", Box::new(GzEncoder::new(ZlibEncoder::new(text, level), level))),
        ("gzip,aws-chunked", Box::new(GzEncoder::new(text, level))),
    ];
    for (header, body) in cases {
        assert_eq!(io::read_to_string(decode(body, header).unwrap()).unwrap(), "hello", "{header}");
    }
    assert!(decode(Box::new(text), "novel").is_err());
}
