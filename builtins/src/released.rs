//! Names from the first release, which programs may still use.

use nix_exec_evaluator::Result;
use nix_exec_io_monad::Failure;

pub use crate::session::Exit as Ending;
use crate::world::IntoEval;

/// The earlier form of [`IntoEval`].
pub trait StoreResult<T> {
    /// See [`IntoEval::into_eval`].
    fn evaluated(self) -> Result<T>;

    /// See [`IntoEval::failing_as`].
    fn failing_as(self, kind: Failure) -> Result<T>;
}

impl<T> StoreResult<T> for nix_exec_base::Result<T> {
    fn evaluated(self) -> Result<T> {
        self.into_eval()
    }

    fn failing_as(self, kind: Failure) -> Result<T> {
        IntoEval::failing_as(self, kind)
    }
}
