//! Things to fetch from: real git repositories, and servers on loopback.
//! The root package's tests use this module too.

#![allow(dead_code, unused_imports, reason = "each of the two test binaries uses a part")]

mod repo;
mod server;

pub use repo::{Repo, listing, run};
pub use server::{Answer, Asked, Server, make_certificate};
