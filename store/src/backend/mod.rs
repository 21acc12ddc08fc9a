//! The stores that are elsewhere (a daemon, a binary cache, a remote builder), and opening a store
//! of any kind. A new kind implements `Store` and gets an arm in `open.rs`.

mod cache;
mod daemon;
mod open;
mod remote;
pub mod serve;

pub use open::{open, open_candidates, open_until, open_uri};
