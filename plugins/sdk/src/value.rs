//! Making values and taking them apart.
#![expect(
    clippy::undocumented_unsafe_blocks,
    reason = "each is one call of the API with the current context and strings that outlast it"
)]

use std::ffi::{CStr, OsStr, c_int, c_uint};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::Result;
use crate::call::{Call, Object, ask, c_string, receive};
use crate::sys::{self, Ptr};

/// A Nix value, perhaps not yet evaluated. Nix does not collect it while it is kept. Each `as_…`
/// method evaluates it, and fails if it has another type.
pub struct Value(pub(crate) Object);

/// The type of a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the variants are the language's types")]
pub enum Type {
    Int,
    Float,
    Bool,
    String,
    Path,
    Null,
    Attrs,
    List,
    Function,
    External,
}

impl Clone for Value {
    fn clone(&self) -> Self {
        Self(Object::retain(self.0.ptr))
    }
}

impl Value {
    pub(crate) fn new(init: impl FnOnce(Call, Ptr) -> c_int) -> Result<Self> {
        let place =
            Object::counted(|call| unsafe { sys::nix_alloc_value(call.context, call.state) })?;
        ask(|call| init(call, place.ptr))?;
        Ok(Self(place))
    }

    /// `null`.
    pub fn null() -> Result<Self> {
        Self::new(|call, out| unsafe { sys::nix_init_null(call.context, out) })
    }

    /// A Boolean.
    pub fn bool(bool: bool) -> Result<Self> {
        Self::new(|call, out| unsafe { sys::nix_init_bool(call.context, out, bool) })
    }

    /// An integer.
    pub fn int(int: i64) -> Result<Self> {
        Self::new(|call, out| unsafe { sys::nix_init_int(call.context, out, int) })
    }

    /// A float.
    pub fn float(float: f64) -> Result<Self> {
        Self::new(|call, out| unsafe { sys::nix_init_float(call.context, out, float) })
    }

    /// A string, of any bytes but NUL.
    pub fn string(text: impl AsRef<[u8]>) -> Result<Self> {
        let text = c_string(text.as_ref())?;
        Self::new(|call, out| unsafe { sys::nix_init_string(call.context, out, text.as_ptr()) })
    }

    /// A path. A relative one counts from the working folder.
    pub fn path(path: impl AsRef<Path>) -> Result<Self> {
        let path = c_string(std::path::absolute(path)?.as_os_str().as_bytes())?;
        Self::new(|call, out| unsafe {
            sys::nix_init_path_string(call.context, call.state, out, path.as_ptr())
        })
    }

    /// A list.
    pub fn list(items: &[Self]) -> Result<Self> {
        let builder = Object::owned(sys::nix_list_builder_free, |call| unsafe {
            sys::nix_make_list_builder(call.context, call.state, items.len())
        })?;
        for (item, index) in items.iter().zip(0..c_uint::MAX) {
            ask(|call| unsafe {
                sys::nix_list_builder_insert(call.context, builder.ptr, index, item.0.ptr)
            })?;
        }
        Self::new(|call, out| unsafe { sys::nix_make_list(call.context, builder.ptr, out) })
    }

    /// A set. Of two attributes with one name, the first counts.
    pub fn attrs(attrs: &[(impl AsRef<[u8]>, Self)]) -> Result<Self> {
        let builder = Object::owned(sys::nix_bindings_builder_free, |call| unsafe {
            sys::nix_make_bindings_builder(call.context, call.state, attrs.len())
        })?;
        for (name, value) in attrs {
            let name = c_string(name.as_ref())?;
            ask(|call| unsafe {
                sys::nix_bindings_builder_insert(
                    call.context,
                    builder.ptr,
                    name.as_ptr(),
                    value.0.ptr,
                )
            })?;
        }
        Self::new(|call, out| unsafe { sys::nix_make_attrs(call.context, out, builder.ptr) })
    }

    /// The value of Nix code, whose relative paths count from `folder`.
    pub fn eval(source: &str, folder: impl AsRef<Path>) -> Result<Self> {
        let source = c_string(source.as_bytes())?;
        let folder = c_string(std::path::absolute(folder)?.as_os_str().as_bytes())?;
        Self::new(|Call { context, state }, out| unsafe {
            sys::nix_expr_eval_from_string(context, state, source.as_ptr(), folder.as_ptr(), out)
        })
    }

    /// Calls this function.
    pub fn call(&self, arguments: &[Self]) -> Result<Self> {
        let all: Vec<_> = arguments.iter().map(|argument| argument.0.ptr).collect();
        Self::new(|Call { context, state }, out| unsafe {
            sys::nix_value_call_multi(context, state, self.0.ptr, all.len(), all.as_ptr(), out)
        })
    }

