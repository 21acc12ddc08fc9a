//! Supplementary groups, which no process can give up once it is in a user namespace of ours.

use rustix::process::Gid;
use rustix::thread::set_thread_groups;

use nix_exec_base::{Context, Result};

/// While this lasts, this thread and what it starts are in no supplementary group.
pub(crate) struct WithoutGroups(Vec<Gid>);

impl WithoutGroups {
    /// It fails unless we may change our groups, as a rule by being root.
    pub fn new() -> Result<Self> {
        let groups = rustix::process::getgroups()?;
        set_thread_groups(&[]).context(|| "setgroups failed")?;
        Ok(Self(groups))
    }
}

impl Drop for WithoutGroups {
    fn drop(&mut self) {
        let _ = set_thread_groups(&self.0);
    }
}
