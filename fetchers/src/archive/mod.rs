//! Source archives: tar and zip, under any layers of compression.
//!
//! Readers of these formats disagree wherever an archive says something twice or oddly, and the
//! store path must be Nix's. So the readers are our own, and decide as libarchive 3.7 does.

mod sparse;
mod tar;
mod zip;

use std::io::{self, BufReader, Read};

use bstr::ByteSlice;
use nix_exec_transfer::compression::Format;

use crate::input::url::Url;
use crate::tree::{self, Folder, Node, Spool, Tree};
use crate::{Error, Result};

/// A file can be made to decompress to itself.
const MAX_LAYERS: usize = 24;

pub(crate) struct Unpacked {
    pub tree: Tree,
    /// The time of the newest member.
    pub last_modified: u64,
}

/// Reads the archive from `url`. If it holds one folder and nothing else, that folder is the tree.
pub(crate) fn unpack(input: impl Read, url: &str) -> Result<Unpacked> {
    let mut members = Members { root: Folder::new(), spool: Spool::new()?, last_modified: 0 };
    let named_zip = Url::parse(url.as_bytes())
        .is_ok_and(|url| url.path.to_ascii_lowercase().ends_with(b".zip"));
    members.read(Box::new(input), named_zip, 0)?;
    let Members { mut root, spool, last_modified } = members;
    if root.len() == 1
        && let Some(Node::Folder(only)) = root.values_mut().next()
    {
        root = std::mem::take(only);
    }
    Ok(Unpacked { tree: spool.finish(Node::Folder(root))?, last_modified })
}

/// Writes the NAR of the one entry at the top of an archive.
pub fn unpack_sole_entry(input: &mut dyn Read, nar: &mut dyn io::Write) -> Result<()> {
    let mut members = Members { root: Folder::new(), spool: Spool::new()?, last_modified: 0 };
    members.read(Box::new(input), false, 0)?;
    match (members.root.pop_first(), members.root.is_empty()) {
        (Some((_, entry)), true) => members.spool.finish(entry)?.write_nar(nar),
        (Some(_), false) => Err(Error::new("it contains more than one file")),
        (None, _) => Err(Error::new("it is empty")),
    }
}

struct Members {
    root: Folder,
    spool: Spool,
    last_modified: u64,
}

impl Members {
    fn read(
        &mut self,
        mut input: Box<dyn Read + '_>,
        named_zip: bool,
        layers: usize,
    ) -> Result<()> {
        let mut start = Vec::new();
        input.by_ref().take(tar::BLOCK as u64).read_to_end(&mut start)?;
        let input = start.chain(input);
        let read_tar =
            |members, input| tar::read(members, BufReader::with_capacity(64 << 10, input));
        match Format::detect(&start) {
            _ if tar::is_header(&start) => read_tar(self, input),
            Format::None if zip::is_start(&start) || named_zip && !start.is_empty() => {
                zip::read(self, input, named_zip)?.ok_or_else(|| unknown_format(&start))
            }
            Format::None if start.iter().all(|byte| *byte == 0) => read_tar(self, input),
            Format::None => Err(unknown_format(&start)),
            _ if layers == MAX_LAYERS => {
                Err(Error::new(format!("it is compressed more than {MAX_LAYERS} times over")))
            }
            format => self.read(Box::new(format.decoder(input)), false, layers + 1),
        }
    }

    fn hard_link(&mut self, target: &[u8]) -> Result<Node> {
        match tree::lookup(&self.root, target) {
            Some(node @ Node::File { contents, .. }) => {
                self.spool.charge(*contents).map(|()| node.clone())
            }
            Some(node @ Node::Symlink(_)) => Ok(node.clone()),
            Some(Node::Folder(_)) => Err(Error::new("it is a hard link to a folder")),
            None => Err(Error::new(format!("cannot find hard link target '{}'", target.as_bstr()))),
        }
    }

    fn add(&mut self, path: &[u8], node: Node, time: i64) -> Result<()> {
        self.last_modified = self.last_modified.max(time.max(0) as u64);
        tree::insert(&mut self.root, &mut self.spool, path, node)
    }
}

fn unknown_format(start: &[u8]) -> Error {
    if zip::is_start(start) {
        return zip::invalid("it has no central directory, so it may be cut off");
    }
    let known: [(&[u8], _); 8] = [
        (b"\x89LZO", "lzop"),
        (b"LRZI", "lrzip"),
        (b"GRZipII", "grzip"),
        (b"7z\xbc\xaf", "7-Zip"),
        (b"Rar!", "RAR"),
        (b"\xed\xab\xee\xdb", "RPM"),
        (b"begin", "uuencode"),
        (b"<", "HTML or XML"),
    ];
    let like = known.iter().find(|(magic, _)| start.starts_with(magic));
    let like = like.map(|(_, name)| format!("; it looks like {name}")).unwrap_or_default();
    Error::new(format!("it is neither a tar nor a zip archive{like}"))
}

fn unsupported_type(name: &str) -> Error {
    Error::new(format!("its file type ({name}) is not supported"))
}

/// A name ends at its first NUL.
fn until_nul(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.find_byte(0).unwrap_or(bytes.len())]
}

/// A part of the input, which must not end before that part does.
struct Exact<R>(io::Take<R>);

impl<R: Read> Exact<R> {
    fn new(input: R, size: u64) -> Self {
        Self(input.take(size))
    }

    fn into_bytes(mut self) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.read_to_end(&mut bytes).map(|_| bytes)
    }

    fn skip(mut self) -> io::Result<()> {
        io::copy(&mut self, &mut io::sink()).map(drop)
    }
}

impl<R: Read> Read for Exact<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.0.read(buffer)? {
            0 if self.0.limit() > 0 && !buffer.is_empty() => {
                Err(Error::new("unexpected EOF: the archive is cut off").into())
            }
            count => Ok(count),
        }
    }
}
