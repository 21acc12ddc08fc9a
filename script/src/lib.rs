//! nix-script: scripts in any language, built on their first run and cached.
//!
//! A script's `#!` lines are its [`Directives`], in which packages are Nix [`Expression`]s. A
//! [`Script`] joins them to the files that are built, and writes a `default.nix` from both. A
//! [`Cache`] turns a script into a [`Program`]: by following a link if the script's derivation is
//! remembered and built, and else by evaluating and building. The program then replaces this process.
//! `shell/` is the environment of a derivation, for `--shell` and for nix-shell.
//!
//! ```
//! use nix_exec_script::Directives;
//!
//! let text = b"#!/usr/bin/env nix-script\n#!build cc -o $OUT $SRC\n#!buildInputs gcc (f zlib)\n";
//! let directives = Directives::parse(text, "#!")?;
//! assert_eq!(directives.build_command.unwrap(), "cc -o $OUT $SRC");
//! let names: Vec<_> = directives.build_inputs.iter().map(|input| input.name()).collect();
//! assert_eq!(names, [Some("gcc"), None]);
//! # Ok::<(), nix_exec_base::Error>(())
//! ```

#[cfg_attr(not(test), deny(clippy::disallowed_methods))]
mod build;
mod cache;
mod directives;
mod entry;
mod locate;
#[cfg_attr(not(test), deny(clippy::disallowed_methods))]
mod packages;
mod program;
mod recipe;
mod script;
#[doc(hidden)]
#[cfg_attr(not(test), deny(clippy::disallowed_methods))]
pub mod shell;

pub use cache::Cache;
pub use directives::{Directives, Expression};
pub use program::{Program, ShellOptions};
pub use script::{Goal, Script};
