//! How the code that fetches asks whether it may, where only it knows what it will come to.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use crate::Result;
use crate::links::LastLink;

/// A name for a file that stays good while it is kept.
pub type Admitted = Box<dyn AsRef<Path>>;

/// Decides for a [`Gate`]. A refusal has the kind [`Refused`](crate::ErrorKind::Refused).
pub trait Keeper: Send + Sync {
    /// Fails unless this server may be contacted.
    fn connect(&self, host: &str, port: u16) -> Result<()>;

    /// Fails unless this file or tree may be read. What it gives leads nowhere else.
    fn read(&self, path: &Path, last: LastLink) -> Result<Admitted>;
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
}

impl fmt::Debug for Gate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Gate").field(&self.is_kept()).finish()
    }
}
