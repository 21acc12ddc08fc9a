//! The connection to a daemon, or to an `ssh` that leads to a store.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use super::ssh::Ssh;
use nix_exec_base::{Cancel, CancelWaker, Error, ErrorKind, Result};

pub(super) const BUFFER_SIZE: usize = 64 << 10;
const LOST: ErrorKind = ErrorKind::Io(io::ErrorKind::ConnectionAborted);

/// Whether `error` means that the peer is gone.
pub(super) fn was_lost(error: &Error) -> bool {
    error.kind() == LOST
}

/// A socket whose end reads as an error, so that it is told apart from a cut-off NAR.
#[derive(Clone)]
pub(super) struct Socket(Arc<UnixStream>);

impl Socket {
    pub fn new(stream: UnixStream) -> Self {
        Self(Arc::new(stream))
    }

    pub fn hang_up(&self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }

    /// Makes `cancel` end any wait on it. The peer then drops what it was doing.
    pub fn hang_up_on(&self, cancel: &Cancel) -> CancelWaker {
        let socket = self.clone();
        cancel.on_cancel(move || socket.hang_up())
    }

    pub fn keep_across_exec(&self) -> Result<()> {
        Ok(rustix::io::fcntl_setfd(&self.0, rustix::io::FdFlags::empty())?)
    }

    /// Ends the connection, and adds to `error` what `ssh` knows of its cause.
    pub fn explain(&self, ssh: Option<&mut Ssh>, error: Error) -> Error {
        self.hang_up();
        match ssh.filter(|_| was_lost(&error)).map(Ssh::last_words) {
            Some(words) if !words.is_empty() => Error::with_kind(LOST, format!("{error}: {words}")),
            _ => error,
        }
    }
}

fn or_lost(result: io::Result<usize>, wanted: usize) -> io::Result<usize> {
    match result {
        Ok(count) if count > 0 || wanted == 0 => Ok(count),
        Err(error) if error.kind() == io::ErrorKind::Interrupted => Err(error),
        _ => Err(Error::with_kind(LOST, "the connection was lost").into()),
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        or_lost((&*self.0).read(buffer), buffer.len())
    }
}

impl Write for Socket {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        or_lost((&*self.0).write(data), data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
