//! The builtins that learn something of the [`World`](crate::world::World): a file per subject.

mod context;
mod derivation;
mod environment;
mod fetch;
pub(crate) mod files;
pub(crate) mod flake;
mod hashes;
pub(crate) mod import;
pub(crate) mod lookup;
mod messages;
mod output_of;
pub mod select;
pub(crate) mod shell_file;
pub(crate) mod sources;

use nix_exec_evaluator::Builtin;

pub(crate) use environment::constants;

pub(crate) static BUILTINS: &[&[Builtin]] = &[
    context::BUILTINS,
    derivation::BUILTINS,
    environment::BUILTINS,
    fetch::tree::BUILTINS,
    fetch::url::BUILTINS,
    files::BUILTINS,
    hashes::BUILTINS,
    import::BUILTINS,
    lookup::BUILTINS,
    messages::BUILTINS,
    sources::BUILTINS,
];

/// Those that an experimental feature turns on.
pub(crate) static EXPERIMENTAL: &[(&str, &[Builtin])] = &[
    ("dynamic-derivations", output_of::BUILTINS),
    ("fetch-tree", fetch::tree::FETCH_TREE),
    ("flakes", flake::BUILTINS),
    ("flakes", flake::REFERENCES),
];
