//! Linux's namespaces: the sandbox that builders run in, and the view of the store that a user's
//! commands get. None of it needs root.
//!
//! A new process must not allocate before it runs its program, since another thread may have held
//! the allocator's lock. So the parent writes out a list of [steps](steps::Step), and the child
//! only makes the system calls.

mod jail;
mod process;
mod shell;
mod steps;
mod supervisor;
mod view;

use std::sync::OnceLock;

pub(crate) use jail::Jail;
pub(crate) use process::{Child, Program};
pub use view::StoreView;

use crate::Result;

/// Fails, saying why, if this machine forbids the namespaces. It is tried once.
pub fn availability() -> Result<()> {
    static ANSWER: OnceLock<Result<()>> = OnceLock::new();
    ANSWER.get_or_init(jail::probe).clone()
}
