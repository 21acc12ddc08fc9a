//! Write native plugins for nix-exec in safe Rust.
//!
//! A plugin is a `cdylib`. [`export!`] offers functions of it to `lib.dlopen`; each takes its
//! arguments as an array of [`Value`]s, and returns a value or an [`Error`]. A value is a counted
//! reference, which may be kept for as long as is wanted, and is evaluated when it is looked at.
//! [`Store`] answers questions about store paths. A panic becomes an error of the call.
//!
//! ```
//! use nix_exec_sdk::{Result, Value, export};
//!
//! /// `lib.dlopen ./libtwice.so "twice" [ (n: n + 1) 40 ]` yields 42.
//! fn twice([function, start]: [Value; 2]) -> Result<Value> {
//!     function.call(&[function.call(&[start])?])
//! }
//!
//! export!(twice);
//! ```
#![expect(unsafe_code)]

mod call;
mod error;
mod rust_data;
mod store;
mod sys;
mod value;

#[doc(hidden)]
pub use call::enter;
pub use error::{Error, Result};
pub use store::Store;
pub use value::{Type, Value};

use std::ffi::{CStr, OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

/// Exports functions of the type `fn([Value; N]) -> Result<Value>`, each under its own name. That
/// must not be one which the plugin takes from a library, such as `read`.
#[macro_export]
macro_rules! export {
    ($($name:ident),+ $(,)?) => {$(
        const _: () = {
            type Pointer = *mut ::std::ffi::c_void;

            #[unsafe(export_name = stringify!($name))]
            unsafe extern "C" fn exported_function(
                _: Pointer,
                context: Pointer,
                state: Pointer,
                arguments: *const Pointer,
                result: Pointer,
            ) {
                let function = $name;
                // SAFETY: nix-exec calls it as a `PrimOpFun`.
                unsafe { $crate::enter(context, state, arguments, result, &function) }
            }
        };
    )+};
}

/// The process's whole command line. Under `unsafe-lib.nix` it is empty.
pub fn command_line() -> Vec<OsString> {
    // SAFETY: nix-exec sets them before it loads a plugin, to that many C strings.
    unsafe {
        let word =
            |index| OsStr::from_bytes(CStr::from_ptr(*sys::nixexec_argv.add(index)).to_bytes());
        (0..sys::nixexec_argc as usize).map(|index| word(index).into()).collect()
    }
}
