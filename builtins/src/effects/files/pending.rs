//! Holds a command's output until the command has exited, and then lets it replace a file.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use rustix::fs::{MemfdFlags, Mode, OFlags, memfd_create};
use rustix::io::Errno;

use super::attributes::may_change;
use super::busy::Closer;
use super::replace::{Contents, if_allowed, is_disk_full, replace, size_limit};
use super::{directory_of, status_if_any};
use crate::world::Pinned;

/// The output lies in a file without a name, so no command can see it, and no kill leaves it behind.
pub(crate) struct PendingOutput {
    file: File,
    /// The directory whose file system holds the output. `None` stands for memory.
    directory: Option<PathBuf>,
    closer: Closer,
    place: Pinned,
}

impl PendingOutput {
    /// Fails at once if the file at `place` could be neither replaced nor written.
    pub fn new(place: Pinned) -> io::Result<Self> {
        let closer = Closer::new();
        let beside = unnamed_file_in(directory_of(&place));
        let old = status_if_any(&place)?;
        let beside = if old.is_some() { if_allowed(beside)? } else { Some(beside?) };
        let is_foreign = old.is_some_and(|old| !may_change(&old));
        if beside.is_none() || is_foreign {
            rustix::fs::access(&*place, rustix::fs::Access::WRITE_OK)?;
        }
        let (file, directory) = match beside {
            Some(file) => (file, Some(directory_of(&place).to_owned())),
            None => match unnamed_file_in(&std::env::temp_dir()) {
                Ok(file) => (file, Some(std::env::temp_dir())),
                Err(_) => (memfd_create("output", MemfdFlags::CLOEXEC)?.into(), None),
            },
        };
        Ok(Self { file, directory, closer, place })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Replaces the file, unless it has contents and the output may have been cut short.
    pub fn commit(self, has_failed: bool) -> io::Result<()> {
        if status_if_any(&self.place)?.is_some_and(|old| old.len() > 0) {
            self.check_room(has_failed)?;
        }
        replace(&self.place, Contents::Unnamed(&self.file), None)?;
        self.closer.close(self.file);
        Ok(())
    }

    /// Fails if the command could not have written more. Only the command saw the errors of its
    /// writes, and its status does not say what went wrong.
    fn check_room(&self, has_failed: bool) -> io::Result<()> {
        if self.file.metadata()?.len() >= size_limit() {
            return Err(Errno::FBIG.into());
        }
        let Some(directory) = &self.directory else { return Ok(()) };
        // A file system may refuse a large write while it still has a few blocks.
        let margin = if has_failed { 1 << 20 } else { 1 };
        let mut zeros = io::repeat(0).take(size_limit().min(margin));
        match unnamed_file_in(directory).and_then(|mut probe| io::copy(&mut zeros, &mut probe)) {
            Err(error) if is_disk_full(&error) => Err(error),
            _ => Ok(()),
        }
    }
}

/// Creates a file that has the mode of any new file there, and that can be given a name later if the
/// file system allows that.
fn unnamed_file_in(directory: &Path) -> io::Result<File> {
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    match rustix::fs::open(directory, flags, Mode::from_raw_mode(0o666)) {
        Err(Errno::OPNOTSUPP | Errno::ISDIR | Errno::INVAL) => tempfile::tempfile_in(directory),
        file => Ok(file?.into()),
    }
}
