//! External values: a plugin's data inside a value.

use std::any::Any;
use std::cell::RefCell;
use std::ffi::c_int;
use std::ptr::NonNull;

use bstr::ByteSlice;
use nix_exec_evaluator::{
    Context, ContextBuilder, Dependency, Evaluator, Foreign, Str, Type, Value, View,
};

use super::Fault;
use super::context::{Code, Ctx};
use super::guard::{answer, status};
use super::parameters::{Opaque, Text};
use super::value::Val;
use crate::objects::{Body, Handle, Ref, Slot};
use crate::state::State;

type Reply = Handle<Answer>;

/// A `NixCExternalValueDesc`, without the last member, which is never called.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Methods {
    print: Option<unsafe extern "C-unwind" fn(Opaque, Reply)>,
    show_type: Option<unsafe extern "C-unwind" fn(Opaque, Reply)>,
    type_of: Option<unsafe extern "C-unwind" fn(Opaque, Reply)>,
    coerce: Option<unsafe extern "C-unwind" fn(Opaque, Reply, c_int, c_int, Reply)>,
    equal: Option<unsafe extern "C-unwind" fn(Opaque, Opaque) -> c_int>,
    json: Option<unsafe extern "C-unwind" fn(Opaque, Opaque, bool, Reply, bool, Reply)>,
}

/// An `ExternalValue`.
pub enum External {
    Plugin(Data),
    /// One of our own, such as an IO value.
    Native(Slot),
}

impl Body for External {
    fn c_type() -> &'static str {
        "ExternalValue"
    }
}

#[derive(Clone, Copy)]
pub struct Data {
    methods: NonNull<Methods>,
    pointer: Opaque,
}

/// What a method has said so far: its printer, its string and that string's context in one.
#[derive(Default)]
struct Answer {
    text: RefCell<Vec<u8>>,
    dependencies: RefCell<Vec<Dependency>>,
}

impl Body for Answer {
    fn c_type() -> &'static str {
        "printer, string or string context"
    }
}

impl Answer {
    fn context(&self, ev: &Evaluator) -> Context {
        let mut context = ContextBuilder::default();
        self.dependencies.take().into_iter().for_each(|dependency| context.add(dependency.into()));
        context.finish(ev)
    }
}

/// An [`External::Plugin`] in the heap.
#[derive(Clone)]
struct Wrapped(Ref<External>, Data);

impl Wrapped {
    /// Calls a method. There is no answer if it is missing, says nothing or misuses the API.
    fn ask(&self, call: impl FnOnce(Methods, Opaque, Reply) -> Option<()>) -> Option<Ref<Answer>> {
        // The method may start a collection, which `self` need not survive.
        let (Self(_alive, data), state) = (self.clone(), State::current()?);
        let answer = state.make(Answer::default());
        state.enter(|| call(data.methods(), data.pointer, answer.handle())).ok()??;
        let is_empty = answer.text.borrow().is_empty();
        (!is_empty).then_some(answer)
    }

    fn text(
        &self,
        method: impl FnOnce(Methods) -> Option<unsafe extern "C-unwind" fn(Opaque, Reply)>,
    ) -> Option<Vec<u8>> {
        // SAFETY: the header says that these methods are called so.
        let call = |methods, data, reply| method(methods).map(|it| unsafe { it(data, reply) });
        self.ask(call).map(|answer| answer.text.take())
    }
}

impl Data {
    fn methods(self) -> Methods {
        // SAFETY: the header asks that they outlast the value.
        unsafe { self.methods.read() }
    }
}

impl Foreign for Wrapped {
    fn type_name(&self) -> String {
        self.text(|it| it.type_of).map_or("external".into(), |name| name.to_str_lossy().into())
    }

    fn describe(&self) -> String {
        let text = self.text(|it| it.show_type);
        text.map_or(Type::External.describe().into(), |text| text.to_str_lossy().into())
    }

    fn print(&self) -> Vec<u8> {
        self.text(|it| it.print).unwrap_or_else(|| "«external»".into())
    }

