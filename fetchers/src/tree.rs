//! A file tree on its way from an archive or a repository to the store or a checkout.
//!
//! The names are kept in memory and the contents in one unnamed temporary file, the [`Spool`]. No
//! name from outside meets the file system until the whole tree is known to be well formed, so
//! nothing can be written through a symlink or outside the root, and a killed fetch leaves nothing.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt, symlink};
use std::path::Path;

use bstr::{BString, ByteSlice};
use nix_exec_base::Context;
use nix_exec_store::wire::{MAX_PATH, WireWrite};
use nix_exec_store::{
    CaMethod, ContentAddress, Hash, HashAlgo, Hasher, PathInfo, Store, StorePath, Trust,
};

use crate::{Error, Result};

/// How deeply folders may nest. Going through a tree recurses.
pub(crate) const MAX_DEPTH: usize = 256;
/// The most bytes in one download or one unpacked tree.
pub(crate) const MAX_BYTES: u64 = if cfg!(feature = "fuzzing") { 1 << 20 } else { 64 << 30 };
pub(crate) const MAX_ENTRIES: u64 = 4_000_000;
const MAX_NAME: usize = 255;
const CHUNK: usize = 128 << 10;

pub(crate) type Folder = BTreeMap<BString, Node>;

#[derive(Clone, Debug)]
pub(crate) enum Node {
    File { executable: bool, contents: Extent },
    Symlink(BString),
    Folder(Folder),
}

impl Node {
    pub fn symlink(target: impl Read) -> Result<Self> {
        let mut bytes = Vec::new();
        target.take(MAX_PATH as u64).read_to_end(&mut bytes)?;
        if bytes.is_empty() || bytes.len() == MAX_PATH || bytes.contains(&0) {
            return Err(Error::new("the symlink's target is empty, too long or holds a NUL"));
        }
        Ok(Self::Symlink(bytes.into()))
    }
}

/// Where a file's contents lie in the [`Spool`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Extent {
    start: u64,
    len: u64,
}

/// The contents of a tree's files, one after the other. It also enforces the tree's bounds.
pub(crate) struct Spool {
    file: BufWriter<File>,
    end: u64,
    /// The size of the tree, in which a hard link counts again.
    bytes: u64,
    entries: u64,
}

impl Spool {
    pub fn new() -> Result<Self> {
        Ok(Self {
            file: BufWriter::with_capacity(CHUNK, scratch_file()?),
            end: 0,
            bytes: 0,
            entries: 0,
        })
    }

    pub fn append(&mut self, contents: impl Read) -> Result<Extent> {
        let room = MAX_BYTES - self.bytes;
        // As `dyn Read`, or `copy` would flush the buffer for each small file to try `sendfile`.
        let contents: &mut dyn Read = &mut contents.take(room + 1);
        let extent = Extent { start: self.end, len: io::copy(contents, &mut self.file)? };
        self.end += extent.len;
        self.charge(extent).map(|()| extent)
    }

    /// Counts one more use of `extent` towards the size of the tree.
    pub fn charge(&mut self, extent: Extent) -> Result<()> {
        if extent.len > MAX_BYTES - self.bytes {
            return Err(Error::new(format!("it is larger than {} GiB", MAX_BYTES >> 30)));
        }
        self.bytes += extent.len;
        Ok(())
    }

    /// Checks the name of a new entry that has `depth` folders above it, and counts the entry.
    pub fn admit(&mut self, name: &[u8], depth: usize) -> Result<()> {
        self.entries += 1;
        let problem = if matches!(name, b"" | b"." | b"..") || name.find_byteset(b"/\0").is_some() {
            format!("{:?} is not allowed as a file name", name.as_bstr())
        } else if name.len() > MAX_NAME {
            format!("a file name is longer than {MAX_NAME} bytes")
        } else if depth >= MAX_DEPTH {
            format!("folders are nested more than {MAX_DEPTH} deep")
        } else if self.entries > MAX_ENTRIES {
            return Err(too_many_files());
        } else {
            return Ok(());
        };
        Err(Error::new(problem))
    }

