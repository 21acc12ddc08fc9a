//! Keeps a program that has just been written from failing to start with "Text file busy".
//!
//! The kernel runs no file that is open for writing. A command that another thread starts has a copy
//! of each of our descriptors from its `fork` until its `exec`, so a file may stay open for a moment
//! after we have closed it. A lock from `flock` lasts until the last copy is closed, and so tells when
//! that moment is over.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

/// How long to wait for the copies. A daemon that a command has left behind may keep its own for good.
const PATIENCE: Duration = Duration::from_millis(250);

static SPAWNS_BEGUN: AtomicU64 = AtomicU64::new(0);
static SPAWNS_ENDED: AtomicU64 = AtomicU64::new(0);

/// Calls `spawn`, which starts a process, so that open files can tell that it may have inherited them.
pub(crate) fn spawning<T>(spawn: impl FnOnce() -> T) -> T {
    SPAWNS_BEGUN.fetch_add(1, SeqCst);
    let outcome = spawn();
    SPAWNS_ENDED.fetch_add(1, SeqCst);
    outcome
}

/// Is made before a file is opened for writing, and then closes that file.
pub(super) struct Closer {
    spawns_ended: u64,
}

impl Closer {
    pub fn new() -> Self {
        Self { spawns_ended: SPAWNS_ENDED.load(SeqCst) }
    }

    /// Closes a regular file, and waits until no process that is being started has it open either.
    pub fn close(self, file: File) {
        if SPAWNS_BEGUN.load(SeqCst) == self.spawns_ended {
            return;
        }
        let Ok(probe) = File::open(format!("/proc/self/fd/{}", file.as_raw_fd())) else { return };
        if file.try_lock().is_err() {
            return;
        }
        drop(file);
        let deadline = Instant::now() + PATIENCE;
        while probe.try_lock_shared().is_err() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_micros(100));
        }
        _ = probe.unlock();
    }
}
