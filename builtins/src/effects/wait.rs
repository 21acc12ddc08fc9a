//! Waiting for file descriptors in a way that a cancellation ends.

use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use nix_exec_base::{Cancel, CancelWaker};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::io::Errno;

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
