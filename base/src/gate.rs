//! Holds the code that fetches and builds to a script's permissions.
//!
//! Our own code asks the [`Gate`] for each server and each file, and opens a file by the name that it
//! gets back. Code that opens files by itself, such as gix, runs [`confined`](Gate::confined).

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::Result;
use crate::links::LastLink;

/// A name for a file that stays good while it is kept.
pub type Admitted = Box<dyn AsRef<Path>>;

/// What confined code may do with files.
#[derive(Clone, Copy)]
pub enum Reach<'a> {
    /// It may read what is granted, and these files too.
    Reading(&'a [PathBuf]),
    /// It may read and write what is granted.
    Writing,
}

/// Decides for a [`Gate`]. A refusal has the kind [`Refused`](crate::ErrorKind::Refused).
pub trait Keeper: Send + Sync {
    /// Fails unless this server may be contacted.
    fn connect(&self, host: &str, port: u16) -> Result<()>;

    /// Fails unless this file or tree may be read. What it gives leads nowhere else.
    fn read(&self, path: &Path, last: LastLink) -> Result<Admitted>;

    /// Has the kernel hold the calling thread to `reach` for the rest of its life, or fails.
    fn confine_thread(&self, reach: Reach) -> Result<()>;

    /// Names the servers and the files that are granted, unless all of them are.
    fn scope(&self) -> Option<Vec<u8>>;
}

/// Admits everything, unless it has a [`Keeper`].
#[derive(Clone, Default)]
pub struct Gate(pub Option<Arc<dyn Keeper>>);

impl Gate {
    /// Whether it may refuse anything.
    pub fn is_kept(&self) -> bool {
        self.0.is_some()
    }

    /// As [`Keeper::connect`].
    pub fn connect(&self, host: &str, port: u16) -> Result<()> {
        self.0.as_ref().map_or(Ok(()), |keeper| keeper.connect(host, port))
    }

    /// As [`Keeper::read`].
    pub fn read(&self, path: &Path, last: LastLink) -> Result<Admitted> {
        match &self.0 {
            Some(keeper) => keeper.read(path, last),
            None => Ok(Box::new(path.to_owned())),
        }
    }

    /// Does `work` where it cannot open a file that is out of its `reach`, by whatever route.
    pub fn confined<T: Send>(
        &self,
        reach: Reach,
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Result<T> {
        let Some(keeper) = &self.0 else { return work() };
        std::thread::scope(|scope| {
            let confined = || keeper.confine_thread(reach).and_then(|()| work());
            let thread = std::thread::Builder::new().spawn_scoped(scope, confined)?;
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// As [`Keeper::scope`]. What is cached under one scope must not be used under another.
    pub fn scope(&self) -> Option<Vec<u8>> {
        self.0.as_ref()?.scope()
    }
}

impl fmt::Debug for Gate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Gate").field(&self.is_kept()).finish()
    }
}
