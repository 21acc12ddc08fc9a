//! `nixexec_argc` and `nixexec_argv`.
#![expect(unsafe_code)]

use std::ffi::{CString, c_char};
use std::os::unix::ffi::OsStringExt;
use std::ptr::null_mut;
use std::sync::Once;
use std::sync::atomic::{AtomicI32, AtomicPtr, Ordering};

#[unsafe(export_name = "nixexec_argc")]
static COUNT: AtomicI32 = AtomicI32::new(0);

#[unsafe(export_name = "nixexec_argv")]
static WORDS: AtomicPtr<*mut c_char> = AtomicPtr::new(null_mut());

/// Shows plugins this process's command line. Until then `nixexec_argc` is 0.
pub fn share_command_line() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let words = std::env::args_os().filter_map(|word| CString::new(word.into_vec()).ok());
        let words: Vec<_> = words.map(CString::into_raw).chain([null_mut()]).collect();
        COUNT.store(words.len() as i32 - 1, Ordering::Relaxed);
        WORDS.store(words.leak().as_mut_ptr(), Ordering::Relaxed);
    });
}
