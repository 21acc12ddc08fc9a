//! The builtins that need only the evaluator: a file per subject, with a table in which a
//! builtin's name, arity and body stand together.

pub(crate) mod arguments;
pub(crate) mod attrs;
mod control;
pub(crate) mod encoding;
mod grisu;
pub(crate) mod json;
mod lists;
mod numbers;
mod regex;
mod sort;
pub(crate) mod strings;
pub(crate) mod toml;
mod types;
pub(crate) mod versions;
pub(crate) mod xml;

use nix_exec_evaluator::Builtin;

pub(crate) static BUILTINS: &[&[Builtin]] = &[
    attrs::BUILTINS,
    control::BUILTINS,
    json::BUILTINS,
    lists::BUILTINS,
    numbers::BUILTINS,
    regex::BUILTINS,
    sort::BUILTINS,
    strings::BUILTINS,
    toml::BUILTINS,
    types::BUILTINS,
    versions::BUILTINS,
    xml::BUILTINS,
];

/// Those that an experimental feature turns on. They replace any others of their names.
pub(crate) static EXPERIMENTAL: &[(&str, &[Builtin])] =
    &[("parse-toml-timestamps", toml::WITH_TIMESTAMPS)];
