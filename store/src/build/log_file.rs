//! A build's log on disk. It is plain while it is written, so that it can be read meanwhile and
//! after a crash. Readers take the plain file if there is one.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::format::StorePath;
use crate::fs::create_folders;
use crate::local::LocalStore;
use nix_exec_base::{Context, Result};
use nix_exec_transfer::compression::Compression;

pub(super) struct LogFile {
    file: File,
    path: PathBuf,
    compresses: bool,
}

impl LogFile {
    pub fn create(store: &LocalStore, derivation: &StorePath) -> Result<Self> {
        let path = store.layout().log(derivation);
        path.parent().map(create_folders).transpose()?;
        let file = File::create(&path).at("creating the log", &path)?;
        Ok(Self { file, path, compresses: store.config().settings.compress_build_log()? })
    }

    pub fn write(&mut self, output: &[u8]) -> io::Result<()> {
        self.file.write_all(output)
    }

    /// Says whether the log is now in `packed`.
    fn compress(&self, packed: &Path) -> io::Result<bool> {
        let size = self.file.metadata()?.len();
        if !self.compresses || size == 0 {
            return Ok(false);
        }
        // The level is the size of a block in 100 kB, and all of a block is set up beforehand.
        let level = size.div_ceil(100_000).min(9) as u32;
        let mut encoder = Compression::Bzip2.encoder(File::create(packed)?, Some(level))?;
        io::copy(&mut File::open(&self.path)?, &mut encoder)?;
        encoder.finish().map(|_| true)
    }
}

impl Drop for LogFile {
    fn drop(&mut self) {
        let packed = self.path.with_added_extension("bz2");
        let is_packed = self.compress(&packed).unwrap_or(false);
        let _ = fs::remove_file(if is_packed { &self.path } else { &packed });
    }
}
