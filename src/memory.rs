//! The system's allocator, with two changes: running out is an error with status 1, where Rust
//! would abort, and a large block gets huge pages.
#![expect(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};

/// Each program makes it the global one. An embedder keeps its own.
pub struct Allocator;

const PAGE: usize = 4 << 10;
const HUGE_PAGE: usize = 2 << 20;

#[inline(always)]
fn granted(memory: *mut u8, size: usize) -> *mut u8 {
    if memory.is_null() {
        refuse();
    }
    if size >= 2 * HUGE_PAGE {
        // From the start of its page, so that a mapping of its own stays in one piece.
        let before = memory as usize % PAGE;
        // SAFETY: the advice changes no contents, and may be refused.
        unsafe {
            libc::madvise(memory.wrapping_sub(before).cast(), before + size, libc::MADV_HUGEPAGE)
        };
    }
    memory
}

#[cold]
fn refuse() -> ! {
    _ = rustix::io::write(rustix::stdio::stderr(), b"error: out of memory\n");
    // SAFETY: it only ends the process, and unlike `exit` runs nothing that might allocate.
    unsafe { libc::_exit(1) }
}

// SAFETY: each method is the system's, with the caller's own arguments.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: see above.
        granted(unsafe { System.alloc(layout) }, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: see above.
        granted(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    unsafe fn realloc(&self, memory: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: see above.
        granted(unsafe { System.realloc(memory, layout, size) }, size)
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: see above.
        unsafe { System.dealloc(memory, layout) }
    }
}
