//! The part of `nix-exec.h` that is used.

use std::ffi::{c_char, c_int, c_uint, c_void};

/// Any of the header's opaque pointers.
pub type Ptr = *mut c_void;
pub type Text = *const c_char;
pub type Receiver = unsafe extern "C" fn(Text, c_uint, Ptr);
pub type PrimOpFun = unsafe extern "C" fn(Ptr, Ptr, Ptr, *const Ptr, Ptr);
pub type Method = Option<unsafe extern "C" fn(Ptr, Ptr)>;

pub const OK: c_int = 0;
pub const UNKNOWN: c_int = -1;

#[repr(C)]
pub struct ExternalValueDesc {
    pub print: Method,
    pub show_type: Method,
    pub type_of: Method,
    /// Those that are left NULL.
    pub others: [Option<unsafe extern "C" fn()>; 4],
}

unsafe extern "C" {
    pub static nixexec_argc: c_int;
    pub static nixexec_argv: *const Text;

    pub fn nix_set_err_msg(context: Ptr, code: c_int, message: Text) -> c_int;
    pub fn nix_err_code(context: Ptr) -> c_int;
    pub fn nix_err_msg(context: Ptr, read: Ptr, len: *mut c_uint) -> Text;

    pub fn nix_gc_incref(context: Ptr, object: Ptr) -> c_int;
    pub fn nix_gc_decref(context: Ptr, object: Ptr) -> c_int;
    pub fn nix_gc_register_finalizer(object: Ptr, data: Ptr, run: unsafe extern "C" fn(Ptr, Ptr));

    pub fn nix_value_force(context: Ptr, state: Ptr, value: Ptr) -> c_int;
    pub fn nix_expr_eval_from_string(
        context: Ptr,
        state: Ptr,
        source: Text,
        folder: Text,
        out: Ptr,
    ) -> c_int;
    pub fn nix_value_call_multi(
        context: Ptr,
        state: Ptr,
        function: Ptr,
        count: usize,
        arguments: *const Ptr,
        out: Ptr,
    ) -> c_int;

    pub fn nix_get_type(context: Ptr, value: Ptr) -> c_int;
    pub fn nix_get_bool(context: Ptr, value: Ptr) -> bool;
    pub fn nix_get_int(context: Ptr, value: Ptr) -> i64;
    pub fn nix_get_float(context: Ptr, value: Ptr) -> f64;
    pub fn nix_get_string(context: Ptr, value: Ptr, receiver: Receiver, data: Ptr) -> c_int;
    pub fn nix_get_path_string(context: Ptr, value: Ptr) -> Text;
    pub fn nix_get_list_size(context: Ptr, value: Ptr) -> c_uint;
    pub fn nix_get_list_byidx(context: Ptr, value: Ptr, state: Ptr, index: c_uint) -> Ptr;
    pub fn nix_get_attrs_size(context: Ptr, value: Ptr) -> c_uint;
    pub fn nix_has_attr_byname(context: Ptr, value: Ptr, state: Ptr, name: Text) -> bool;
    pub fn nix_get_attr_byname(context: Ptr, value: Ptr, state: Ptr, name: Text) -> Ptr;
    pub fn nix_get_attr_name_byidx(context: Ptr, value: Ptr, state: Ptr, index: c_uint) -> Text;

    pub fn nix_alloc_value(context: Ptr, state: Ptr) -> Ptr;
    pub fn nix_init_null(context: Ptr, out: Ptr) -> c_int;
    pub fn nix_init_bool(context: Ptr, out: Ptr, bool: bool) -> c_int;
    pub fn nix_init_int(context: Ptr, out: Ptr, int: i64) -> c_int;
    pub fn nix_init_float(context: Ptr, out: Ptr, float: f64) -> c_int;
    pub fn nix_init_string(context: Ptr, out: Ptr, text: Text) -> c_int;
    pub fn nix_init_path_string(context: Ptr, state: Ptr, out: Ptr, text: Text) -> c_int;
    pub fn nix_init_apply(context: Ptr, out: Ptr, function: Ptr, argument: Ptr) -> c_int;
    pub fn nix_copy_value(context: Ptr, out: Ptr, source: Ptr) -> c_int;
    pub fn nix_make_list_builder(context: Ptr, state: Ptr, len: usize) -> Ptr;
    pub fn nix_list_builder_insert(context: Ptr, builder: Ptr, index: c_uint, value: Ptr) -> c_int;
    pub fn nix_make_list(context: Ptr, builder: Ptr, out: Ptr) -> c_int;
    pub fn nix_list_builder_free(builder: Ptr);
    pub fn nix_make_bindings_builder(context: Ptr, state: Ptr, len: usize) -> Ptr;
    pub fn nix_bindings_builder_insert(context: Ptr, builder: Ptr, name: Text, value: Ptr)
    -> c_int;
    pub fn nix_make_attrs(context: Ptr, out: Ptr, builder: Ptr) -> c_int;
    pub fn nix_bindings_builder_free(builder: Ptr);
    pub fn nix_alloc_primop(
        context: Ptr,
        function: PrimOpFun,
        arity: c_int,
        name: Text,
        argument_names: *const Text,
        documentation: Text,
        data: Ptr,
    ) -> Ptr;
    pub fn nix_init_primop(context: Ptr, out: Ptr, primop: Ptr) -> c_int;

    pub fn nix_create_external_value(
        context: Ptr,
        methods: &'static ExternalValueDesc,
        data: Ptr,
    ) -> Ptr;
    pub fn nix_init_external(context: Ptr, out: Ptr, external: Ptr) -> c_int;
    pub fn nix_get_external(context: Ptr, value: Ptr) -> Ptr;
    pub fn nix_get_external_value_content(context: Ptr, external: Ptr) -> Ptr;
    pub fn nix_set_string_return(reply: Ptr, text: Text);

    pub fn nix_string_realise(context: Ptr, state: Ptr, value: Ptr, is_import: bool) -> Ptr;
    pub fn nix_realised_string_get_buffer_start(string: Ptr) -> *const u8;
    pub fn nix_realised_string_get_buffer_size(string: Ptr) -> usize;
    pub fn nix_realised_string_free(string: Ptr);

    pub fn nix_store_open(context: Ptr, uri: Text, parameters: Ptr) -> Ptr;
    pub fn nix_store_free(store: Ptr);
    pub fn nix_store_parse_path(context: Ptr, store: Ptr, path: Text) -> Ptr;
    pub fn nix_store_path_free(path: Ptr);
    pub fn nix_store_is_valid_path(context: Ptr, store: Ptr, path: Ptr) -> bool;
    pub fn nix_store_real_path(
        context: Ptr,
        store: Ptr,
        path: Ptr,
        receiver: Receiver,
        data: Ptr,
    ) -> c_int;
    pub fn nix_store_realise(
        context: Ptr,
        store: Ptr,
        path: Ptr,
        data: Ptr,
        callback: unsafe extern "C" fn(Ptr, Text, Text),
    ) -> c_int;
}
