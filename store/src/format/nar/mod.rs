//! NAR, the one serialisation of a file tree. Everything here streams.
//!
//! ```text
//! nar     = "nix-archive-1" node
//! node    = "(" "type" (regular | symlink | folder) ")"
//! regular = "regular" ["executable" ""] "contents" BYTES
//! symlink = "symlink" "target" BYTES
//! folder  = "directory" {"entry" "(" "name" BYTES "node" node ")"}     names strictly ascending
//! ```

mod dump;
mod restore;
#[cfg(test)]
mod tests;

pub(crate) use dump::open_flat;
pub use dump::{FileType, dump, dump_bytes, dump_filtered, dump_flat, hash};
pub use restore::{copy, copy_file, read_file, restore};

const MAGIC: &str = "nix-archive-1";

/// How deeply folders may nest.
pub const MAX_DEPTH: usize = 8192;

/// File contents move in pieces of this size.
const CHUNK: usize = 64 * 1024;
