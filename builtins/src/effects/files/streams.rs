//! Opens and writes files that may be pipes, in such a way that a cancellation ends the wait.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::time::Duration;

use nix_exec_base::Cancel;
use rustix::event::PollFlags;
use rustix::fs::{Mode, OFlags};
use rustix::io::{Errno, ioctl_fionbio};

use crate::effects::wait::{Waiter, write_ready};

/// A terminal that a script opens must not become its controlling terminal.
const ALWAYS: OFlags = OFlags::CLOEXEC.union(OFlags::NONBLOCK).union(OFlags::NOCTTY);

/// What becomes of the contents of a file that is opened for writing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Opening {
    Truncate,
    Append,
}

/// Opens a file without ever blocking, so a pipe must be polled before it is read.
pub(crate) fn open_to_read(path: &Path) -> io::Result<File> {
    let file = File::from(rustix::fs::open(path, ALWAYS | OFlags::RDONLY, Mode::empty())?);
    if file.metadata()?.is_dir() { Err(Errno::ISDIR.into()) } else { Ok(file) }
}

/// Opens a regular file or a directory. It does not wait, should a pipe have taken the file's place.
pub(super) fn open_regular(path: &Path) -> io::Result<File> {
    Ok(rustix::fs::open(path, ALWAYS | OFlags::NOFOLLOW, Mode::empty())?.into())
}

/// Reads a pipe or a device to its end, and takes no more from it once it has been cancelled.
pub(super) fn read_stream(path: &Path, cancel: &Cancel) -> io::Result<Vec<u8>> {
    let mut stream = open_to_read(path)?;
    let waiter = Waiter::new(cancel)?;
    let mut contents = Vec::new();
    let mut buffer = vec![0; 64 << 10];
    loop {
        waiter.wait(&[(stream.as_fd(), PollFlags::IN)], None)?;
        match stream.read(&mut buffer) {
            Ok(0) => return Ok(contents),
            Ok(count) => {
                contents.try_reserve(count)?;
                contents.extend_from_slice(&buffer[..count]);
            }
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            Err(error) => return Err(error),
        }
    }
}

/// Opens a file for another program to read. A named pipe is waited for until it has had a writer.
pub(crate) fn open_to_read_waiting(path: &Path, cancel: &Cancel) -> io::Result<File> {
    let file = open_to_read(path)?;
    if file.metadata()?.file_type().is_fifo() {
        Waiter::new(cancel)?.wait(&[(file.as_fd(), PollFlags::IN)], None)?;
    }
    ioctl_fionbio(&file, false)?;
    Ok(file)
}

/// Opens a file for writing. A named pipe is waited for until it has a reader.
pub(super) fn open_to_write(
    path: &Path,
    opening: Opening,
    more_flags: OFlags,
    cancel: &Cancel,
) -> io::Result<File> {
    let position = if opening == Opening::Append { OFlags::APPEND } else { OFlags::TRUNC };
    let flags = ALWAYS | OFlags::WRONLY | position | more_flags;
    loop {
        match rustix::fs::open(path, flags, Mode::from_raw_mode(0o666)) {
            Ok(file) => {
                ioctl_fionbio(&file, false)?;
                return Ok(file.into());
            }
            Err(Errno::NXIO) if path.metadata()?.file_type().is_fifo() => {}
            // Another process has a lease on the file, and has been told to give it up.
            Err(Errno::WOULDBLOCK) => {}
            Err(error) => return Err(error.into()),
        }
        cancel.sleep(Duration::from_millis(10))?;
    }
}

/// Writes all of `contents` into a stream, however slow its reader is.
pub(super) fn feed(stream: &File, mut contents: impl Read, cancel: &Cancel) -> io::Result<()> {
    let waiter = Waiter::new(cancel)?;
    let mut buffer = vec![0; 64 << 10];
    loop {
        let count = contents.read(&mut buffer)?;
        if count == 0 {
            return Ok(());
        }
        let mut sent = 0;
        while sent < count {
            waiter.wait(&[(stream.as_fd(), PollFlags::OUT)], None)?;
            sent += write_ready(stream.as_fd(), &buffer[sent..count])?;
        }
    }
}