    fn coerce(&self, ev: &Evaluator, lenient: bool, copy_paths: bool) -> Option<Str> {
        let answer = self.ask(|methods, data, reply| {
            // SAFETY: the header says that it is called so.
            unsafe { methods.coerce?(data, reply, lenient.into(), copy_paths.into(), reply) };
            Some(())
        })?;
        Some(ev.string_with(&answer.text.take(), answer.context(ev)))
    }

    fn to_json(&self, ev: &Evaluator) -> Option<Str> {
        let state = State::current()?;
        let answer = self.ask(|methods, data, reply| {
            // SAFETY: the header says that it is called so.
            unsafe { methods.json?(data, state.pointer(), true, reply, true, reply) };
            Some(())
        })?;
        // As in Nix, the text is checked and written anew.
        let apply = |name, value| ev.call(ev.builtins().get(ev.intern(name))?, &[value]).ok();
        let json = apply("toJSON", apply("fromJSON", ev.string(answer.text.take()))?)?;
        Some(ev.string_with(&json.as_string()?, answer.context(ev)))
    }

    fn equals(&self, other: &dyn Foreign) -> bool {
        let compare = || {
            let other: &dyn Any = other;
            let [one, other] = [self.clone(), other.downcast_ref::<Self>()?.clone()];
            let equal = one.1.methods().equal?;
            // SAFETY: the header says that it is called so.
            State::current()?.enter(|| unsafe { equal(one.1.pointer, other.1.pointer) }).ok()
        };
        compare().is_some_and(|verdict| verdict != 0)
    }
}

#[unsafe(no_mangle)]
extern "C" fn nix_create_external_value(
    context: Ctx,
    methods: Option<NonNull<Methods>>,
    pointer: Opaque,
) -> Handle<External> {
    answer(context, "nix_create_external_value", |state| {
        let methods = methods.ok_or_else(|| Fault::misuse("the description is NULL"))?;
        state.give(External::Plugin(Data { methods, pointer }))
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_init_external(context: Ctx, place: Val, external: Handle<External>) -> Code {
    status(context, "nix_init_external", |state| {
        let external = state.get(external)?;
        let value = match &*external {
            External::Plugin(data) => state.ev()?.foreign(Wrapped(external.clone(), *data)),
            External::Native(slot) => slot.get(),
        };
        state.init(place, value)
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_get_external(context: Ctx, place: Val) -> Handle<External> {
    answer(context, "nix_get_external", |state| {
        let is_external = |value: &Value| matches!(value.view(), View::External(_));
        let value = state.forced_as(place, Type::External, |it| Some(it).filter(is_external))?;
        let external = || match value.as_foreign() {
            Some(Wrapped(external, _)) => external.clone(),
            None => state.make(External::Native(state.slots.hold(value))),
        };
        Ok(state.contents(place)?.external.get_or_init(external).handle())
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_get_external_value_content(context: Ctx, external: Handle<External>) -> Opaque {
    answer(context, "nix_get_external_value_content", |state| match &*state.get(external)? {
        External::Plugin(data) => Ok(data.pointer),
        External::Native(_) => Ok(std::ptr::null()),
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_external_print(context: Ctx, printer: Reply, text: Text) -> Code {
    status(context, "nix_external_print", |state| {
        state.get(printer)?.text.borrow_mut().extend(text.bytes()?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_set_string_return(reply: Reply, text: Text) {
    status(None, "nix_set_string_return", |state| {
        state.get(reply)?.text.replace(text.bytes()?.into());
        Ok(())
    });
}

#[unsafe(no_mangle)]
extern "C" fn nix_external_add_string_context(context: Ctx, reply: Reply, text: Text) -> Code {
    status(context, "nix_external_add_string_context", |state| {
        let addition = state.host.parse_context(state.ev()?, text.bytes()?)?;
        state.get(reply)?.dependencies.borrow_mut().extend(addition.iter());
        Ok(())
    })
}
