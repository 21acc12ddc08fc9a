//! Reference counts and the collector.

use super::context::{Code, Ctx};
use super::guard::status;
use super::parameters::Opaque;
use crate::objects::Handle;

#[unsafe(no_mangle)]
extern "C" fn nix_gc_incref(context: Ctx, object: Handle) -> Code {
    status(context, "nix_gc_incref", |state| state.retain(object))
}

#[unsafe(no_mangle)]
extern "C" fn nix_gc_decref(context: Ctx, object: Handle) -> Code {
    status(context, "nix_gc_decref", |state| state.release(object))
}

#[unsafe(no_mangle)]
extern "C" fn nix_value_incref(context: Ctx, value: Handle) -> Code {
    status(context, "nix_value_incref", |state| state.retain(value))
}

#[unsafe(no_mangle)]
extern "C" fn nix_value_decref(context: Ctx, value: Handle) -> Code {
    status(context, "nix_value_decref", |state| state.release(value))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn nix_gc_register_finalizer(
    object: Handle,
    data: Opaque,
    finalizer: Option<unsafe extern "C-unwind" fn(Handle, Opaque)>,
) {
    let bind = |finalizer: unsafe extern "C-unwind" fn(_, _)| -> Box<dyn FnOnce(Handle)> {
        // SAFETY: the plugin asks to be called so.
        Box::new(move |object| unsafe { finalizer(object, data) })
    };
    status(None, "nix_gc_register_finalizer", |state| {
        state.set_finalizer(object, finalizer.map(bind))
    });
}

#[unsafe(no_mangle)]
extern "C" fn nix_gc_now() {
    status(None, "nix_gc_now", |state| {
        state.ev()?.collect_garbage();
        Ok(())
    });
}
