//! Runs programs written in the Nix language, inside a Rust program.
//!
//! An [`Engine`] holds settings and the effects that you add to `lib.io`. It evaluates an expression
//! or runs a `{ args, lib }:` script, and gives the result as any type that serde can read, or else
//! an [`EngineError`]. Each call has an evaluator of its own, and nothing of that outlives it.
//!
//! ```
//! use nix_exec::Engine;
//!
//! let engine = Engine::new()?
//!     .setting("store", "dummy://")
//!     .effect("double", |n: i64| n.checked_mul(2).ok_or("it is too large"));
//!
//! assert_eq!(engine.evaluate::<Vec<i64>>("map (n: n + 1) [ 1 2 ]")?, [2, 3]);
//! assert_eq!(engine.run::<i64>("{ args, lib }: lib.io.double 21", &[])?, 42);
//! # Ok::<(), nix_exec::EngineError>(())
//! ```

pub use nix_exec_builtins::{Engine, EngineError};

// The rest is what the programs `nix-exec` and `nix-script` share, and is no interface.
#[doc(hidden)]
pub mod generate;
#[doc(hidden)]
pub mod memory;
#[doc(hidden)]
pub mod options;
mod program;

#[doc(hidden)]
pub use program::{conclude, print};
