//! Fetching, as scripts do it. `fetchers/tests` has the cases that need no process of their own.

mod effects;
#[path = "../../fetchers/tests/fetchers/origin/mod.rs"]
pub mod origin;
mod reexec;
mod reference;
mod servers;
