//! Cuts the heap's address space into blocks, and blocks into slots of one size.
//!
//! A table beside the heap has two bits for each slot. *Used* says that it holds an object.
//! *Marked* says that the object has survived a collection, and stays set until the next full one.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::helper::Helper;
use super::object::Object;
use super::{Mapping, prefetch};

const BLOCK: usize = 32 << 10;
const BITMAP_WORDS: usize = BLOCK / 16 / 64;
/// Small programs are quicker with small pages, since a huge one must be cleared whole.
const HUGE_PAGES_FROM: usize = 512 << 10;

/// The slot sizes, in words. Anything larger takes whole blocks. No object reaches the end of its
/// block, so the address just past one is never taken for the start of another block's.
#[rustfmt::skip]
const SIZES: [u16; CLASSES] = [
    2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56, 64, 80, 97, 113, 128, 163, 204,
    255, 315, 409, 511, 682, 1023, 1365, 2047,
];
pub(super) const CLASSES: usize = 33;

#[inline(always)]
pub(super) fn class_of(words: usize) -> Option<usize> {
    const TABLE: [u8; 2048] = {
        let (mut table, mut words, mut class) = ([0; 2048], 0, 0);
        while words < table.len() {
            class += (words > SIZES[class] as usize) as usize;
            table[words] = class as u8;
            words += 1;
        }
        table
    };
    let class = usize::from(*TABLE.get(words)?);
    // SAFETY: the table holds indices of `SIZES`.
    unsafe { std::hint::assert_unchecked(class < CLASSES) };
    Some(class)
}

/// The free ones among 64 neighbouring slots.
#[derive(Clone, Copy)]
pub(super) struct Run {
    free: u64,
    start: usize,
    slot_size: usize,
}

impl Run {
    pub const EMPTY: Self = Self { free: 0, start: 0, slot_size: 0 };

    #[inline(always)]
    pub fn take(self) -> Option<(usize, Self)> {
        (self.free != 0).then(|| {
            let address = self.start + self.free.trailing_zeros() as usize * self.slot_size;
            (address, Self { free: self.free & (self.free - 1), ..self })
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Free,
    Small {
        class: u8,
    },
    Large {
        blocks: u32,
    },
    /// A later block of the large object that starts in `head`.
    Tail {
        head: u32,
    },
}

#[repr(C)]
struct Block {
    /// The bytes that were marked when it was last swept.
    live: usize,
    role: Role,
    marked: [AtomicU64; BITMAP_WORDS],
    used: [u64; BITMAP_WORDS],
}

impl Block {
    fn free() -> Self {
        Self { live: 0, role: Role::Free, marked: Default::default(), used: Default::default() }
    }

    fn slot_size(&self) -> usize {
        match self.role {
            Role::Small { class } => usize::from(SIZES[usize::from(class)]) * 8,
            Role::Large { blocks } => blocks as usize * BLOCK,
            Role::Free | Role::Tail { .. } => 0,
        }
    }
}

#[inline(always)]
fn slot(offset: usize, reciprocal: u32) -> usize {
    (offset % BLOCK * reciprocal as usize) >> 32
}

/// All that marking needs of the space.
#[derive(Clone, Copy)]
pub(super) struct Marks<'s> {
    start: usize,
    blocks: &'s [Block],
    reciprocals: &'s [u32],
}

impl<'s> Marks<'s> {
    /// The mark of the object at `address`, if it lies in the heap and is not marked yet.
    ///
    /// It has no branch, since none could be predicted and each would wait for memory.
    #[inline(always)]
    pub fn unmarked(self, address: usize) -> Option<Mark<'s>> {
        let offset = address.wrapping_sub(self.start);
        let is_inside = offset / BLOCK < self.blocks.len();
        let index = std::hint::select_unpredictable(is_inside, offset / BLOCK, 0);
        // SAFETY: both have an entry for each block, and a space always has one.
        let (block, &reciprocal) =
            unsafe { (self.blocks.get_unchecked(index), self.reciprocals.get_unchecked(index)) };
        let slot = slot(offset, reciprocal);
        let (word, bit) = (&block.marked[slot / 64 % BITMAP_WORDS], 1 << (slot % 64));
        (is_inside & (word.load(Relaxed) & bit == 0)).then_some(Mark { word, bit })
    }
}

/// The bit that marks an object.
pub(super) struct Mark<'s> {
    word: &'s AtomicU64,
    bit: u64,
}

