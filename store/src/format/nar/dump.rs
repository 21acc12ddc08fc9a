//! From files to a NAR.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use super::{CHUNK, MAGIC, MAX_DEPTH};
use crate::format::wire::WireWrite;
use crate::format::{Hash, HashAlgo, Hasher};
use crate::fs::walk::{Cursor, Visit, Walk};
use nix_exec_base::bail;
use nix_exec_base::{Context, Error, Result};

/// What a folder entry is, without following links.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileType {
    /// A plain file.
    Regular,
    /// A folder.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A socket, pipe or device, which no NAR can hold.
    Unknown,
}

impl FileType {
    fn of(kind: rustix::fs::FileType) -> Self {
        match kind {
            rustix::fs::FileType::RegularFile => Self::Regular,
            rustix::fs::FileType::Directory => Self::Directory,
            rustix::fs::FileType::Symlink => Self::Symlink,
            _ => Self::Unknown,
        }
    }
}

impl From<fs::FileType> for FileType {
    fn from(kind: fs::FileType) -> Self {
        match () {
            () if kind.is_file() => Self::Regular,
            () if kind.is_dir() => Self::Directory,
            () if kind.is_symlink() => Self::Symlink,
            () => Self::Unknown,
        }
    }
}

/// Writes the NAR of the tree at `path`.
pub fn dump(path: &Path, out: &mut dyn Write) -> Result<()> {
    dump_filtered(path, out, &mut |_, _| Ok(true))
}

/// The hash and the size of the NAR of the tree at `path`.
pub fn hash(path: &Path, algo: HashAlgo) -> Result<(Hash, u64)> {
    let mut hasher = Hasher::new(algo);
    dump(path, &mut hasher)?;
    let size = hasher.size();
    Ok((hasher.finish(), size))
}

/// Writes the NAR of the entries that `keep` accepts. It is asked about everything below `path`,
/// in the order of the archive, and its errors are passed on.
pub fn dump_filtered<E: From<Error>>(
    path: &Path,
    out: &mut dyn Write,
    keep: &mut dyn FnMut(&Path, FileType) -> Result<bool, E>,
) -> Result<(), E> {
    let mut walk = match Walk::new(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            bail!("path '{}' does not exist", path.display())
        }
        other => other.at("reading", path)?,
    };
    out.write_bytes(MAGIC)?;
    let mut buffer = Vec::new();
    while let Some(visit) = walk.advance()? {
        let is_root = walk.at.depth() == 0;
        if let Visit::Entry(kind) = visit {
            let kind = FileType::of(kind);
            if !is_root {
                if !keep(walk.at.path(), kind)? {
                    continue;
                }
                words(out, &["entry", "(", "name"])?;
                out.write_bytes(walk.at.name().as_bytes())?;
                out.write_bytes("node")?;
            }
            start_node(&walk.at, kind, &mut buffer, out)?;
            if kind == FileType::Directory {
                walk.enter().at("listing", walk.at.path())?;
                continue;
            }
        }
        words(out, if is_root { &[")"] } else { &[")", ")"] })?;
    }
    Ok(())
}

/// Writes the NAR of one plain file that holds `contents`.
pub fn dump_bytes(contents: &[u8], out: &mut dyn Write) -> Result<()> {
    words(out, &[MAGIC, "(", "type", "regular", "contents"])?;
    out.write_bytes(contents)?;
    out.write_bytes(")")
}

/// Writes the NAR of a plain file with the bytes of the one at `path`, following links.
pub fn dump_flat(path: &Path, out: &mut dyn Write) -> Result<()> {
    let mut file = open_flat(path)?;
    let size = file.metadata().at("reading", path)?.len();
    words(out, &[MAGIC, "(", "type", "regular"])?;
    contents(&mut file, size, path, &mut Vec::new(), out)?;
    out.write_bytes(")")
}

/// Opens a plain file without waiting, should it turn out to be a pipe.
pub(crate) fn open_flat(path: &Path) -> Result<File> {
    let file =
        File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).at("opening", path)?;
    if !file.metadata().at("reading", path)?.is_file() {
        bail!("'{}' is not a regular file, so it cannot be hashed flat", path.display());
    }
    Ok(file)
}

fn contents(
    file: &mut File,
    size: u64,
    path: &Path,
    buffer: &mut Vec<u8>,
    out: &mut dyn Write,
) -> Result<()> {
    out.write_bytes("contents")?;
    out.write_u64(size)?;
    let mut left = size;
    while left > 0 {
        let len = left.min(CHUNK as u64) as usize;
        buffer.resize(len.max(buffer.len()), 0);
        file.read_exact(&mut buffer[..len]).at("reading", path)?;
        out.write_all(&buffer[..len])?;
        left -= len as u64;
    }
    out.write_padding(size)
}

fn words(out: &mut dyn Write, words: &[&str]) -> Result<()> {
    words.iter().try_for_each(|word| out.write_bytes(word))
}

/// Writes a node but for its end, and for the entries of a folder.
fn start_node(
    at: &Cursor,
    kind: FileType,
    buffer: &mut Vec<u8>,
    out: &mut dyn Write,
) -> Result<()> {
    let path = at.path();
    words(out, &["(", "type"])?;
    match kind {
        FileType::Regular => {
            let mut file = at.open().at("opening", path)?;
            let metadata = file.metadata().at("reading", path)?;
            out.write_bytes("regular")?;
            if metadata.mode() & 0o100 != 0 {
                words(out, &["executable", ""])?;
            }
            contents(&mut file, metadata.len(), path, buffer, out)
        }
        FileType::Directory if at.depth() >= MAX_DEPTH => {
            bail!("'{}' is more than {MAX_DEPTH} folders deep", path.display())
        }
        FileType::Directory => out.write_bytes("directory"),
        FileType::Symlink => {
            let target = at.read_link().at("reading the link", path)?;
            words(out, &["symlink", "target"])?;
            out.write_bytes(target.as_os_str().as_bytes())
        }
        FileType::Unknown => bail!("file '{}' has an unsupported type", path.display()),
    }
}
