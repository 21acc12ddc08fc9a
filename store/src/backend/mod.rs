//! The stores that are elsewhere (a daemon, a binary cache, a remote builder), and opening a store
//! of any kind. A new kind implements `Store` and gets an arm in `open.rs`.

mod cache;
mod daemon;
mod eval_store;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod mirror;
mod open;
mod remote;
pub mod serve;
mod served;
mod socket;
mod ssh;
mod tail;
mod targets;

pub use open::{open, open_candidates, open_until, open_uri};
