//! Forcing, calling and parsing.

use nix_exec_evaluator::Origin;

use super::Fault;
use super::context::{Code, Ctx};
use super::guard::status;
use super::parameters::{Opaque, Text};
use super::value::Val;
use crate::state::State;

#[unsafe(no_mangle)]
extern "C" fn nix_value_force(context: Ctx, _: Opaque, value: Val) -> Code {
    status(context, "nix_value_force", |state| state.forced(value).map(drop))
}

#[unsafe(no_mangle)]
extern "C" fn nix_value_force_deep(context: Ctx, _: Opaque, value: Val) -> Code {
    status(context, "nix_value_force_deep", |state| {
        state.running()?.force_deeply(state.read(value)?)?;
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_expr_eval_from_string(
    context: Ctx,
    _: Opaque,
    source: Text,
    folder: Text,
    place: Val,
) -> Code {
    status(context, "nix_expr_eval_from_string", |state| {
        let (ev, place) = (state.running()?, state.get(place)?);
        let origin = Origin::text("string", &*ev.path(folder.bytes()?));
        place.set(state, ev.force(ev.parse(source.bytes()?, origin)?)?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_value_call(
    context: Ctx,
    _: Opaque,
    function: Val,
    argument: Val,
    place: Val,
) -> Code {
    status(context, "nix_value_call", |state| call(state, function, &[argument], place))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn nix_value_call_multi(
    context: Ctx,
    _: Opaque,
    function: Val,
    count: usize,
    arguments: *const Val,
    place: Val,
) -> Code {
    status(context, "nix_value_call_multi", |state| {
        let arguments = match count {
            0 => &[],
            _ if arguments.is_null() => return Err(Fault::misuse("the arguments are NULL")),
            // SAFETY: the plugin says that there are so many.
            _ => unsafe { std::slice::from_raw_parts(arguments, count) },
        };
        call(state, function, arguments, place)
    })
}

fn call(state: &State, function: Val, arguments: &[Val], place: Val) -> Result<(), Fault> {
    let (ev, place) = (state.running()?, state.get(place)?);
    let mut values = ev.root_vec();
    for &argument in arguments {
        values.push(state.share(argument)?);
    }
    place.set(state, ev.call(state.read(function)?, &values)?);
    Ok(())
}
