//! Tests of the programs, as people run them. A test that needs more than cargo, a C compiler and
//! git says so. It is ignored unless `build.rs` has found what it needs, or `--include-ignored` is
//! passed after `.ci/install`.

mod advice;
mod cases;
mod command_line;
mod compiled_cache;
mod differential;
mod effects;
mod embedding;
mod evaluate;
mod examples;
mod fetch;
mod flakes;
mod helpers;
mod install;
mod layout;
mod limits;
mod manual;
mod memory;
mod nix_script;
mod nix_shell;
mod permissions;
mod plugins;
mod profile;
mod remote;
mod repl;
mod replay;
mod saved_files;
mod settings;
mod store;
mod support;
mod unsafe_lib;
