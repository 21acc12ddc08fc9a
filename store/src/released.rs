//! The paths of release 0.1 whose items have moved.

pub use nix_exec_base::{
    Activity, Cancel, CancelWaker, Config, Context, Error, ErrorKind, Level, Log, Result, Settings,
    settings,
};
pub use nix_exec_transfer::{compression, http};

pub use crate::local::hooks;

/// What `Store::as_local` yields. That method is the one place where a folder names a later one.
pub(crate) type Local = crate::local::LocalStore;
