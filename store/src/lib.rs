//! The Nix store: its formats, its database and its builds.

pub mod compression;
pub mod http;
