//! Two tables with a bit for each 16 bytes of the heap, in which at most one object begins.
//!
//! The evaluator has one and the marker the other, so neither needs a lock. Between collections the
//! marker's is all ones. A collection swaps the bits of the blocks that it is about, and swaps them
//! back at its end. Meanwhile the marker takes all else for marked, objects yet to be made included,
//! and the evaluator takes all in those blocks for old.

use std::cell::Cell;
use std::ops::Range;

use super::Mapping;

/// The bytes that a bit stands for, and those that a word of bits does.
const GRANULE: usize = 16;
const SPAN: usize = GRANULE * 64;

#[inline(always)]
fn bit(address: usize) -> usize {
    address / GRANULE % 64
}

/// The objects that have survived a collection.
pub(super) struct Survivors {
    start: usize,
    memory: Mapping,
}

impl Survivors {
    /// For a heap that begins at a page.
    pub fn new(heap: Range<usize>) -> Option<Self> {
        Some(Self {
            start: heap.start,
            memory: Mapping::new(heap.len() / SPAN * size_of::<u64>())?,
        })
    }

    /// Whether it has the object at `address`.
    ///
    /// # Safety
    ///
    /// The address lies in the heap.
    #[inline(always)]
    pub unsafe fn has(&self, address: usize) -> bool {
        // SAFETY: there is a word for each span of the heap.
        let word = unsafe { self.words().get_unchecked((address - self.start) / SPAN) };
        word.get() >> bit(address) & 1 != 0
    }

    #[inline(always)]
    fn words(&self) -> &[Cell<u64>] {
        let len = self.memory.size() / size_of::<u64>();
        // SAFETY: the memory is ours, and reads as zero at first.
        unsafe { std::slice::from_raw_parts(self.memory.start() as _, len) }
    }
}

/// The objects that a collection has reached, or is not about.
pub(super) struct Marks {
    start: usize,
    /// The last word stands for every address beyond the others.
    words: Vec<u64>,
    /// Objects that stay for one more collection without being marked.
    spared: Vec<u64>,
}

impl Marks {
    pub fn new(start: usize) -> Self {
        Self { start, words: vec![u64::MAX], spared: Vec::new() }
    }

    /// Swaps the bits for some offsets in the heap.
    pub fn swap(&mut self, survivors: &Survivors, offsets: Range<usize>) {
        let words = offsets.start / SPAN..offsets.end / SPAN;
        self.words.resize(self.words.len().max(words.end + 1), u64::MAX);
        self.spared.resize(self.words.len(), 0);
        self.spared[words.clone()].fill(0);
        for (ours, theirs) in self.words[words.clone()].iter_mut().zip(&survivors.words()[words]) {
            *ours = theirs.replace(*ours);
        }
    }

    /// Unmarks all at some offsets that have been swapped.
    pub fn clear(&mut self, offsets: Range<usize>) {
        self.words[offsets.start / SPAN..offsets.end / SPAN].fill(0);
    }

    /// The words that say what is marked and what is spared, at some offsets that have been swapped.
    #[inline(always)]
    fn within(&self, offsets: &Range<usize>) -> impl Iterator<Item = (u64, u64)> {
        let words = offsets.start / SPAN..offsets.end / SPAN;
        self.words[words.clone()].iter().copied().zip(self.spared[words].iter().copied())
    }

    /// How many objects there are marked, and how many are marked or spared.
    pub fn count(&self, offsets: Range<usize>) -> (usize, usize) {
        self.within(&offsets).fold((0, 0), |(marked, kept), (marks, spared)| {
            (marked + marks.count_ones() as usize, kept + (marks | spared).count_ones() as usize)
        })
    }

    /// Gives the offset of some byte of each object there that is marked or spared.
    #[inline(always)]
    pub fn for_each_kept(&self, offsets: Range<usize>, mut visit: impl FnMut(usize)) {
        for ((marks, spared), start) in self.within(&offsets).zip(offsets.clone().step_by(SPAN)) {
            let mut bits = marks | spared;
            while bits != 0 {
                visit(start + bits.trailing_zeros() as usize * GRANULE + GRANULE / 2);
                bits &= bits - 1;
            }
        }
    }

    #[inline(always)]
    fn index(&self, address: usize) -> usize {
        let index = (address.wrapping_sub(self.start) / SPAN).min(self.words.len() - 1);
        // SAFETY: there is always a last word.
        unsafe { std::hint::assert_unchecked(index < self.words.len()) };
        index
    }

    /// Whether the object at `address`, which may carry a value's tag, is marked.
    ///
    /// It has no branch, since none could be predicted and each would wait for memory.
    #[inline(always)]
    pub fn has(&self, address: usize) -> bool {
        self.words[self.index(address)] >> bit(address) & 1 != 0
    }

    #[inline(always)]
    pub fn insert(&mut self, address: usize) {
        let index = self.index(address);
        self.words[index] |= 1 << bit(address);
    }

    /// Spares an object that is not marked.
    #[inline(always)]
    pub fn spare(&mut self, address: usize) {
        self.spared[(address - self.start) / SPAN] |= 1 << bit(address);
    }
}