impl Mark<'_> {
    /// Sets it, while no other thread marks.
    #[inline(always)]
    pub fn set(self) {
        self.word.store(self.word.load(Relaxed) | self.bit, Relaxed);
    }

    /// Sets it, and says whether this thread was the first to.
    #[inline(always)]
    pub fn race(self) -> bool {
        self.word.fetch_or(self.bit, Relaxed) & self.bit == 0
    }
}

#[derive(Clone, Default)]
struct Class {
    /// The block being filled, and the next word of its bitmap.
    filling: Option<(usize, usize)>,
    /// Blocks with enough free slots to be worth filling.
    roomy: Vec<usize>,
}

pub(super) struct Space {
    pub helper: Helper,
    memory: Mapping,
    blocks: Vec<Block>,
    /// For each block, what to multiply by, and then shift, to divide by the slot size. Zero for a
    /// large object. Kept apart, they stay in the cache while marking.
    reciprocals: Vec<u32>,
    /// A bit for each free block.
    free: Vec<u64>,
    classes: [Class; CLASSES],
    /// The blocks that were allocated from since the last sweep.
    touched: Vec<usize>,
    /// Bytes allocated since the last sweep.
    pub young: usize,
    /// Bytes allocated before it.
    pub swept: u64,
    /// Bytes that have survived one.
    pub old: usize,
}

impl Space {
    pub fn new(memory: Mapping) -> Self {
        let classes = std::array::from_fn(|_| Class::default());
        let (blocks, reciprocals, free, touched) =
            (vec![Block::free()], vec![0], vec![1], Vec::new());
        Self {
            helper: Helper::default(),
            memory,
            blocks,
            reciprocals,
            free,
            classes,
            touched,
            young: 0,
            swept: 0,
            old: 0,
        }
    }

    pub fn capacity(&self) -> usize {
        self.memory.size()
    }

    /// Hands out some free slots, which count as used from now on.
    pub fn next_run(&mut self, class: usize) -> Option<Run> {
        let slot_size = usize::from(SIZES[class]) * 8;
        loop {
            let (index, word) = match self.classes[class].filling {
                Some(place) => place,
                None => (self.next_block(class)?, 0),
            };
            let slots_left = (BLOCK - 1) / slot_size - word * 64;
            self.classes[class].filling = (slots_left > 64).then_some((index, word + 1));
            let used = &mut self.blocks[index].used[word];
            let free = !*used & u64::MAX >> 64usize.saturating_sub(slots_left);
            if free != 0 {
                *used |= free;
                self.young += free.count_ones() as usize * slot_size;
                let start = self.memory.start() + index * BLOCK + word * 64 * slot_size;
                // The 64 slots take as many cache lines as one takes bytes.
                if slot_size <= 128 {
                    (0..slot_size).for_each(|line| prefetch(start + line * 64));
                }
                return Some(Run { free, start, slot_size });
            }
        }
    }

    /// Takes back what is left of a run.
    pub fn give_back(&mut self, run: Run) {
        if run.free != 0 {
            let offset = run.start - self.memory.start();
            let slot = self.slot(offset);
            self.blocks[offset / BLOCK].used[slot / 64] &= !run.free;
        }
    }

    fn next_block(&mut self, class: usize) -> Option<usize> {
        let index = match self.classes[class].roomy.pop() {
            Some(index) => index,
            None => {
                let index = self.claim(1)?;
                let block = &mut self.blocks[index];
                block.role = Role::Small { class: class as u8 };
                self.reciprocals[index] = (1u64 << 32).div_ceil(block.slot_size() as u64) as u32;
                index
            }
        };
        self.touched.push(index);
        Some(index)
    }