    pub fn read(&mut self, extent: Extent) -> Result<Vec<u8>> {
        self.file.flush()?;
        let mut bytes = vec![0; extent.len as usize];
        self.file.get_ref().read_exact_at(&mut bytes, extent.start)?;
        Ok(bytes)
    }

    pub fn finish(self, root: Node) -> Result<Tree> {
        let contents = self.file.into_inner().map_err(io::Error::from)?;
        Ok(Tree { contents, root })
    }
}

pub(crate) fn too_many_files() -> Error {
    Error::new(format!("there are more than {MAX_ENTRIES} files"))
}

pub(crate) fn scratch_file() -> Result<File> {
    let folder = std::env::temp_dir();
    tempfile::tempfile_in(&folder).at("making a temporary file in", &folder)
}

/// A complete, well-formed tree.
pub(crate) struct Tree {
    contents: File,
    root: Node,
}

impl Tree {
    /// Adds the tree to `store`. Only a tree that is one plain file can be added flat.
    pub fn add_to(&self, store: &dyn Store, name: &str, method: CaMethod) -> Result<Hash> {
        let mut hasher = Hasher::new(HashAlgo::Sha256);
        self.write_nar(&mut hasher)?;
        let (nar_size, nar_hash) = (hasher.size(), hasher.finish());
        let address = match (method, &self.root) {
            (CaMethod::Flat, Node::File { contents, .. }) => {
                let mut hasher = BufWriter::with_capacity(CHUNK, Hasher::new(HashAlgo::Sha256));
                io::copy(&mut ExtentReader(&self.contents, *contents), &mut hasher)?;
                ContentAddress {
                    method,
                    hash: hasher.into_inner().map_err(io::Error::from)?.finish(),
                }
            }
            _ => ContentAddress { method: CaMethod::Nar, hash: nar_hash },
        };
        if find_in(store, name, address)?.is_none() {
            let path = store.dir().fixed_path(name, &address)?;
            let info = PathInfo { ca: Some(address), ..PathInfo::new(path, nar_hash, nar_size) };
            store.add_paths(&[info], Trust::Signed, &mut |_, out| self.write_nar(out))?;
        }
        Ok(address.hash)
    }

    pub fn write_nar(&self, out: &mut dyn Write) -> Result<()> {
        let mut out = BufWriter::with_capacity(CHUNK, out);
        out.write_bytes("nix-archive-1")?;
        self.write_node(&self.root, &mut out)?;
        Ok(out.flush()?)
    }

    fn write_node(&self, node: &Node, out: &mut BufWriter<&mut dyn Write>) -> Result<()> {
        let words = |out: &mut dyn Write, words: &[&[u8]]| {
            words.iter().try_for_each(|word| out.write_bytes(word))
        };
        words(out, &[b"(", b"type"])?;
        match node {
            Node::File { executable, contents } => {
                out.write_bytes("regular")?;
                if *executable {
                    words(out, &[b"executable", b""])?;
                }
                out.write_bytes("contents")?;
                out.write_u64(contents.len)?;
                io::copy(&mut ExtentReader(&self.contents, *contents), out)?;
                out.write_padding(contents.len)?;
            }
            Node::Symlink(target) => words(out, &[b"symlink", b"target", target])?,
            Node::Folder(entries) => {
                out.write_bytes("directory")?;
                for (name, child) in entries {
                    words(out, &[b"entry", b"(", b"name", name, b"node"])?;
                    self.write_node(child, out)?;
                    out.write_bytes(")")?;
                }
            }
        }
        out.write_bytes(")")
    }

    /// Writes the tree, read-only, to `path`, which must not exist.
    pub fn check_out(&self, path: &Path) -> Result<()> {
        self.check_out_node(&self.root, path)
    }

