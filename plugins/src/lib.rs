//! Native plugins: loading them, and the C API of Nix through which they see values and stores.
//!
//! [`call`] loads a shared library and calls one of its functions. What that function may ask for
//! is declared in `include/nix-exec.h` and defined here; a program makes it visible to plugins by
//! linking with `--dynamic-list=exports.list`. Whatever lies beyond the evaluator comes from a
//! [`Host`] and the [`Store`]s that it opens.
//!
//! The pointers that a plugin gets are numbers in a table, never addresses, so one that is stale or
//! of the wrong kind is an error and not a crash.
//!
//! ```
//! use nix_exec_evaluator::{Evaluator, Isolated, Options};
//! use nix_exec_io_monad::Failure;
//! use nix_exec_plugins::{FAILURE, call};
//!
//! let error = Evaluator::run(Isolated, Options::default(), |ev| {
//!     let arguments = ev.force_list(ev.list(&[ev.int(21)]))?;
//!     ev.force_int(call(ev, &Isolated, "/no/such/plugin.so".as_ref(), b"twice", arguments)?)
//! });
//! let error = error.flatten().unwrap_err();
//! assert_eq!(Failure::of(&error), Some(FAILURE));
//! assert!(error.to_string().starts_with("cannot load the plugin '/no/such/plugin.so'"));
//! ```

mod api;
mod command_line;
mod host;
mod load;
mod objects;
mod state;

use std::path::Path;

use nix_exec_evaluator::{Evaluator, List, Result, Value};
use nix_exec_io_monad::Failure;

pub use command_line::share_command_line;
pub use host::{Host, Realised, Store};

/// A plugin could not be loaded, reported an error, or misused the API.
pub const FAILURE: Failure = Failure("plugin");

/// The release of Nix whose API this is.
const NIX_VERSION: &std::ffi::CStr = c"2.26.3";

/// Calls the function `symbol` of the shared library at the absolute path `file`, and gives its
/// result, forced. The library stays loaded for good, and may do all that this process may. An
/// evaluator keeps the first `host` that it is given.
pub fn call(
    ev: &Evaluator,
    host: &'static dyn Host,
    file: &Path,
    symbol: &[u8],
    arguments: List,
) -> Result<Value> {
    let state = state::State::of(ev, host);
    // Loading runs the library's constructors, which may use the API.
    let function =
        state.enter(|| load::function(file, symbol, &|path| host.locate(ev, path)))??;
    api::Callee::new(function, symbol).call(&state, arguments)
}
