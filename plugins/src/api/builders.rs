//! Making lists and sets.

use std::cell::RefCell;
use std::ffi::c_uint;

use nix_exec_evaluator::{Builtin, Symbol, Value};

use super::Fault;
use super::context::{Code, Ctx};
use super::guard::{answer, free, status};
use super::parameters::{Opaque, Text, unsigned};
use super::value::Val;
use crate::FAILURE;
use crate::objects::{Body, Handle, Slot};

struct ListBuilder {
    len: usize,
    /// As far as the last that was inserted.
    items: RefCell<Vec<Option<Slot>>>,
}

impl Body for ListBuilder {
    fn c_type() -> &'static str {
        "ListBuilder"
    }
}

#[unsafe(no_mangle)]
extern "C" fn nix_make_list_builder(context: Ctx, _: Opaque, len: usize) -> Handle<ListBuilder> {
    answer(context, "nix_make_list_builder", |state| {
        unsigned(len)?;
        state.give(ListBuilder { len, items: RefCell::default() })
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_list_builder_insert(
    context: Ctx,
    builder: Handle<ListBuilder>,
    index: c_uint,
    value: Val,
) -> Code {
    status(context, "nix_list_builder_insert", |state| {
        let (builder, index, value) = (state.get(builder)?, index as usize, state.share(value)?);
        if index >= builder.len {
            return Err(Fault::out_of_range(index, builder.len));
        }
        let mut items = builder.items.borrow_mut();
        if index >= items.len() {
            items.resize_with(index + 1, || None);
        }
        items[index] = Some(state.slots.hold(value));
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_make_list(context: Ctx, builder: Handle<ListBuilder>, place: Val) -> Code {
    static HOLE: Builtin = Builtin::unary("nix_make_list", |_, _| {
        Err(FAILURE.error("a plugin made a list without inserting this item"))
    });
    status(context, "nix_make_list", |state| {
        let (ev, builder) = (state.ev()?, state.get(builder)?);
        let (items, hole) = (builder.items.borrow(), ev.delay((&HOLE).into(), [Value::NULL]));
        let item = |index| items.get(index).and_then(Option::as_ref).map_or(hole, Slot::get);
        state.init(place, ev.list_with(builder.len, item))
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_list_builder_free(builder: Handle<ListBuilder>) {
    free("nix_list_builder_free", builder);
}

#[derive(Default)]
struct BindingsBuilder(RefCell<Vec<(Symbol, Slot)>>);

impl Body for BindingsBuilder {
    fn c_type() -> &'static str {
        "BindingsBuilder"
    }
}

#[unsafe(no_mangle)]
extern "C" fn nix_make_bindings_builder(
    context: Ctx,
    _: Opaque,
    _capacity: usize,
) -> Handle<BindingsBuilder> {
    answer(context, "nix_make_bindings_builder", |state| state.give(BindingsBuilder::default()))
}

#[unsafe(no_mangle)]
extern "C" fn nix_bindings_builder_insert(
    context: Ctx,
    builder: Handle<BindingsBuilder>,
    name: Text,
    value: Val,
) -> Code {
    status(context, "nix_bindings_builder_insert", |state| {
        let attr = (state.ev()?.intern(name.bytes()?), state.slots.hold(state.share(value)?));
        state.get(builder)?.0.borrow_mut().push(attr);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_make_attrs(context: Ctx, place: Val, builder: Handle<BindingsBuilder>) -> Code {
    status(context, "nix_make_attrs", |state| {
        let ev = state.ev()?;
        let mut set = ev.attrs_builder();
        for (name, value) in state.get(builder)?.0.borrow().iter() {
            set.insert(*name, value.get());
        }
        state.init(place, set.finish(ev))
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_bindings_builder_free(builder: Handle<BindingsBuilder>) {
    free("nix_bindings_builder_free", builder);
}
