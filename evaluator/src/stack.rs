//! Runs code on a native stack of a chosen size, and knows how much of it is left.
#![expect(unsafe_code)]

use std::cell::Cell;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use crate::heap::Mapping;

/// Room for the guard page, and for a signal handler.
const GUARD: usize = 64 << 10;

const SPARE_SIZE: usize = 32 << 20;

thread_local! {
    /// Kept for the next [`ensure`], since unmapping memory interrupts every other thread.
    static SPARE: Cell<Option<Mapping>> = const { Cell::new(None) };
    /// The lowest usable address of the current stack, if it is one of ours.
    static END: Cell<usize> = const { Cell::new(usize::MAX) };
}

#[inline(always)]
pub(crate) fn pointer() -> usize {
    let pointer: usize;
    // SAFETY: only reads a register.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        std::arch::asm!("mov {}, rsp", out(reg) pointer, options(nomem, nostack, preserves_flags));
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!("mov {}, sp", out(reg) pointer, options(nomem, nostack, preserves_flags));
    }
    pointer
}

/// The registers that a function must preserve, which may hold its callers' values.
#[inline(always)]
pub(crate) fn saved_registers() -> [usize; 20] {
    let mut saved = [0; 20];
    // SAFETY: writes only inside `saved`.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        std::arch::asm!(
            "mov [rax], rbx; mov [rax + 8], rbp; mov [rax + 16], r12",
            "mov [rax + 24], r13; mov [rax + 32], r14; mov [rax + 40], r15",
            in("rax") saved.as_mut_ptr(),
            options(nostack, preserves_flags),
        );
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!(
            "stp x19, x20, [x0]", "stp x21, x22, [x0, 16]", "stp x23, x24, [x0, 32]",
            "stp x25, x26, [x0, 48]", "stp x27, x28, [x0, 64]", "str x29, [x0, 80]",
            "stp d8, d9, [x0, 96]", "stp d10, d11, [x0, 112]", "stp d12, d13, [x0, 128]",
            "stp d14, d15, [x0, 144]",
            in("x0") saved.as_mut_ptr(),
            options(nostack, preserves_flags),
        );
    }
    saved
}

/// Tells valgrind that a word counts as initialised, though it came from padding on the stack.
/// Its doubt would otherwise spread to the marks, and from there to every value.
#[inline(always)]
pub(crate) fn vouch_for(mut word: usize) -> usize {
    const MAKE_MEM_DEFINED: usize = 0x4d43_0002;
    let _request =
        [MAKE_MEM_DEFINED, (&raw mut word).expose_provenance(), size_of::<usize>(), 0, 0, 0];
    // SAFETY: the rotations add up to none, so only valgrind sees more than a no-op here.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::asm!(
            "rol rdi, 3; rol rdi, 13; rol rdi, 61; rol rdi, 51; xchg rbx, rbx",
            in("rax") _request.as_ptr(),
            inout("rdx") 0usize => _,
            options(nostack),
        );
    }
    word
}

/// Runs `work` with at least `size` bytes of stack, or gives `None` if there is no such memory.
pub(crate) fn ensure<R>(size: usize, work: impl FnOnce() -> R) -> Option<R> {
    if pointer().saturating_sub(END.get()) >= size {
        return Some(work());
    }
    if size > SPARE_SIZE {
        return fresh(size, |_| work());
    }
    let spare = SPARE.take().or_else(|| new_stack(SPARE_SIZE))?;
    let result = run_on(&spare, |_| work());
    SPARE.set(Some(spare));
    Some(result)
}

/// Runs `work` on a new stack, whose addresses it is given.
pub(crate) fn fresh<R>(size: usize, work: impl FnOnce(Range<usize>) -> R) -> Option<R> {
    Some(run_on(&new_stack(size)?, work))
}

fn new_stack(size: usize) -> Option<Mapping> {
    Mapping::new(size.next_multiple_of(GUARD) + GUARD).inspect(|memory| memory.forbid(0..GUARD / 2))
}

fn run_on<R>(memory: &Mapping, work: impl FnOnce(Range<usize>) -> R) -> R {
    let usable = memory.start() + GUARD..memory.start() + memory.size();
    let outer = END.replace(usable.start);
    // SAFETY: the mapping is page-aligned and outlives the call, and no panic leaves the closure.
    let result = unsafe {
        psm::on_stack(memory.start() as *mut u8, memory.size(), || {
            catch_unwind(AssertUnwindSafe(|| work(usable)))
        })
    };
    END.set(outer);
    result.unwrap_or_else(|panic| resume_unwind(panic))
}
