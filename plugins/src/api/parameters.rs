//! The pointers that plugins pass, other than handles. Any of them may be NULL.

use std::ffi::{CStr, c_char, c_uint, c_void};
use std::mem::MaybeUninit;

use super::Fault;

/// A pointer that is passed along and never followed.
pub type Opaque = *const c_void;

/// Where to put a second result.
pub type Out<'a, T> = Option<&'a mut MaybeUninit<T>>;

/// A C string that lasts for the call.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Text(*const c_char);

impl Text {
    pub fn optional(&self) -> Option<&[u8]> {
        // SAFETY: only a plugin makes one, as the header asks.
        (!self.0.is_null()).then(|| unsafe { CStr::from_ptr(self.0) }.to_bytes())
    }

    pub fn bytes(&self) -> Result<&[u8], Fault> {
        self.optional().ok_or_else(|| Fault::misuse("the string is NULL"))
    }

    pub fn utf8(&self) -> Result<&str, Fault> {
        str::from_utf8(self.bytes()?).map_err(|_| Fault::misuse("the string is not UTF-8"))
    }
}

/// A `nix_get_string_callback`.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Receiver(Option<unsafe extern "C-unwind" fn(*const c_char, c_uint, Opaque)>);

impl Receiver {
    pub fn send(self, text: impl AsRef<[u8]>, data: Opaque) -> Result<(), Fault> {
        let callback = self.0.ok_or_else(|| Fault::misuse("the callback is NULL"))?;
        let (len, text) = (unsigned(text.as_ref().len())?, terminated(text));
        // SAFETY: only a plugin makes one, as the header asks.
        unsafe { callback(text.as_ptr().cast(), len, data) };
        Ok(())
    }
}

/// The bytes and then a NUL.
pub fn terminated(text: impl AsRef<[u8]>) -> Vec<u8> {
    [text.as_ref(), b"\0"].concat()
}

pub fn unsigned(size: usize) -> Result<c_uint, Fault> {
    size.try_into().map_err(|_| Fault::overflow(size))
}
