//! Opening files so that nobody sees half of one, and so that a pipe cannot hold up a cancellation.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix_exec_base::Cancel;
use nix_exec_evaluator::Result;
use rustix::event::PollFlags;
use rustix::fs::OFlags;
use rustix::io::{Errno, ioctl_fionbio};
use tempfile::NamedTempFile;

use crate::effects::wait::Waiter;
use crate::world::{Guard, Kind, Pinned, SystemResult};

/// A new file that is to take another's place. Dropping it removes it.
pub(crate) struct Draft {
    file: NamedTempFile,
    place: Pinned,
    /// For messages.
    name: PathBuf,
}

impl Draft {
    /// `None` if `path` is a device, a pipe or an open stream, which can only be written to.
    ///
    /// The file keeps its mode unless one is given, and its owner where that is allowed; a symbolic
    /// link to it stays one.
    pub fn replacing(guard: &Guard, path: &Path, mode: Option<u32>) -> Result<Option<Self>> {
        let old = path.metadata().ok();
        if is_stream(path, old.as_ref()) {
            return Ok(None);
        }
        let mode = mode.or(old.as_ref().map(MetadataExt::mode));
        let make = || -> io::Result<Self> {
            let (name, mut options) = (behind_links(path)?, File::options());
            let place = guard.entry(Kind::Write, &name)?;
            options.write(true).create_new(true).mode(mode.map_or(0o666, |mode| mode & 0o600));
            let file = beside(&place, |temporary| options.open(temporary))?;
            if let Some(old) = old {
                _ = std::os::unix::fs::fchown(file.as_file(), Some(old.uid()), Some(old.gid()));
            }
            if let Some(mode) = mode {
                file.as_file().set_permissions(Permissions::from_mode(mode))?;
            }
            Ok(Self { file, place, name })
        };
        make().map(Some).cannot("write", path)
    }

    pub fn file(&self) -> &File {
        self.file.as_file()
    }

    pub fn publish(self) -> Result<()> {
        self.file.persist(&self.place).map(drop).cannot("write", &self.name)
    }
}

pub(super) fn is_stream(path: &Path, status: Option<&fs::Metadata>) -> bool {
    // Such a name means an open stream, even when that goes to a file.
    let descriptors = ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc/self/fd"];
    status.is_some_and(|it| !it.is_file()) || descriptors.iter().any(|it| path.starts_with(it))
}

/// The file that `path` leads to, which need not exist yet.
fn behind_links(path: &Path) -> io::Result<PathBuf> {
    let Ok(target) = path.read_link() else { return Ok(path.into()) };
    match path.canonicalize() {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            behind_links(&path.with_file_name(target))
        }
        outcome => outcome,
    }
}

/// Makes a file under a new name in the folder of `path`. It is removed unless it is persisted.
pub(super) fn beside<T>(
    path: &Path,
    make: impl FnMut(&Path) -> io::Result<T>,
) -> io::Result<NamedTempFile<T>> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    tempfile::Builder::new().prefix(".nix-exec-").make_in(folder.unwrap_or(Path::new(".")), make)
}

const NONBLOCK: i32 = OFlags::NONBLOCK.bits() as i32;

/// It never blocks, so a pipe must be polled before it is read.
pub(crate) fn open_to_read(path: &Path) -> io::Result<File> {
    let file = File::options().read(true).custom_flags(NONBLOCK).open(path)?;
    if file.metadata()?.is_dir() { Err(Errno::ISDIR.into()) } else { Ok(file) }
}

/// For another program to read. A named pipe is waited for until it has had a writer.
pub(crate) fn open_to_read_waiting(path: &Path, cancel: &Cancel) -> io::Result<File> {
    let file = open_to_read(path)?;
    if file.metadata()?.file_type().is_fifo() {
        Waiter::new(cancel)?.wait(&[(file.as_fd(), PollFlags::IN)], None)?;
    }
    ioctl_fionbio(&file, false)?;
    Ok(file)
}

/// To append to it. A named pipe is waited for until it has a reader.
pub(crate) fn open_to_write(path: &Path, cancel: &Cancel) -> io::Result<File> {
    loop {
        match File::options().create(true).append(true).custom_flags(NONBLOCK).open(path) {
            Ok(file) => return Ok(ioctl_fionbio(&file, false).and(Ok(file))?),
            Err(error)
                if Errno::from_io_error(&error) == Some(Errno::NXIO)
                    && path.metadata()?.file_type().is_fifo() =>
            {
                cancel.sleep(Duration::from_millis(10))?;
            }
            Err(error) => return Err(error),
        }
    }
}
