//! The system's allocator, with two changes: running out is an error with status 1, where Rust
//! would abort, and a program that grows gets its pages in bulk instead of by one fault each.
#![expect(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// Each program makes it the global one. An embedder keeps its own.
pub struct Allocator;

const PAGE: usize = 4 << 10;
const HUGE_PAGE: usize = 2 << 20;
/// A program that stays below this would not use what it was given ahead.
const SMALL: usize = 512 << 10;

/// Up to where the C library's main heap needs no more pages, or zero at first.
static POPULATED: AtomicUsize = AtomicUsize::new(0);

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
    } else if size < SMALL && memory as usize + size > POPULATED.load(Relaxed) {
        populate(memory as usize);
    }
    memory
}

/// Asks for the pages from `address` to the end of the main heap, if that is where it lies.
#[inline(never)]
fn populate(address: usize) {
    // SAFETY: with no increment it only reads a variable.
    let end = unsafe { libc::sbrk(0) } as usize;
    if address >= end {
        return;
    }
    if POPULATED.load(Relaxed) == 0 {
        return POPULATED.store(address + SMALL, Relaxed);
    }
    POPULATED.store(end, Relaxed);
    let start = address / PAGE * PAGE;
    // SAFETY: the advice changes no contents, and may be refused.
    unsafe { libc::madvise(start as _, (end - start).min(SMALL), libc::MADV_POPULATE_WRITE) };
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
