//! The Nix language, with no builtins to speak of and no access to the world.
//!
//! **This crate is internal to nix-exec. To embed it, use `nix_exec::Engine`.** The functions here
//! are not marked `unsafe`, yet a caller that breaks the rules on [`Value`] reads freed memory.
//!
//! [`Program::compile`] parses source text into a compact tree. An [`Evaluator`] loads it and gives
//! a [`Value`], which is a thunk until it is [forced](Evaluator::force). Each function's body is
//! compiled to runnable code when it is first called. [`Builtin`]s are added from outside, and what
//! the language itself needs of files and the store, it asks of a [`Host`]. A failure is an
//! [`Error`], which [`Evaluator::report`] shows with its source.
//!
//! Values live in a garbage-collected heap that finds them in local variables by itself.
//!
//! ```
//! use nix_exec_evaluator::{Builtin, Evaluator, Isolated, Options, Origin};
//!
//! static DOUBLE: Builtin = Builtin::unary("double", |ev, n| Ok(ev.int(ev.force_int(n)? * 2)));
//!
//! let answer = Evaluator::run(Isolated, Options::default(), |ev| {
//!     ev.define_builtins([&DOUBLE], []);
//!     let source = "let set = { n = 21; }; in builtins.double set.n";
//!     ev.force_int(ev.parse(source, Origin::text("example", "/"))?)
//! });
//! assert_eq!(answer.flatten().unwrap(), 42);
//! ```
#![cfg_attr(not(test), deny(clippy::disallowed_methods))]

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
compile_error!("the collector knows the registers of x86-64 and AArch64 only");

pub mod arithmetic;
mod census;
mod code;
mod coerce;
mod compare;
mod compile;
mod error;
mod evaluator;
mod force;
mod globals;
mod heap;
mod poll;
mod print;
mod profile;
mod report;
mod source;
mod stack;
mod symbol;
mod syntax;
mod unparse;
mod value;

#[doc(hidden)]
pub use census::Census;
pub use coerce::Coercion;
pub use error::{Error, ErrorKind, Result, ResultExt, nearest};
pub use evaluator::{Evaluator, Host, Isolated, Observed, Options};
pub use heap::{Root, RootVec};
pub use poll::Interrupter;
pub use print::{write_float, write_string};
#[doc(hidden)]
pub use profile::Measure;
pub use report::ReportStyle;
pub use source::{Location, Origin, Pos, Source};
pub use symbol::Symbol;
pub use syntax::{Dialect, Program, SyntaxError};
pub use value::{
    Attr, Attrs, AttrsBuilder, Builtin, Context, ContextBuilder, Dependency, External, Foreign,
    Formal, Function, Lambda, List, Path, Record, RecordType, Str, StringBuilder, Type, Value,
    View,
};
