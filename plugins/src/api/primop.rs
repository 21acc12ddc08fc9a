//! A plugin's functions: calling one, and making a Nix function of one.

use std::ffi::c_int;
use std::rc::Rc;

use bstr::{BString, ByteSlice};
use nix_exec_evaluator::{Builtin, Foreign, List, Result, Value};

use super::Fault;
use super::context::{Code, Ctx, ErrorContext};
use super::guard::{answer, status};
use super::parameters::{Opaque, Text};
use super::value::{Place, Val};
use crate::FAILURE;
use crate::objects::{Body, Handle, Ref};
use crate::state::State;

/// It may unwind only so that a C++ exception which leaves it has a defined end: an abort.
pub type PrimOpFun = unsafe extern "C-unwind" fn(Opaque, &ErrorContext, Opaque, *mut Val, Val);

pub struct Callee {
    function: PrimOpFun,
    name: BString,
    data: Opaque,
}

impl Callee {
    pub fn new(function: PrimOpFun, name: &[u8]) -> Self {
        Self { function, name: name.into(), data: std::ptr::null() }
    }

    pub fn call(&self, state: &Rc<State>, arguments: List) -> Result<Value> {
        let Self { function, name, data } = self;
        let (context, result) = (ErrorContext::default(), state.make(Place::default()));
        let places: Vec<_> = arguments.iter().map(|it| state.make(Place::of(state, it))).collect();
        let mut handles: Vec<_> = places.iter().map(Ref::handle).chain([Val::default()]).collect();
        // SAFETY: the script or the plugin has said that it is a `PrimOpFun`.
        let returned = state.enter(|| unsafe {
            function(*data, &context, state.pointer(), handles.as_mut_ptr(), result.handle());
        });

        match (returned.err().or_else(|| context.take()), result.get()) {
            (Some(error), _) => Err(error.with_context(format!("in the plugin function '{name}'"))),
            (None, Some(value)) => state.ev()?.force(value),
            (None, None) => {
                let cleared = context.last_message().map(|message| {
                    format!("a later call cleared this from its context: {}", message.as_bstr())
                });
                let message =
                    format!("the plugin function '{name}' set neither its result nor an error");
                Err(FAILURE.error(message).with_hint(cleared))
            }
        }
    }
}

struct PrimOp {
    callee: Callee,
    arity: usize,
}

impl Body for PrimOp {
    fn c_type() -> &'static str {
        "PrimOp"
    }
}

impl Foreign for Ref<PrimOp> {
    fn type_name(&self) -> String {
        PrimOp::c_type().into()
    }
}

/// Takes one more argument. `given` is a list of the `PrimOp` and its arguments so far.
static APPLY: Builtin = Builtin::binary("plugin", |ev, given, argument| {
    let mut all = ev.root_vec();
    all.extend(ev.force_list(given)?.iter().chain([argument]));
    let primop: &Ref<PrimOp> = all[0].as_foreign().expect("`nix_init_primop` put it there");
    if all.len() <= primop.arity {
        return Ok(ev.partial(&APPLY, ev.list(&all)));
    }
    // A plugin that calls itself does so without any safe point in between.
    ev.safe_point()?;
    let state = State::current().expect("it lasts as long as the evaluator");
    primop.callee.call(&state, ev.force_list(ev.list(&all[1..]))?)
});

#[unsafe(no_mangle)]
extern "C" fn nix_alloc_primop(
    context: Ctx,
    function: Option<PrimOpFun>,
    arity: c_int,
    name: Text,
    _argument_names: Opaque,
    _documentation: Opaque,
    data: Opaque,
) -> Handle<PrimOp> {
    answer(context, "nix_alloc_primop", |state| {
        let function = function.ok_or_else(|| Fault::misuse("the function is NULL"))?;
        if arity < 1 {
            return Err(Fault::misuse(format!("a function cannot take {arity} arguments")));
        }
        let callee = Callee { data, ..Callee::new(function, name.bytes()?) };
        state.give(PrimOp { callee, arity: arity as usize })
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_init_primop(context: Ctx, place: Val, primop: Handle<PrimOp>) -> Code {
    status(context, "nix_init_primop", |state| {
        let ev = state.ev()?;
        state.init(place, ev.partial(&APPLY, ev.list(&[ev.foreign(state.get(primop)?)])))
    })
}