    pub fn allocate_large(&mut self, words: usize) -> Option<usize> {
        let count = words / (BLOCK / 8) + 1;
        let head = self.claim(count)?;
        for block in &mut self.blocks[head + 1..head + count] {
            block.role = Role::Tail { head: head as u32 };
        }
        let block = &mut self.blocks[head];
        (block.role, self.reciprocals[head], block.used[0]) =
            (Role::Large { blocks: count as u32 }, 0, 1);
        self.touched.push(head);
        self.young += count * BLOCK;
        Some(self.memory.start() + head * BLOCK)
    }

    /// Takes the lowest `count` free blocks that lie in a row, growing the heap if need be.
    fn claim(&mut self, count: usize) -> Option<usize> {
        let top = self.blocks.len();
        let fit = self.free_rows().find(|row| row.len() >= count || row.end == top);
        let first = fit.map_or(top, |row| row.start);
        let end = first.checked_add(count).filter(|&end| end <= self.capacity() / BLOCK)?;
        if end > top {
            if top * BLOCK <= HUGE_PAGES_FROM && end * BLOCK > HUGE_PAGES_FROM {
                self.memory.prefer_huge_pages(HUGE_PAGES_FROM..self.capacity());
            }
            self.blocks.try_reserve(end - top).ok()?;
            self.blocks.resize_with(end, Block::free);
            let at = |block: usize| self.memory.start() + block * BLOCK;
            if end * BLOCK > HUGE_PAGES_FROM {
                // SAFETY: only here does the heap grow, and the helper is dropped before the memory.
                unsafe { self.helper.clear_ahead(at(top), at(end), self.addresses().end) };
            }
            self.reciprocals.resize(end, 0);
            self.free.resize(end.div_ceil(64), 0);
        }
        (first..end).for_each(|index| self.free[index / 64] &= !(1 << (index % 64)));
        Some(first)
    }

    fn free_rows(&self) -> impl Iterator<Item = std::ops::Range<usize>> {
        // The first block from `index` on whose bit differs from `skip`'s.
        let seek = |mut index: usize, skip: u64| {
            while let Some(word) = self.free.get(index / 64) {
                match (word ^ skip) >> (index % 64) {
                    0 => index = (index | 63) + 1,
                    bits => return index + bits.trailing_zeros() as usize,
                }
            }
            index
        };
        let mut end = 0;
        std::iter::from_fn(move || {
            let start = seek(end, 0);
            end = seek(start, u64::MAX);
            (start < self.blocks.len()).then_some(start..end)
        })
    }

