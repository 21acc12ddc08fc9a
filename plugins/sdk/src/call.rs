//! The boundary, in both directions: being called by nix-exec, and calling it.

use std::cell::Cell;
use std::ffi::{CStr, CString, c_uint};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::null_mut;

use crate::sys::{self, Ptr, Text};
use crate::{Error, Result, Value};

/// A call of one of the plugin's functions that is under way.
#[derive(Clone, Copy)]
pub struct Call {
    pub context: Ptr,
    pub state: Ptr,
}

thread_local! {
    static INNERMOST: Cell<Option<Call>> = const { Cell::new(None) };
}

/// The body of a `PrimOpFun`.
///
/// # Safety
///
/// The pointers must be those that nix-exec gave to one.
pub unsafe fn enter<const N: usize>(
    context: Ptr,
    state: Ptr,
    arguments: *const Ptr,
    result: Ptr,
    function: &dyn Fn([Value; N]) -> Result<Value>,
) {
    let call = Call { context, state };
    let outer = INNERMOST.replace(Some(call));
    // SAFETY: NULL ends them.
    let arguments = (0..).map(|index| unsafe { *arguments.add(index) });
    let arguments = arguments.take_while(|argument| !argument.is_null());
    let outcome = catching(|| {
        let arguments: Vec<_> = arguments.map(|it| Value(Object::retain(it))).collect();
        let value = function(arguments.try_into().map_err(|all: Vec<_>| {
            Error::new(format!("the function takes {N} arguments, but was given {}", all.len()))
        })?)?;
        // SAFETY: the context is the call's.
        ask(|call| unsafe { sys::nix_copy_value(call.context, result, value.0.ptr) })
    });
    if let Err(error) = outcome {
        let waits =
            error.is_from_nix && call.error().is_some_and(|it| it.message() == error.message());
        if !waits {
            let message = CString::new(error.message().replace('\0', "\\0")).unwrap_or_default();
            // SAFETY: the context is the call's.
            unsafe { sys::nix_set_err_msg(context, sys::UNKNOWN, message.as_ptr()) };
        }
    }
    INNERMOST.set(outer);
}

/// Turns a panic into an error.
pub fn catching<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let message = panic.downcast_ref().copied().or(panic.downcast_ref().map(String::as_str));
        Err(Error::new(format!(
            "the plugin panicked: {}",
            message.unwrap_or("for no stated reason")
        )))
    })
}

/// Runs a finalizer's `work`, which has no part in whatever call it interrupts.
pub fn aside(work: impl FnOnce()) {
    let outer = INNERMOST.take();
    // The panic has been printed, and there is no call to fail.
    _ = catch_unwind(AssertUnwindSafe(work));
    INNERMOST.set(outer);
}

/// Calls one function of the API, which clears the context, and looks there for an error.
pub fn ask<T>(request: impl FnOnce(Call) -> T) -> Result<T> {
    let call = INNERMOST.get().ok_or_else(|| {
        Error::new("values can be used only while nix-exec is calling a function of the plugin")
    })?;
    let answer = request(call);
    call.error().map_or(Ok(answer), Err)
}

impl Call {
    fn error(self) -> Option<Error> {
        // SAFETY: the context is the call's, and holds a message if it holds an error.
        let message = unsafe {
            (sys::nix_err_code(self.context) != sys::OK)
                .then(|| CStr::from_ptr(sys::nix_err_msg(null_mut(), self.context, null_mut())))?
        };
        let message = message.to_string_lossy();
        let mut error = Error::new(message.strip_prefix("error: ").unwrap_or(&message));
        error.is_from_nix = true;
        Some(error)
    }
}

/// An object of nix-exec's, which is given up when this is dropped. nix-exec checks each object
/// that it is handed, so even one that has outlasted its script does no harm.
pub struct Object {
    pub ptr: Ptr,
    free: unsafe extern "C" fn(Ptr),
}

impl Object {
    /// What `make` returns, to be freed by `free`.
    pub fn owned(free: unsafe extern "C" fn(Ptr), make: impl FnOnce(Call) -> Ptr) -> Result<Self> {
        ask(make).map(|ptr| Self { ptr, free })
    }

    /// What `make` returns, with its reference.
    pub fn counted(make: impl FnOnce(Call) -> Ptr) -> Result<Self> {
        Self::owned(release, make)
    }

    /// A new reference to `ptr`.
    pub fn retain(ptr: Ptr) -> Self {
        // SAFETY: the context may be NULL.
        unsafe { sys::nix_gc_incref(null_mut(), ptr) };
        Self { ptr, free: release }
    }
}

unsafe extern "C" fn release(object: Ptr) {
    // SAFETY: the context may be NULL, and the call's own may hold an error that must stay.
    unsafe { sys::nix_gc_decref(null_mut(), object) };
}

impl Drop for Object {
    fn drop(&mut self) {
        // SAFETY: it is the function that the header names for it.
        unsafe { (self.free)(self.ptr) }
    }
}

pub fn c_string(text: &[u8]) -> Result<CString> {
    CString::new(text).map_err(|_| Error::new("a string for Nix cannot contain a NUL"))
}

/// The string that `request` has sent to its callback.
pub fn receive<T>(request: impl FnOnce(Call, sys::Receiver, Ptr) -> T) -> Result<Vec<u8>> {
    unsafe extern "C" fn append(start: Text, len: c_uint, to: Ptr) {
        // SAFETY: nix-exec sends `len` bytes, and passes on the vector below.
        unsafe {
            (*to.cast::<Vec<u8>>())
                .extend(std::slice::from_raw_parts(start.cast::<u8>(), len as _));
        }
    }
    let mut text = Vec::new();
    ask(|call| request(call, append, (&raw mut text).cast()))?;
    Ok(text)
}
