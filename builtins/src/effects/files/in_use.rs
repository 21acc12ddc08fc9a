//! Knows the files that this process holds open on a script's behalf, which a rename must not replace.
//!
//! A descriptor stays with the old file. What the script printed afterwards would be lost, and a lock
//! on the old file would keep nobody from locking the new one.
#![expect(unsafe_code)]

use std::fs::Metadata;
use std::os::fd::{BorrowedFd, RawFd};
use std::sync::{LazyLock, Mutex};

use nix_exec_base::lock;

use super::{Identity, identity};

/// The files that `withLock` holds or a running command writes, in any script of this process.
static HELD: Mutex<Vec<Identity>> = Mutex::new(Vec::new());

/// The files that the parent has passed on, such as a log or the lock file of flock(1). Standard
/// input is left out, since a script that replaces it should go on reading the old contents.
static INHERITED: LazyLock<Vec<Identity>> = LazyLock::new(|| {
    let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let listed = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let numbers = [1, 2].into_iter().chain(listed.filter(|&number| number > 2));
    let statuses = numbers.filter_map(inherited_descriptor).flat_map(rustix::fs::fstat);
    statuses.map(|status| (status.st_dev, status.st_ino)).collect()
});

pub(super) fn is_in_use(file: &Metadata) -> bool {
    INHERITED.contains(&identity(file)) || lock(&HELD).contains(&identity(file))
}

/// Makes a file count as in use until it is dropped.
pub(crate) struct InUse(Identity);

impl InUse {
    pub fn new(file: &Metadata) -> Self {
        lock(&HELD).push(identity(file));
        Self(identity(file))
    }
}

impl Drop for InUse {
    fn drop(&mut self) {
        let mut held = lock(&HELD);
        if let Some(index) = held.iter().position(|file| *file == self.0) {
            held.swap_remove(index);
        }
    }
}

/// Returns the descriptor with this number, if it is open and was inherited.
pub(super) fn inherited_descriptor(number: RawFd) -> Option<BorrowedFd<'static>> {
    // SAFETY: this request only reads a flag, and fails for a number that is not open.
    let flags = unsafe { libc::fcntl(number, libc::F_GETFD) };
    // SAFETY: it is open. All that nix-exec opens and closes has the close-on-exec flag, so this one
    // stays open.
    (flags == 0).then(|| unsafe { BorrowedFd::borrow_raw(number) })
}
