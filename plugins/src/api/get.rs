//! Reading values.

use std::ffi::{c_char, c_int, c_uint};
use std::rc::Rc;

use bstr::ByteSlice;
use nix_exec_evaluator::{Attrs, List, Symbol, Type, Value, View};

use super::Fault;
use super::context::{Code, Ctx};
use super::guard::{ambiguous, answer, status};
use super::parameters::{Opaque, Out, Receiver, Text, terminated, unsigned};
use super::value::{Place, Val};
use crate::state::State;

impl State {
    /// Forces a value that must have a certain type.
    pub fn forced_as<T>(
        &self,
        value: Val,
        expected: Type,
        cast: impl FnOnce(Value) -> Option<T>,
    ) -> Result<T, Fault> {
        let value = self.forced(value)?;
        match cast(value) {
            Some(result) => Ok(result),
            None => {
                Err(Fault::misuse(self.ev()?.type_error(expected.describe(), value).to_string()))
            }
        }
    }

    fn list(&self, value: Val) -> Result<List, Fault> {
        self.forced_as(value, Type::List, Value::as_list)
    }

    fn attrs(&self, value: Val) -> Result<Attrs, Fault> {
        self.forced_as(value, Type::Attrs, Value::as_attrs)
    }

    fn name_at(&self, value: Val, index: c_uint) -> Result<Symbol, Fault> {
        let (set, index) = (self.attrs(value)?, index as usize);
        let name = self.contents(value)?.names(self.ev()?, set).get(index).copied();
        name.ok_or_else(|| Fault::out_of_range(index, set.len()))
    }

    fn give_forced(self: &Rc<Self>, value: Value) -> Result<Val, Fault> {
        self.give(Place::of(self, self.force(value)?))
    }
}

#[unsafe(no_mangle)]
extern "C" fn nix_get_type(context: Ctx, value: Val) -> c_int {
    /// As in `ValueType`.
    const ORDER: [Type; 11] = {
        use Type::*;
        [Thunk, Int, Float, Bool, String, Path, Null, Attrs, List, Function, External]
    };
    let kind = answer(context, "nix_get_type", |state| Ok(Some(state.read(value)?.type_of())));
    ORDER.into_iter().take_while(|&other| other != kind.unwrap_or(Type::Null)).count() as c_int
}

#[unsafe(no_mangle)]
extern "C" fn nix_get_typename(context: Ctx, value: Val) -> *mut c_char {
    answer(context, "nix_get_typename", |state| {
        let name = terminated(state.read(value)?.describe());
        // SAFETY: it ends in a NUL.
        Ok(unsafe { libc::strdup(name.as_ptr().cast()) })
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_get_bool(context: Ctx, value: Val) -> bool {
    ambiguous(context, "nix_get_bool", |state| state.forced_as(value, Type::Bool, Value::as_bool))
}

#[unsafe(no_mangle)]
extern "C" fn nix_get_int(context: Ctx, value: Val) -> i64 {
    ambiguous(context, "nix_get_int", |state| state.forced_as(value, Type::Int, Value::as_int))
}

#[unsafe(no_mangle)]
extern "C" fn nix_get_float(context: Ctx, value: Val) -> f64 {
    ambiguous(context, "nix_get_float", |state| {
        state.forced_as(value, Type::Float, |value| match value.view() {
            View::Float(float) => Some(float),
            _ => None,
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_get_string(context: Ctx, value: Val, receiver: Receiver, data: Opaque) -> Code {
    status(context, "nix_get_string", |state| {
        receiver.send(state.forced_as(value, Type::String, Value::as_string)?, data)
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_get_path_string(context: Ctx, value: Val) -> *const c_char {
    answer(context, "nix_get_path_string", |state| {
        Ok(state.lend(&state.forced_as(value, Type::Path, Value::as_path)?))
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_get_list_size(context: Ctx, value: Val) -> c_uint {
    ambiguous(context, "nix_get_list_size", |state| unsigned(state.list(value)?.len()))
}

#[unsafe(no_mangle)]
extern "C" fn nix_get_list_byidx(context: Ctx, value: Val, _: Opaque, index: c_uint) -> Val {
    answer(context, "nix_get_list_byidx", |state| {
        let (list, index) = (state.list(value)?, index as usize);
        state.give_forced(list.get(index).ok_or_else(|| Fault::out_of_range(index, list.len()))?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_get_attrs_size(context: Ctx, value: Val) -> c_uint {
    ambiguous(context, "nix_get_attrs_size", |state| unsigned(state.attrs(value)?.len()))
}

#[unsafe(no_mangle)]
extern "C" fn nix_has_attr_byname(context: Ctx, value: Val, _: Opaque, name: Text) -> bool {
    ambiguous(context, "nix_has_attr_byname", |state| {
        Ok(state.attrs(value)?.get(state.ev()?.intern(name.bytes()?)).is_some())
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_get_attr_byname(context: Ctx, value: Val, _: Opaque, name: Text) -> Val {
    answer(context, "nix_get_attr_byname", |state| {
        let (set, name) = (state.attrs(value)?, name.bytes()?);
        let missing = || Fault::missing(format!("attribute '{}' missing", name.as_bstr()));
        state.give_forced(set.get(state.ev()?.intern(name)).ok_or_else(missing)?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_get_attr_byidx(
    context: Ctx,
    value: Val,
    _: Opaque,
    index: c_uint,
    name: Out<*const c_char>,
) -> Val {
    answer(context, "nix_get_attr_byidx", |state| {
        let (ev, symbol) = (state.ev()?, state.name_at(value, index)?);
        if let Some(name) = name {
            name.write(state.lend(&ev.name(symbol)));
        }
        state.give_forced(ev.select(state.attrs(value)?, symbol)?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_get_attr_name_byidx(
    context: Ctx,
    value: Val,
    _: Opaque,
    index: c_uint,
) -> *const c_char {
    answer(context, "nix_get_attr_name_byidx", |state| {
        Ok(state.lend(&state.ev()?.name(state.name_at(value, index)?)))
    })
}
