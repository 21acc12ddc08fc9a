//! Where packages come from, besides `<nixpkgs>`.

pub(crate) mod host;
pub(crate) mod pin;
