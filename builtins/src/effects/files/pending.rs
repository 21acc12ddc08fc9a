//! Holds a command's output until the command has exited, and then lets it replace a file.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Instant;

use nix_exec_base::lock;
use rustix::fs::{MemfdFlags, Mode, OFlags, memfd_create};
use rustix::io::Errno;

use super::attributes::may_change;
use super::busy::Closer;
use super::replace::{
    Contents, check_can_overwrite, if_allowed, is_disk_full, replace, size_limit,
};
use super::{directory_of, status_if_any};
use crate::world::Pinned;

/// The output lies in a file without a name, so no command can see it, and no kill leaves it behind.
pub(crate) struct PendingOutput {
    /// It is `None` for output in memory. It comes first, so that it is dropped before the file.
    room: Option<Room>,
    file: File,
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
            check_can_overwrite(&place)?;
        }
        let (file, directory) = match beside {
            Some(file) => (file, Some(directory_of(&place).to_owned())),
            None => match unnamed_file_in(&std::env::temp_dir()) {
                Ok(file) => (file, Some(std::env::temp_dir())),
                Err(_) => (memfd_create("output", MemfdFlags::CLOEXEC)?.into(), None),
            },
        };
        let device = file.metadata()?.dev();
        let room = directory.map(|directory| Room { directory, device, since: Instant::now() });
        Ok(Self { room, file, closer, place })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Replaces the file, unless it has contents and the output may have been cut short.
    pub fn commit(self, has_failed: bool) -> io::Result<()> {
        if status_if_any(&self.place)?.is_some_and(|old| old.len() > 0) {
            self.check_room(has_failed)?;
        }
        drop(self.room);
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
        // A file system may refuse a large write while it still has a few blocks.
        let margin = if has_failed { 1 << 20 } else { 1 };
        self.room.iter().try_for_each(|room| room.check(margin))
    }
}

/// When each file system was last seen to be full. Discarding one command's output makes room
/// again, which must not hide that from the commands that ran beside it.
static LAST_FULL: Mutex<BTreeMap<u64, Instant>> = Mutex::new(BTreeMap::new());

/// The free space of the file system that holds a command's output.
struct Room {
    directory: PathBuf,
    device: u64,
    /// When the command started.
    since: Instant,
}

impl Room {
    /// Fails unless `margin` bytes can be written, or if the disk has been full meanwhile.
    fn check(&self, margin: u64) -> io::Result<()> {
        let mut zeros = io::repeat(0).take(size_limit().min(margin));
        let probe = unnamed_file_in(&self.directory);
        match probe.and_then(|mut probe| io::copy(&mut zeros, &mut probe)) {
            Err(error) if is_disk_full(&error) => Err(error),
            _ if lock(&LAST_FULL).get(&self.device) > Some(&self.since) => Err(Errno::NOSPC.into()),
            _ => Ok(()),
        }
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        let system = rustix::fs::statvfs(&self.directory);
        if system.is_ok_and(|system| system.f_blocks > 0 && system.f_bavail == 0) {
            lock(&LAST_FULL).insert(self.device, Instant::now());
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
