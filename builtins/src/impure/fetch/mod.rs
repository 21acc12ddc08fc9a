//! The builtins that fetch.

pub(super) mod tree;
pub(super) mod url;
