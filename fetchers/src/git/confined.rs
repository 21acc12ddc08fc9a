//! Keeps a local repository where only confined code can use it.
//!
//! gix opens whatever a repository's links and settings name, and does so lazily. Under a restriction
//! every use of such a repository therefore runs on a thread that the kernel holds to the grants.

use std::path::PathBuf;

use nix_exec_base::gate::{Gate, Reach};

use crate::Result;

/// A repository, or something that holds one.
pub(super) struct Confined<T> {
    value: T,
    gate: Gate,
    /// The user's own files that it may read beside what is granted.
    also_readable: Vec<PathBuf>,
}

impl<T: Send> Confined<T> {
    pub fn open(
        gate: &Gate,
        also_readable: Vec<PathBuf>,
        open: impl FnOnce() -> Result<T> + Send,
    ) -> Result<Self> {
        let value = gate.confined(Reach::Reading(&also_readable), open)?;
        Ok(Self { value, gate: gate.clone(), also_readable })
    }

    /// Wraps a mirror, whose settings and links no script can have written.
    pub fn trusted(value: T) -> Self {
        Self { value, gate: Gate::default(), also_readable: Vec::new() }
    }

    /// Lends it to `work`, which can neither write a file nor read one that is not granted.
    pub fn with<R: Send>(&mut self, work: impl FnOnce(&T) -> Result<R> + Send) -> Result<R> {
        let value = &mut self.value;
        self.gate.confined(Reach::Reading(&self.also_readable), move || work(value))
    }
}
