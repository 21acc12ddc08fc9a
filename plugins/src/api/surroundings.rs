//! The version, the settings, and the functions with which a program would set up Nix.
//!
//! Those that make evaluators or change future ones have no use in a plugin, and the header leaves
//! them out. They are defined, to fail, so that a binding which mentions the whole API still loads.

use std::ffi::c_char;

use super::Fault;
use super::context::{Code, Ctx};
use super::guard::{answer, status};
use super::parameters::{Opaque, Receiver, Text};

#[unsafe(no_mangle)]
extern "C" fn nix_version_get() -> *const c_char {
    crate::NIX_VERSION.as_ptr()
}

#[unsafe(no_mangle)]
extern "C" fn nix_setting_get(context: Ctx, name: Text, receiver: Receiver, data: Opaque) -> Code {
    status(context, "nix_setting_get", |state| {
        let name = name.utf8()?;
        let unset = || Fault::missing(format!("the setting '{name}' has not been given a value"));
        receiver.send(state.host.setting(state.ev()?, name).ok_or_else(unset)?, data)
    })
}

/// Defines functions that do the same whatever follows their context.
macro_rules! alike {
    ($guard:ident($outcome:expr) -> $result:ty: $($name:ident),+) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name(context: Ctx) -> $result {
            $guard(context, stringify!($name), |_| $outcome)
        }
    )+};
}

fn refusal<T>() -> Result<T, Fault> {
    Err(Fault::misuse(
        "a plugin cannot make or configure evaluators; use the EvalState it is given",
    ))
}

alike!(status(Ok(())) -> Code:
    nix_libutil_init, nix_libstore_init, nix_libstore_init_no_load_config, nix_libexpr_init);
alike!(status(refusal()) -> Code:
    nix_setting_set, nix_register_primop, nix_eval_state_builder_load,
    nix_eval_state_builder_set_lookup_path);
alike!(answer(refusal()) -> Opaque:
    nix_state_create, nix_eval_state_builder_new, nix_eval_state_build);

/// It can only be given NULL.
#[unsafe(no_mangle)]
extern "C" fn nix_eval_state_builder_free(_: Opaque) {}

/// It can only be given NULL, or the state that the plugin borrows.
#[unsafe(no_mangle)]
extern "C" fn nix_state_free(_: Opaque) {}
