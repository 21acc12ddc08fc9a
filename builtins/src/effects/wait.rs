//! Waiting for file descriptors in a way that a cancellation ends.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use nix_exec_base::{Cancel, CancelWaker, reason};
use nix_exec_evaluator::Result;
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::io::Errno;
use rustix::pipe::PIPE_BUF;

use super::request::Reply;
use crate::world::IO;

pub(super) struct Waiter<'c> {
    cancel: &'c Cancel,
    /// Becomes readable at a cancellation.
    bell: Arc<OwnedFd>,
    _waker: CancelWaker,
}

impl<'c> Waiter<'c> {
    pub fn new(cancel: &'c Cancel) -> std::io::Result<Self> {
        let bell = Arc::new(eventfd(0, EventfdFlags::CLOEXEC)?);
        let rung = bell.clone();
        let waker = cancel.on_cancel(move || _ = rustix::io::write(rung, &1u64.to_ne_bytes()));
        Ok(Self { cancel, bell, _waker: waker })
    }

    /// Returns when one of `fds` may be ready or `timeout` is over, and fails if cancelled.
    pub fn wait(
        &self,
        fds: &[(BorrowedFd, PollFlags)],
        timeout: Option<Duration>,
    ) -> std::io::Result<()> {
        let mut all: Vec<_> =
            fds.iter().map(|&(fd, flags)| PollFd::from_borrowed_fd(fd, flags)).collect();
        all.push(PollFd::new(&self.bell, PollFlags::IN));
        match poll(&mut all, timeout.and_then(|timeout| timeout.try_into().ok()).as_ref()) {
            Ok(_) | Err(Errno::INTR) => Ok(self.cancel.check()?),
            Err(error) => Err(error.into()),
        }
    }
}

/// Whether using `fd` now would not block.
pub(super) fn is_ready(fd: BorrowedFd, flags: PollFlags) -> bool {
    poll(&mut [PollFd::from_borrowed_fd(fd, flags)], Some(&Timespec::default())) == Ok(1)
}

/// Writes as much as can be without blocking, and tells how much that was.
pub(super) fn write_ready(to: BorrowedFd, text: &[u8]) -> Result<usize, Errno> {
    let mut sent = 0;
    while sent < text.len() && is_ready(to, PollFlags::OUT) {
        // A pipe that is ready has room for this much.
        match rustix::io::write(to, &text[sent..text.len().min(sent + PIPE_BUF)]) {
            Ok(count) => sent += count,
            Err(Errno::INTR | Errno::AGAIN) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(sent)
}

/// Lets other fibers run until `fd` may be ready, and then goes on.
pub(super) fn when_ready<T: Send + 'static>(
    fd: impl AsFd + Send + 'static,
    flags: PollFlags,
    then: impl FnOnce() -> Result<Reply<T>> + Send + 'static,
) -> Reply<T> {
    let wait = move |cancel: &Cancel| {
        let waited = Waiter::new(cancel).and_then(|it| it.wait(&[(fd.as_fd(), flags)], None));
        waited.map_err(|error| IO.error(format!("cannot wait for a stream: {}", reason(error))))
    };
    Reply::after(wait, |_, ()| then())
}
