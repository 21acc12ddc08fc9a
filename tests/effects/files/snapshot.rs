//! Reads all that can be seen of a tree.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix_exec_store::Hash;
use rustix::fs::{AtFlags, CWD, FileType, Timespec, Timestamps};

/// The entries of a tree, by their paths below its root.
pub type Snapshot = BTreeMap<PathBuf, Entry>;

/// A later time than this is that of the test itself, which is not compared.
const RECENT: i64 = 1_000_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub kind: FileType,
    /// The start and the hash of a file, the target of a link, or what was written into a pipe.
    pub contents: String,
    pub has_holes: bool,
    pub mode: Octal,
    pub owner: (u32, u32),
    pub attributes: BTreeMap<String, Vec<u8>>,
    pub modified: i64,
    /// The first path that leads to the same file.
    pub first_name: PathBuf,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Octal(pub u32);

impl std::fmt::Debug for Octal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:o}", self.0)
    }
}

/// Returns the path of each entry below `root`, with a directory before what is in it.
pub fn paths_below(root: &Path) -> Vec<PathBuf> {
    let mut paths = vec![root.to_owned()];
    let mut next = 0;
    while let Some(path) = paths.get(next) {
        if path.symlink_metadata().is_ok_and(|status| status.is_dir()) {
            paths.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        }
        next += 1;
    }
    paths.sort();
    paths
}

/// Watches a tree during one effect.
pub struct Observer<'a> {
    root: &'a Path,
    /// The named pipes are held open, so that writing into one does not wait.
    pipes: BTreeMap<(u64, u64), File>,
}

impl<'a> Observer<'a> {
    /// Also gives each entry an old time of its own.
    pub fn new(root: &'a Path) -> Self {
        let mut pipes = BTreeMap::new();
        for (number, path) in (1..).zip(paths_below(root)) {
            let status = path.symlink_metadata().unwrap();
            if status.file_type().is_fifo() {
                let mut options = File::options();
                let pipe =
                    options.read(true).write(true).custom_flags(libc::O_NONBLOCK).open(&path);
                let pipe = pipe.unwrap();
                rustix::pipe::fcntl_setpipe_size(&pipe, 1 << 18).unwrap();
                pipes.insert((status.dev(), status.ino()), pipe);
            }
            let time = Timespec { tv_sec: number, tv_nsec: 0 };
            let times = Timestamps { last_access: time, last_modification: time };
            rustix::fs::utimensat(CWD, &path, &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
        }
        Self { root, pipes }
    }

    pub fn snapshot(&self) -> Snapshot {
        let mut first_names = BTreeMap::new();
        let mut snapshot = Snapshot::new();
        for path in paths_below(self.root) {
            let name = path.strip_prefix(self.root).unwrap().to_owned();
            let status = path.symlink_metadata().unwrap();
            let identity = (status.dev(), status.ino());
            let entry = Entry {
                kind: FileType::from_raw_mode(status.mode()),
                contents: self.contents(&path, &status),
                has_holes: status.is_file() && status.blocks() * 512 < status.len(),
                mode: Octal(status.mode() & 0o7777),
                owner: (status.uid(), status.gid()),
                attributes: attributes_of(&path),
                modified: status.mtime().min(RECENT),
                first_name: first_names.entry(identity).or_insert(name.clone()).clone(),
            };
            snapshot.insert(name, entry);
        }
        snapshot
    }

    fn contents(&self, path: &Path, status: &fs::Metadata) -> String {
        let mut bytes = Vec::new();
        if status.is_symlink() {
            let target = path.read_link().unwrap();
            return target.to_str().unwrap().replace(self.root.to_str().unwrap(), "");
        } else if status.is_file() {
            bytes = fs::read(path).unwrap();
        } else if let Some(mut pipe) = self.pipes.get(&(status.dev(), status.ino())) {
            _ = pipe.read_to_end(&mut bytes);
        }
        if bytes.is_empty() {
            return String::new();
        }
        let start = String::from_utf8_lossy(&bytes[..bytes.len().min(12)]).replace('\0', "");
        format!("{start}…{}", &Hash::sha256(&bytes).to_base16()[..8])
    }
}

fn attributes_of(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut names = [0; 1024];
    let size = rustix::fs::llistxattr(path, &mut names).unwrap();
    let read = |name: &str| {
        let mut value = [0; 1024];
        let size = rustix::fs::lgetxattr(path, name, &mut value).unwrap();
        (name.to_owned(), value[..size].to_vec())
    };
    str::from_utf8(&names[..size]).unwrap().split_terminator('\0').map(read).collect()
}
