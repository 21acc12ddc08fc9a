//! `nix_realised_string`: a string with all that it mentions built.

use std::ffi::c_char;

use nix_exec_evaluator::Coercion;

use super::Fault;
use super::context::Ctx;
use super::guard::{answer, free};
use super::parameters::{Opaque, terminated};
use super::store::StorePath;
use super::value::Val;
use crate::Realised;
use crate::objects::{Body, Handle, Ref};

struct RealisedString {
    /// With a NUL, on which plugins written for Nix can rely in practice.
    text: Vec<u8>,
    paths: Vec<Ref<StorePath>>,
}

impl Body for RealisedString {
    fn c_type() -> &'static str {
        "nix_realised_string"
    }
}

#[unsafe(no_mangle)]
extern "C" fn nix_string_realise(
    context: Ctx,
    _: Opaque,
    value: Val,
    is_import: bool,
) -> Handle<RealisedString> {
    answer(context, "nix_string_realise", |state| {
        let ev = state.running()?;
        let string = ev.coerce(state.read(value)?, Coercion::INTERPOLATION)?;
        let Realised { text, paths } = state.host.realise(ev, string, is_import)?;
        let paths = paths.into_iter().map(|path| state.make(StorePath(path))).collect();
        state.give(RealisedString { text: terminated(text), paths })
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_realised_string_get_buffer_start(it: Handle<RealisedString>) -> *const c_char {
    answer(None, "nix_realised_string_get_buffer_start", |state| {
        Ok(state.get(it)?.text.as_ptr().cast())
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_realised_string_get_buffer_size(it: Handle<RealisedString>) -> usize {
    answer(None, "nix_realised_string_get_buffer_size", |state| Ok(state.get(it)?.text.len() - 1))
}

#[unsafe(no_mangle)]
extern "C" fn nix_realised_string_get_store_path_count(it: Handle<RealisedString>) -> usize {
    answer(None, "nix_realised_string_get_store_path_count", |state| Ok(state.get(it)?.paths.len()))
}

#[unsafe(no_mangle)]
extern "C" fn nix_realised_string_get_store_path(
    it: Handle<RealisedString>,
    index: usize,
) -> Handle<StorePath> {
    answer(None, "nix_realised_string_get_store_path", |state| {
        let paths = &state.get(it)?.paths;
        paths.get(index).map(Ref::handle).ok_or_else(|| Fault::out_of_range(index, paths.len()))
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_realised_string_free(it: Handle<RealisedString>) {
    free("nix_realised_string_free", it);
}
