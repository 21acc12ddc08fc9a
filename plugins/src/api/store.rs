//! Stores and store paths.

use std::ffi::c_char;
use std::os::unix::ffi::OsStrExt;

use super::context::{Code, Ctx};
use super::guard::{ambiguous, answer, free, status};
use super::parameters::{Opaque, Receiver, Text, terminated};
use crate::objects::{Body, Handle};

struct Store(Box<dyn crate::Store>);

impl Body for Store {
    fn c_type() -> &'static str {
        "Store"
    }
}

/// A base name.
pub struct StorePath(pub String);

impl Body for StorePath {
    fn c_type() -> &'static str {
        "StorePath"
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn nix_store_open(
    context: Ctx,
    uri: Text,
    mut pairs: *const Option<&[Text; 2]>,
) -> Handle<Store> {
    answer(context, "nix_store_open", |state| {
        let mut parameters = Vec::new();
        // SAFETY: the header asks for NULL, or for an array that NULL ends.
        while let Some(Some([key, value])) = unsafe { pairs.as_ref() } {
            parameters.push((key.utf8()?.into(), value.utf8()?.into()));
            pairs = pairs.wrapping_add(1);
        }
        let is_given = uri.optional().is_some_and(|uri| !uri.is_empty());
        let uri = is_given.then(|| uri.utf8()).transpose()?;
        state.give(Store(state.host.open_store(state.running()?, uri, parameters)?))
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_store_free(store: Handle<Store>) {
    free("nix_store_free", store);
}

#[unsafe(no_mangle)]
extern "C" fn nix_store_get_uri(
    context: Ctx,
    store: Handle<Store>,
    receiver: Receiver,
    data: Opaque,
) -> Code {
    status(context, "nix_store_get_uri", |state| receiver.send(state.get(store)?.0.uri(), data))
}

#[unsafe(no_mangle)]
extern "C" fn nix_store_get_storedir(
    context: Ctx,
    store: Handle<Store>,
    receiver: Receiver,
    data: Opaque,
) -> Code {
    status(context, "nix_store_get_storedir", |state| {
        receiver.send(state.get(store)?.0.dir(), data)
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_store_get_version(
    context: Ctx,
    store: Handle<Store>,
    receiver: Receiver,
    data: Opaque,
) -> Code {
    status(context, "nix_store_get_version", |state| {
        let is_local = state.get(store)?.0.is_local();
        receiver.send(if is_local { crate::NIX_VERSION.to_bytes() } else { b"" }, data)
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_store_parse_path(
    context: Ctx,
    store: Handle<Store>,
    text: Text,
) -> Handle<StorePath> {
    answer(context, "nix_store_parse_path", |state| {
        state.give(StorePath(state.get(store)?.0.parse(text.bytes()?)?))
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_store_path_clone(path: Handle<StorePath>) -> Handle<StorePath> {
    answer(None, "nix_store_path_clone", |state| state.give(StorePath(state.get(path)?.0.clone())))
}

#[unsafe(no_mangle)]
extern "C" fn nix_store_path_free(path: Handle<StorePath>) {
    free("nix_store_path_free", path);
}

#[unsafe(no_mangle)]
extern "C" fn nix_store_path_name(path: Handle<StorePath>, receiver: Receiver, data: Opaque) {
    status(None, "nix_store_path_name", |state| {
        receiver.send(state.get(path)?.0.split_once('-').unwrap_or_default().1, data)
    });
}

#[unsafe(no_mangle)]
extern "C" fn nix_store_is_valid_path(
    context: Ctx,
    store: Handle<Store>,
    path: Handle<StorePath>,
) -> bool {
    ambiguous(context, "nix_store_is_valid_path", |state| {
        Ok(state.get(store)?.0.is_valid(state.running()?, &state.get(path)?.0)?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_store_real_path(
    context: Ctx,
    store: Handle<Store>,
    path: Handle<StorePath>,
    receiver: Receiver,
    data: Opaque,
) -> Code {
    status(context, "nix_store_real_path", |state| {
        let real = state.get(store)?.0.real_path(state.running()?, &state.get(path)?.0)?;
        receiver.send(real.as_os_str().as_bytes(), data)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn nix_store_realise(
    context: Ctx,
    store: Handle<Store>,
    path: Handle<StorePath>,
    data: Opaque,
    callback: Option<unsafe extern "C-unwind" fn(Opaque, *const c_char, *const c_char)>,
) -> Code {
    status(context, "nix_store_realise", |state| {
        let outputs = state.get(store)?.0.realise(state.running()?, &state.get(path)?.0)?;
        let Some(callback) = callback else { return Ok(()) };
        for (name, path) in outputs {
            let (name, path) = (terminated(name), terminated(path));
            // SAFETY: the header says that it is called so.
            unsafe { callback(data, name.as_ptr().cast(), path.as_ptr().cast()) };
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_store_copy_closure(
    context: Ctx,
    from: Handle<Store>,
    to: Handle<Store>,
    path: Handle<StorePath>,
) -> Code {
    status(context, "nix_store_copy_closure", |state| {
        let (from, to, path) = (state.get(from)?, state.get(to)?, state.get(path)?);
        Ok(from.0.copy_closure(state.running()?, &*to.0, &path.0)?)
    })
}