    #[inline(always)]
    pub fn marks(&self) -> Marks<'_> {
        let blocks = &self.blocks;
        Marks { start: self.memory.start(), blocks, reciprocals: &self.reciprocals[..blocks.len()] }
    }

    /// Which slot of its block an offset in the heap lies in.
    #[inline(always)]
    fn slot(&self, offset: usize) -> usize {
        slot(offset, self.reciprocals[offset / BLOCK])
    }

    /// The object that `address` points into, if there is one. It is inlined so that valgrind,
    /// which cannot unwind the evaluator's stack, sees `scan_stack` as what reads the padding.
    #[inline(always)]
    pub fn containing(&self, address: usize) -> Option<Object> {
        let offset = address.wrapping_sub(self.memory.start());
        let (block, slot) = (self.blocks.get(offset / BLOCK)?, self.slot(offset));
        let start = match block.role {
            Role::Tail { head } => head as usize * BLOCK,
            _ if block.used[slot / 64] >> (slot % 64) & 1 == 0 => return None,
            _ => offset / BLOCK * BLOCK + slot * block.slot_size(),
        };
        // SAFETY: the slot is in use, so it holds an object that has not been swept.
        Some(unsafe { Object::at(self.memory.start() + start) })
    }

    /// The object that `address` may lie just past the end of.
    #[inline(always)]
    pub fn before(&self, address: usize) -> Option<Object> {
        let starts_block = address.wrapping_sub(self.memory.start()).is_multiple_of(BLOCK);
        self.containing(address.wrapping_sub(1)).filter(|_| !starts_block)
    }

    /// Where the heap's objects lie.
    pub fn addresses(&self) -> std::ops::Range<usize> {
        self.memory.start()..self.memory.start() + self.capacity()
    }

    /// Calls `visit` with the objects among a block's slots that `select` picks from its bitmaps.
    fn visit(
        &self,
        index: usize,
        select: fn(u64, u64) -> u64,
        mut visit: impl FnMut(Object, usize),
    ) {
        let (block, start) = (&self.blocks[index], self.memory.start() + index * BLOCK);
        let slot_size = block.slot_size();
        for (word, (&used, marked)) in block.used.iter().zip(&block.marked).enumerate() {
            let start = start + word * 64 * slot_size;
            let mut run = Run { free: select(used, marked.load(Relaxed)), start, slot_size };
            while let Some((address, rest)) = run.take() {
                // SAFETY: `select` picks among the slots that are in use.
                visit(unsafe { Object::at(address) }, slot_size);
                run = rest;
            }
        }
    }

    /// Visits each object that has survived a collection.
    pub fn for_each_old(&self, mut visit: impl FnMut(Object)) {
        for index in (0..self.blocks.len()).filter(|&index| self.blocks[index].live > 0) {
            self.visit(index, |_, marked| marked, |object, _| visit(object));
        }
    }

    /// Makes every object young again, for a full collection.
    pub fn unmark_all(&mut self) {
        self.classes.iter_mut().for_each(|class| class.roomy.clear());
        self.touched.clear();
        for (index, block) in self.blocks.iter_mut().enumerate() {
            if block.slot_size() != 0 {
                block.marked = Default::default();
                self.touched.push(index);
            }
        }
    }

    /// Overwrites the dead objects, so that a use of one fails at once.
    pub fn poison(&self) {
        for &index in &self.touched {
            self.visit(
                index,
                |used, marked| used & !marked,
                |object, size| {
                    // SAFETY: the slot is this long, and nothing reads a dead object.
                    unsafe { object.place::<u8>(0).write_bytes(0xdb, size) };
                },
            );
        }
    }

    /// Frees what is not marked. It reads only the table.
    pub fn sweep(&mut self) {
        self.classes.iter_mut().for_each(|class| class.filling = None);
        self.swept += std::mem::take(&mut self.young) as u64;
        while let Some(index) = self.touched.pop() {
            let block = &mut self.blocks[index];
            block.used = block.marked.each_mut().map(|word| *word.get_mut());
            let survivors: u32 = block.used.iter().map(|word| word.count_ones()).sum();
            let live = survivors as usize * block.slot_size();
            self.old = self.old - std::mem::replace(&mut block.live, live) + live;
            match block.role {
                _ if live == 0 => {
                    for index in index..index + block.slot_size().div_ceil(BLOCK) {
                        self.blocks[index].role = Role::Free;
                        self.free[index / 64] |= 1 << (index % 64);
                    }
                }
                Role::Small { class } if BLOCK - live > block.slot_size().max(BLOCK / 8) => {
                    self.classes[usize::from(class)].roomy.push(index);
                }
                _ => {}
            }
        }
    }

    /// Gives free blocks back to the system, except for the lowest `keep` bytes of them.
    pub fn release(&self, mut keep: usize) {
        for row in self.free_rows() {
            let kept = row.len().min(keep / BLOCK);
            keep -= kept * BLOCK;
            // Two blocks make a page on every system.
            let (start, end) = ((row.start + kept).next_multiple_of(2), row.end / 2 * 2);
            if start < end {
                self.memory.release(start * BLOCK..end * BLOCK);
            }
        }
    }
}
