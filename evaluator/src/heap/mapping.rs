//! Address space that costs memory only where it is touched.

use std::ops::Range;

use rustix::mm::{self, Advice, MapFlags, MprotectFlags, ProtFlags};
use rustix::process::{Resource, getrlimit};

pub(super) const HUGE_PAGE: usize = 2 << 20;

pub(crate) struct Mapping {
    start: usize,
    size: usize,
}

impl Mapping {
    pub fn new(size: usize) -> Option<Self> {
        let (access, flags) =
            (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE | MapFlags::NORESERVE);
        // SAFETY: the kernel chooses an address that nothing else uses.
        let start = unsafe { mm::mmap_anonymous(std::ptr::null_mut(), size, access, flags) };
        Some(Self { start: start.ok()? as usize, size })
    }

    /// As much as can be had, up to `size`.
    pub fn at_most(size: usize) -> Option<Self> {
        let sizes = std::iter::successors(Some(size), |size| Some(size / 2));
        sizes.take_while(|&size| size >= 1 << 20).find_map(Self::new)
    }

    /// Gives up so much of its beginning that a huge page begins `offset` bytes into it.
    pub fn align_huge_page_at(&mut self, offset: usize) {
        let surplus = (self.start + offset).next_multiple_of(HUGE_PAGE) - (self.start + offset);
        // SAFETY: the range lies in this mapping, which then no longer has it.
        if surplus < self.size / 2 && unsafe { mm::munmap(self.start as _, surplus) }.is_ok() {
            (self.start, self.size) = (self.start + surplus, self.size - surplus);
        }
    }

    /// How much address space the process may use.
    pub fn allowance() -> usize {
        getrlimit(Resource::As).current.map_or(usize::MAX, |limit| limit as usize)
    }

    pub fn start(&self) -> usize {
        self.start
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Makes a touch of these bytes a fault instead of a silent overwrite.
    pub fn forbid(&self, range: Range<usize>) {
        // SAFETY: the range lies in this mapping, and its owner keeps nothing there.
        _ = unsafe { mm::mprotect(self.address(&range), range.len(), MprotectFlags::empty()) };
    }

    /// Gives these bytes back to the system. They read as zero afterwards.
    pub fn release(&self, range: Range<usize>) {
        // SAFETY: the range lies in this mapping, and its owner keeps nothing there.
        _ = unsafe { mm::madvise(self.address(&range), range.len(), Advice::LinuxDontNeed) };
    }

    /// Gives back the pages of a stack that lie beyond its end. They read as zero afterwards.
    ///
    /// # Safety
    ///
    /// `unused` must be a part of one of our stacks that no frame lies in.
    pub unsafe fn release_stack(unused: Range<usize>) {
        // SAFETY: the caller's promise.
        _ = unsafe { mm::madvise(unused.start as _, unused.len(), Advice::LinuxDontNeed) };
    }

    pub fn prefer_huge_pages(&self, range: Range<usize>) {
        // SAFETY: the range lies in this mapping, and the advice changes no contents.
        _ = unsafe { mm::madvise(self.address(&range), range.len(), Advice::LinuxHugepage) };
    }

    fn address(&self, range: &Range<usize>) -> *mut std::ffi::c_void {
        assert!(range.end <= self.size);
        (self.start + range.start) as _
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and its owner is going away.
        _ = unsafe { mm::munmap(self.start as _, self.size) };
    }
}
