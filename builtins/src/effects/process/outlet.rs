//! Tells whether a stage of a pipe got its SIGPIPE because the next stage had stopped reading.
//!
//! Looking after the stage has died would not do, since the next one may have left only because its
//! input had ended. So we keep a write end of our own, which holds that end of input back until we
//! have looked. The stage's end carries a lock, which goes when its last copy is closed. That tells
//! us when to let go, even if the stage itself runs on.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::time::Duration;

use rustix::event::PollFlags;
use rustix::fs::{FlockOperation, Mode, OFlags, flock};

use crate::effects::wait::is_ready;

/// How often to [`check`](Outlet::check) an outlet that is held.
pub(super) const CHECK_INTERVAL: Duration = Duration::from_millis(20);

/// The pipe from a stage to the next.
pub(super) enum Outlet {
    Held(File),
    Released { had_reader: bool },
}

impl Outlet {
    /// Starts to watch the write end that a stage is about to be given.
    pub fn watch(write_end: &OwnedFd) -> Self {
        let path = format!("/proc/self/fd/{}", write_end.as_raw_fd());
        let flags = OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let ours = flock(write_end, FlockOperation::NonBlockingLockExclusive)
            .and_then(|()| rustix::fs::open(path, flags, Mode::empty()));
        // Without /proc, a SIGPIPE is taken to have its usual cause.
        ours.map_or(Self::Released { had_reader: false }, |ours| Self::Held(ours.into()))
    }

    pub fn is_held(&self) -> bool {
        matches!(self, Self::Held(_))
    }

    /// Lets go if the stage has closed its end.
    pub fn check(&mut self) {
        if matches!(self, Self::Held(ours) if ours.try_lock_shared().is_ok()) {
            self.release();
        }
    }

    /// Lets go, and tells whether the next stage had stopped reading by then.
    pub fn release(&mut self) -> bool {
        let had_reader = match self {
            Self::Held(ours) => !is_ready(ours.as_fd(), PollFlags::empty()),
            Self::Released { had_reader } => *had_reader,
        };
        *self = Self::Released { had_reader };
        !had_reader
    }
}
