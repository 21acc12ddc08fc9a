//! The builtins that fetch.

pub(super) mod flake;
pub(super) mod tree;
pub(super) mod url;
