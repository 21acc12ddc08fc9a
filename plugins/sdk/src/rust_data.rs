//! Values that hold Rust data: functions and external values. It is dropped when Nix has collected
//! the value, or when the script ends.

use std::any::Any;
use std::collections::BTreeSet;
use std::ffi::{CString, c_int};
use std::ptr::null;
use std::rc::Rc;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::call::{Call, Object, aside, ask, c_string, enter};
use crate::sys::{self, Ptr};
use crate::{Error, Result, Value};

/// Gives `data` to the object that `make` returns.
fn attach<T>(data: T, make: impl FnOnce(Call, Ptr) -> Ptr) -> Result<Object> {
    unsafe extern "C" fn finalize<T>(_: Ptr, data: Ptr) {
        // SAFETY: it is the box below, and a finalizer runs once.
        aside(|| drop(unsafe { Box::from_raw(data.cast::<T>()) }));
    }
    let data: Ptr = Box::into_raw(Box::new(data)).cast();
    let object = Object::counted(|call| make(call, data));
    // SAFETY: either the object owns the box from now on, or nothing has it.
    unsafe {
        match &object {
            Ok(object) => sys::nix_gc_register_finalizer(object.ptr, data, finalize::<T>),
            Err(_) => drop(Box::from_raw(data.cast::<T>())),
        }
    }
    object
}

struct External {
    type_name: CString,
    data: Rc<dyn Any>,
}

/// The address of each [`External`] that this plugin has handed out. Another plugin's data could
/// be anything.
fn ours() -> MutexGuard<'static, BTreeSet<usize>> {
    static OURS: Mutex<BTreeSet<usize>> = Mutex::new(BTreeSet::new());
    OURS.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Drop for External {
    fn drop(&mut self) {
        ours().remove(&std::ptr::from_ref(self).addr());
    }
}

static METHODS: sys::ExternalValueDesc = {
    unsafe extern "C" fn name(external: Ptr, reply: Ptr) {
        // SAFETY: these are the methods of an `External` only.
        unsafe {
            sys::nix_set_string_return(reply, (*external.cast::<External>()).type_name.as_ptr())
        }
    }
    sys::ExternalValueDesc {
        print: None,
        show_type: Some(name),
        type_of: Some(name),
        others: [None; 4],
    }
};

impl Value {
    /// A Nix function of `N` arguments, at least one. `name` is for messages.
    pub fn function<const N: usize, F>(name: &str, body: F) -> Result<Self>
    where
        F: Fn([Self; N]) -> Result<Self> + 'static,
    {
        unsafe extern "C" fn call<const N: usize, F: Fn([Value; N]) -> Result<Value>>(
            body: Ptr,
            context: Ptr,
            state: Ptr,
            arguments: *const Ptr,
            result: Ptr,
        ) {
            // SAFETY: nix-exec calls it as a `PrimOpFun`, with the data that was attached.
            unsafe { enter(context, state, arguments, result, &*body.cast::<F>()) }
        }
        let (name, arity) = (c_string(name.as_bytes())?, c_int::try_from(N)?);
        // SAFETY: the context is the call's, and the two that are NULL may be.
        let primop = attach(body, |Call { context, .. }, body| unsafe {
            sys::nix_alloc_primop(context, call::<N, F>, arity, name.as_ptr(), null(), null(), body)
        })?;
        // SAFETY: the context is the call's.
        Self::new(|call, out| unsafe { sys::nix_init_primop(call.context, out, primop.ptr) })
    }

    /// A value that Nix code can only pass around, and of which `builtins.typeOf` says `type_name`.
    pub fn external(type_name: &str, data: impl Any) -> Result<Self> {
        let data = External { type_name: c_string(type_name.as_bytes())?, data: Rc::new(data) };
        let external = attach(data, |call, data| {
            ours().insert(data.addr());
            // SAFETY: the context is the call's.
            unsafe { sys::nix_create_external_value(call.context, &METHODS, data) }
        })?;
        // SAFETY: the context is the call's.
        Self::new(|call, out| unsafe { sys::nix_init_external(call.context, out, external.ptr) })
    }

    /// The data that this plugin gave to [`external`](Self::external).
    pub fn as_external<T: Any>(&self) -> Result<Rc<T>> {
        // SAFETY: the context is the call's.
        let external = ask(|call| unsafe { sys::nix_get_external(call.context, self.0.ptr) })?;
        // SAFETY: the same.
        let data =
            ask(|call| unsafe { sys::nix_get_external_value_content(call.context, external) })?;
        let is_ours = ours().contains(&data.addr());
        // SAFETY: it is an `External`, and `self` keeps it alive.
        let data = is_ours.then(|| unsafe { &*data.cast::<External>() }.data.clone());
        data.and_then(|data| data.downcast().ok()).ok_or_else(|| {
            Error::new(format!("the external value is no {}", std::any::type_name::<T>()))
        })
    }
}
