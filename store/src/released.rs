//! The paths of release 0.1 whose items have moved.

pub use nix_exec_base::{
    Activity, Cancel, CancelWaker, Config, Context, Error, ErrorKind, Level, Log, Result, Settings,
    settings,
};
pub use nix_exec_transfer::{compression, http};
