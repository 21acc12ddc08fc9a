//! `builtins.*` and `lib.*`: where the language meets files, processes and the store.
//!
//! This crate is internal to nix-exec. To embed it, use `nix_exec::Engine`.
//!
//! [`evaluate`] takes a [`Setup`], makes an evaluator that has every builtin, and gives the work's
//! result or an [`Exit`]. [`run_script`] runs a `{ args, lib }:` script in it, and [`select`] picks
//! values and derivations as Nix's command-line tools do. [`run_flake`] runs what a flake offers.
//!
//! Each folder uses only those before it:
//!
//! | folder | what |
//! |---|---|
//! | `pure/` | the builtins that need only the evaluator |
//! | `world/` | the one boundary through which evaluation learns anything else |
//! | `impure/` | the builtins that use it: `import`, files, derivations, fetching, flakes |
//! | `effects/` | `lib`: typed requests, their handlers, and layers over them |
//! | `session/` | puts them together |
//!
//! ```
//! use nix_exec_builtins::{Setup, evaluate, parse_text, run_script};
//!
//! let script = "{ args, lib }: lib.mapM (arg: lib.unit (builtins.stringLength arg)) args";
//! let lengths = evaluate(Setup::new(Default::default()), |ev| {
//!     let result = run_script(ev, parse_text(ev, script)?, &["one", "three"])?;
//!     ev.print(ev.force_deeply(result)?)
//! });
//! assert_eq!(lengths.unwrap(), b"[ 3 5 ]");
//! ```
#![cfg_attr(not(test), deny(clippy::disallowed_methods))]

#[expect(clippy::disallowed_methods, reason = "an evaluation that has an effect is not remembered")]
mod effects;
mod impure;
mod pure;
mod released;
mod session;
mod world;

pub use effects::console::write_error;
pub use effects::effect_table;
pub use effects::prefix::prefix;
#[doc(hidden)]
pub use effects::tape::Tape;
pub use impure::import::{load_file, parse_text, read_source, text_source};
pub use impure::lookup::{find_file, resolve_argument};
pub use impure::select;
#[doc(hidden)]
pub use impure::shell_file::shell_file;
pub use pure::json::to_json;
pub use pure::xml::{XmlStyle, to_xml};
#[doc(hidden)]
pub use released::*;
#[doc(hidden)]
pub use session::equip_stores;
pub use session::{
    Engine, EngineError, Exit, Session, Setup, Surroundings, evaluate, places_of, run_flake,
    run_script, update_flake,
};
#[doc(hidden)]
pub use session::{Repl, remembered};
#[doc(hidden)]
pub use world::Permissions;
pub use world::{IntoEval, Place};
