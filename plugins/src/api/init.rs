//! Making values, other than lists, sets, functions and external values.

use nix_exec_evaluator::Value;

use super::context::{Code, Ctx};
use super::guard::{answer, status};
use super::parameters::{Opaque, Text};
use super::value::{Place, Val};

#[unsafe(no_mangle)]
extern "C" fn nix_alloc_value(context: Ctx, _: Opaque) -> Val {
    answer(context, "nix_alloc_value", |state| state.give(Place::default()))
}

#[unsafe(no_mangle)]
extern "C" fn nix_init_null(context: Ctx, place: Val) -> Code {
    status(context, "nix_init_null", |state| state.init(place, Value::NULL))
}

#[unsafe(no_mangle)]
extern "C" fn nix_init_bool(context: Ctx, place: Val, bool: bool) -> Code {
    status(context, "nix_init_bool", |state| state.init(place, bool.into()))
}

#[unsafe(no_mangle)]
extern "C" fn nix_init_int(context: Ctx, place: Val, int: i64) -> Code {
    status(context, "nix_init_int", |state| state.init(place, state.ev()?.int(int)))
}

#[unsafe(no_mangle)]
extern "C" fn nix_init_float(context: Ctx, place: Val, float: f64) -> Code {
    status(context, "nix_init_float", |state| state.init(place, state.ev()?.float(float)))
}

#[unsafe(no_mangle)]
extern "C" fn nix_init_string(context: Ctx, place: Val, text: Text) -> Code {
    status(context, "nix_init_string", |state| state.init(place, state.ev()?.string(text.bytes()?)))
}

#[unsafe(no_mangle)]
extern "C" fn nix_init_path_string(context: Ctx, _: Opaque, place: Val, text: Text) -> Code {
    status(context, "nix_init_path_string", |state| {
        state.init(place, state.ev()?.path(text.bytes()?).into())
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_copy_value(context: Ctx, place: Val, source: Val) -> Code {
    status(context, "nix_copy_value", |state| state.init(place, state.read(source)?))
}

/// Like the calls, and unlike the rest, Nix lets this one overwrite a value.
#[unsafe(no_mangle)]
extern "C" fn nix_init_apply(context: Ctx, place: Val, function: Val, argument: Val) -> Code {
    status(context, "nix_init_apply", |state| {
        let thunk = state.ev()?.delay(state.share(function)?, [state.share(argument)?]);
        state.get(place)?.set(state, thunk);
        Ok(())
    })
}
