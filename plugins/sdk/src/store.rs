//! The script's store.

use std::collections::BTreeMap;
use std::ffi::{CStr, OsString};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::ptr::{null, null_mut};

use crate::Result;
use crate::call::{Call, Object, ask, c_string, receive};
use crate::sys::{self, Ptr, Text};

/// The store that the script uses. Its methods take whole store paths, such as `/nix/store/…-a`.
pub struct Store(Object);

impl Store {
    /// Opens it.
    pub fn open() -> Result<Self> {
        // SAFETY: the context is the call's, and the rest may be NULL.
        let open = |call: Call| unsafe { sys::nix_store_open(call.context, null(), null_mut()) };
        Object::owned(sys::nix_store_free, open).map(Self)
    }

    fn parse(&self, path: &str) -> Result<Object> {
        let path = c_string(path.as_bytes())?;
        // SAFETY: the context is the call's.
        Object::owned(sys::nix_store_path_free, |call| unsafe {
            sys::nix_store_parse_path(call.context, self.0.ptr, path.as_ptr())
        })
    }

    /// Whether it has `path`.
    pub fn is_valid(&self, path: &str) -> Result<bool> {
        let path = self.parse(path)?;
        // SAFETY: the context is the call's.
        ask(|call| unsafe { sys::nix_store_is_valid_path(call.context, self.0.ptr, path.ptr) })
    }

    /// Where to open `path`. The embedded store's paths do not lie where they are named.
    pub fn real_path(&self, path: &str) -> Result<PathBuf> {
        let path = self.parse(path)?;
        // SAFETY: the context is the call's.
        let real = receive(|call, to, data| unsafe {
            sys::nix_store_real_path(call.context, self.0.ptr, path.ptr, to, data)
        })?;
        Ok(OsString::from_vec(real).into())
    }

    /// Builds a `.drv` file, and gives the paths of its outputs by their names.
    pub fn realise(&self, derivation: &str) -> Result<BTreeMap<String, String>> {
        unsafe extern "C" fn add(outputs: Ptr, name: Text, path: Text) {
            // SAFETY: nix-exec sends two C strings, and passes on the map below.
            unsafe {
                let [name, path] =
                    [name, path].map(|it| CStr::from_ptr(it).to_string_lossy().into());
                (*outputs.cast::<BTreeMap<String, String>>()).insert(name, path);
            }
        }
        let (path, mut outputs) = (self.parse(derivation)?, BTreeMap::new());
        // SAFETY: the context is the call's.
        ask(|call| unsafe {
            sys::nix_store_realise(
                call.context,
                self.0.ptr,
                path.ptr,
                (&raw mut outputs).cast(),
                add,
            )
        })?;
        Ok(outputs)
    }
}