    fn check_out_node(&self, node: &Node, path: &Path) -> Result<()> {
        match node {
            Node::File { executable, contents } => {
                let mode = if *executable { 0o555 } else { 0o444 };
                File::options().write(true).create_new(true).mode(mode).open(path).and_then(
                    |file| {
                        let mut file = BufWriter::with_capacity(CHUNK, file);
                        io::copy(&mut ExtentReader(&self.contents, *contents), &mut file)?;
                        file.flush()
                    },
                )
            }
            Node::Symlink(target) => symlink(OsStr::from_bytes(target), path),
            Node::Folder(entries) => {
                fs::create_dir(path).at("creating", path)?;
                for (name, child) in entries {
                    self.check_out_node(child, &path.join(OsStr::from_bytes(name)))?;
                }
                fs::set_permissions(path, Permissions::from_mode(0o555))
            }
        }
        .at("writing", path)
    }
}

/// The path with this name and content, if `store` has it. It is then kept from collection.
pub(crate) fn find_in(
    store: &dyn Store,
    name: &str,
    address: ContentAddress,
) -> Result<Option<StorePath>> {
    let path = store.dir().fixed_path(name, &address)?;
    store.add_temp_roots(&[path.clone()].into())?;
    Ok(store.is_valid(&path)?.then_some(path))
}

struct ExtentReader<'a>(&'a File, Extent);

impl Read for ExtentReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Extent { start, len } = self.1;
        let count = len.min(buffer.len() as u64);
        self.0.read_exact_at(&mut buffer[..count as usize], start)?;
        self.1 = Extent { start: start + count, len: len - count };
        Ok(count as usize)
    }
}

/// The parts of a `/`-separated path, without the empty ones and `.`.
pub(crate) fn components(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split_str("/").filter(|part| !matches!(*part, b"" | b"."))
}

pub(crate) fn lookup<'a>(root: &'a Folder, path: &[u8]) -> Option<&'a Node> {
    let mut parts = components(path);
    let first = root.get(parts.next()?.as_bstr())?;
    parts.try_fold(first, |node, name| match node {
        Node::Folder(entries) => entries.get(name.as_bstr()),
        _ => None,
    })
}

/// Puts `node` at `path`, making the folders above it. As in `tar`, a later entry replaces an
/// earlier one, except that a folder which is named again keeps what it holds.
pub(crate) fn insert(root: &mut Folder, spool: &mut Spool, path: &[u8], node: Node) -> Result<()> {
    let parts: Vec<_> = components(path).collect();
    let Some((name, parents)) = parts.split_last() else {
        return match node {
            Node::Folder(_) => Ok(()),
            _ => Err(Error::new("a file has no name")),
        };
    };
    let mut folder = root;
    for (depth, parent) in parents.iter().map(|part| part.as_bstr()).enumerate() {
        if !folder.contains_key(parent) {
            spool.admit(parent, depth)?;
            folder.insert(parent.into(), Node::Folder(Folder::new()));
        }
        folder = match folder.get_mut(parent) {
            Some(Node::Folder(entries)) => entries,
            _ => {
                return Err(Error::new(format!("'{parent}' is a file or a symlink, not a folder")));
            }
        };
    }
    spool.admit(name, parents.len())?;
    if !matches!((folder.get(name.as_bstr()), &node), (Some(Node::Folder(_)), Node::Folder(_))) {
        folder.insert((*name).into(), node);
    }
    Ok(())
}

/// Fills the folder at `path`, if there is one, with a submodule's files.
pub(crate) fn mount(root: &mut Folder, path: &[u8], contents: Folder) {
    let folder =
        components(path).try_fold(root, |folder, name| match folder.get_mut(name.as_bstr()) {
            Some(Node::Folder(entries)) => Some(entries),
            _ => None,
        });
    if let Some(folder) = folder {
        *folder = contents;
    }
}
