//! Linux's namespaces: the sandbox that builders run in, and the view of the store that a user's
//! commands get. None of it needs root.
//!
//! A new process must not allocate before it runs its program, since another thread may have held
//! the allocator's lock. So the parent writes out a list of steps, and the child
//! only makes the system calls.

mod chroot;
mod filter;
mod groups;
mod process;
mod shell;
mod steps;
mod supervisor;
mod view;

use std::sync::OnceLock;

pub(crate) use chroot::Chroot;
pub(crate) use groups::WithoutGroups;
pub(crate) use process::{Child, Program};
pub use view::StoreView;

use nix_exec_base::Result;

/// Fails, saying why, if this machine forbids the namespaces. It is tried once.
pub fn availability() -> Result<()> {
    static ANSWER: OnceLock<Result<()>> = OnceLock::new();
    ANSWER.get_or_init(|| own_proc().or_else(|_| chroot::probe(c"tmpfs"))).clone()
}

/// Fails if a sandbox cannot have a `/proc` of its own. The kernel refuses one where part of the
/// host's is covered, as in containers.
pub(crate) fn own_proc() -> Result<()> {
    static ANSWER: OnceLock<Result<()>> = OnceLock::new();
    ANSWER.get_or_init(|| chroot::probe(c"proc")).clone()
}