    /// A value that calls this function only when it is needed.
    pub fn call_lazily(&self, argument: &Self) -> Result<Self> {
        Self::new(|call, out| unsafe {
            sys::nix_init_apply(call.context, out, self.0.ptr, argument.0.ptr)
        })
    }

    /// Evaluates it, and gives its type.
    pub fn type_of(&self) -> Result<Type> {
        ask(|call| unsafe { sys::nix_value_force(call.context, call.state, self.0.ptr) })?;
        Ok(match ask(|call| unsafe { sys::nix_get_type(call.context, self.0.ptr) })? {
            1 => Type::Int,
            2 => Type::Float,
            3 => Type::Bool,
            4 => Type::String,
            5 => Type::Path,
            6 => Type::Null,
            7 => Type::Attrs,
            8 => Type::List,
            9 => Type::Function,
            _ => Type::External,
        })
    }

    /// This Boolean.
    pub fn as_bool(&self) -> Result<bool> {
        ask(|call| unsafe { sys::nix_get_bool(call.context, self.0.ptr) })
    }

    /// This integer.
    pub fn as_int(&self) -> Result<i64> {
        ask(|call| unsafe { sys::nix_get_int(call.context, self.0.ptr) })
    }

    /// This float.
    pub fn as_float(&self) -> Result<f64> {
        ask(|call| unsafe { sys::nix_get_float(call.context, self.0.ptr) })
    }

    /// This string. What it mentions is not built; see [`realise`](Self::realise).
    pub fn as_bytes(&self) -> Result<Vec<u8>> {
        receive(|call, to, data| unsafe { sys::nix_get_string(call.context, self.0.ptr, to, data) })
    }

    /// This string, which must be UTF-8.
    pub fn as_string(&self) -> Result<String> {
        Ok(String::from_utf8(self.as_bytes()?)?)
    }

    /// This path.
    pub fn as_path(&self) -> Result<PathBuf> {
        let path = ask(|call| unsafe { sys::nix_get_path_string(call.context, self.0.ptr) })?;
        // SAFETY: it lasts until the script ends.
        Ok(OsStr::from_bytes(unsafe { CStr::from_ptr(path) }.to_bytes()).into())
    }

    /// The items of this list, each evaluated when it is reached.
    pub fn as_list(&self) -> Result<impl ExactSizeIterator<Item = Result<Self>>> {
        let len = ask(|call| unsafe { sys::nix_get_list_size(call.context, self.0.ptr) })?;
        Ok((0..len).map(|index| {
            Object::counted(|call| unsafe {
                sys::nix_get_list_byidx(call.context, self.0.ptr, call.state, index)
            })
            .map(Self)
        }))
    }

    /// The names in this set, in alphabetical order.
    pub fn names(&self) -> Result<Vec<Vec<u8>>> {
        let len = ask(|call| unsafe { sys::nix_get_attrs_size(call.context, self.0.ptr) })?;
        let name = |index| {
            let name = ask(|call| unsafe {
                sys::nix_get_attr_name_byidx(call.context, self.0.ptr, call.state, index)
            })?;
            // SAFETY: it lasts until the script ends.
            Ok(unsafe { CStr::from_ptr(name) }.to_bytes().into())
        };
        (0..len).map(name).collect()
    }

    /// Whether this set has an attribute.
    pub fn has(&self, name: impl AsRef<[u8]>) -> Result<bool> {
        let name = c_string(name.as_ref())?;
        ask(|call| unsafe {
            sys::nix_has_attr_byname(call.context, self.0.ptr, call.state, name.as_ptr())
        })
    }

    /// An attribute of this set, evaluated.
    pub fn get(&self, name: impl AsRef<[u8]>) -> Result<Self> {
        let name = c_string(name.as_ref())?;
        Object::counted(|call| unsafe {
            sys::nix_get_attr_byname(call.context, self.0.ptr, call.state, name.as_ptr())
        })
        .map(Self)
    }

    /// The text of this string, path or derivation, once all that it mentions is built. A store
    /// path in it may [lie elsewhere](crate::Store::real_path).
    pub fn realise(&self) -> Result<String> {
        let string = Object::owned(sys::nix_realised_string_free, |call| unsafe {
            sys::nix_string_realise(call.context, call.state, self.0.ptr, false)
        })?;
        // SAFETY: the buffer lasts as long as `string`.
        let bytes = unsafe {
            let start = sys::nix_realised_string_get_buffer_start(string.ptr);
            std::slice::from_raw_parts(start, sys::nix_realised_string_get_buffer_size(string.ptr))
        };
        Ok(str::from_utf8(bytes)?.into())
    }
}
