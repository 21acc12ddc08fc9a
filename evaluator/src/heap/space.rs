//! Cuts the heap's address space into blocks, and blocks into slots of one size.
//!
//! Each block has a bit for each slot, which says that it holds an object. An object's
//! [mark](super::marks) stays set from the collection that it first survives until the next full one.

use std::ops::Range;

use super::helper::Helper;
use super::marks::Marks;
use super::object::Object;
use super::{Mapping, poison, prefetch_to_write};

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

#[inline(always)]
fn slot_size(class: usize) -> usize {
    usize::from(SIZES[class]) * 8
}

/// The free ones among 64 neighbouring slots.
#[derive(Clone, Copy)]
pub(super) struct Run {
    free: u64,
    start: usize,
}

impl Run {
    pub const EMPTY: Self = Self { free: 0, start: 0 };

    /// The address of its first slot, given their class, and the others.
    #[inline(always)]
    pub fn take(self, class: usize) -> Option<(usize, Self)> {
        (self.free != 0).then(|| {
            let address = self.start + self.free.trailing_zeros() as usize * slot_size(class);
            (address, Self { free: self.free & (self.free - 1), ..self })
        })
    }

    /// Fills its slots with poison.
    ///
    /// # Safety
    ///
    /// They are of this class, and hold no objects yet.
    #[cold]
    unsafe fn poison(mut self, class: usize) {
        while let Some((address, rest)) = self.take(class) {
            // SAFETY: the caller's promise.
            unsafe { poison::fill(address, slot_size(class)) };
            self = rest;
        }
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

struct Block {
    /// The bytes that were marked when it was last swept.
    live: usize,
    role: Role,
    /// What to multiply by, and then shift, to divide by the slot size. Zero for a large object.
    reciprocal: u32,
    /// It is among [`Space::touched`].
    is_touched: bool,
    used: [u64; BITMAP_WORDS],
}

impl Block {
    fn free() -> Self {
        Self {
            live: 0,
            role: Role::Free,
            reciprocal: 0,
            is_touched: false,
            used: Default::default(),
        }
    }

    fn slot_size(&self) -> usize {
        match self.role {
            Role::Small { class } => slot_size(class.into()),
            Role::Large { blocks } => blocks as usize * BLOCK,
            Role::Free | Role::Tail { .. } => 0,
        }
    }

    /// Which of its slots an offset in the heap lies in.
    #[inline(always)]
    fn slot(&self, offset: usize) -> usize {
        slot(offset, self.reciprocal)
    }
}

#[inline(always)]
fn slot(offset: usize, reciprocal: u32) -> usize {
    (offset % BLOCK * reciprocal as usize) >> 32
}

/// A block that a collection is about, with its slots that are known to survive.
pub(super) struct Frozen {
    index: usize,
    reciprocal: u32,
    kept: usize,
    slots: [u64; BITMAP_WORDS],
}

impl Frozen {
    /// Where it lies in the heap.
    pub fn offsets(&self) -> Range<usize> {
        self.index * BLOCK..(self.index + 1) * BLOCK
    }

    /// Catches up with the marks, and gives their number. It is most of the work of sweeping, and
    /// may be done ahead by whichever thread marks.
    pub fn survey(&mut self, marks: &Marks) -> usize {
        let (marked, kept) = marks.count(self.offsets());
        if std::mem::replace(&mut self.kept, kept) != kept {
            marks.for_each_kept(self.offsets(), |offset| {
                let slot = slot(offset, self.reciprocal);
                self.slots[slot / 64 % BITMAP_WORDS] |= 1 << (slot % 64);
            });
        }
        marked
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
    /// A bit for each free block.
    free: Vec<u64>,
    classes: [Class; CLASSES],
    /// The blocks with young objects: made since the last collection began, or spared by it.
    touched: Vec<usize>,
    /// Bytes allocated since the last collection began.
    pub young: usize,
    /// Bytes allocated before.
    pub earlier: u64,
    /// Bytes that have survived a collection.
    pub old: usize,
    /// Whether slots are filled with [`poison`] when they are handed out and when they are swept.
    uses_poison: bool,
}

impl Space {
    pub fn new(mut memory: Mapping, uses_poison: bool) -> Self {
        memory.align_huge_page_at(HUGE_PAGES_FROM);
        let classes = std::array::from_fn(|_| Class::default());
        Self {
            helper: Helper::default(),
            memory,
            blocks: Vec::new(),
            free: Vec::new(),
            classes,
            touched: Vec::new(),
            young: 0,
            earlier: 0,
            old: 0,
            uses_poison,
        }
    }

    pub fn capacity(&self) -> usize {
        self.memory.size()
    }

    /// Hands out some free slots, which count as used from now on.
    pub fn next_run(&mut self, class: usize) -> Option<Run> {
        let slot_size = slot_size(class);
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
                    (0..slot_size).for_each(|line| prefetch_to_write(start + line * 64));
                }
                let run = Run { free, start };
                if self.uses_poison {
                    // SAFETY: the run's slots were free until now.
                    unsafe { run.poison(class) };
                }
                return Some(run);
            }
        }
    }

    /// Takes back what is left of a run.
    pub fn give_back(&mut self, run: Run) {
        if run.free != 0 {
            let offset = run.start - self.memory.start();
            let block = &mut self.blocks[offset / BLOCK];
            block.used[block.slot(offset) / 64] &= !run.free;
        }
    }

    fn next_block(&mut self, class: usize) -> Option<usize> {
        let index = match self.classes[class].roomy.pop() {
            Some(index) => index,
            None => {
                let index = self.claim(1)?;
                let block = &mut self.blocks[index];
                block.role = Role::Small { class: class as u8 };
                block.reciprocal = (1u64 << 32).div_ceil(block.slot_size() as u64) as u32;
                index
            }
        };
        self.touch(index);
        Some(index)
    }

    fn touch(&mut self, index: usize) {
        if !std::mem::replace(&mut self.blocks[index].is_touched, true) {
            self.touched.push(index);
        }
    }

    pub fn allocate_large(&mut self, words: usize) -> Option<usize> {
        let count = words / (BLOCK / 8) + 1;
        let head = self.claim(count)?;
        for block in &mut self.blocks[head + 1..head + count] {
            block.role = Role::Tail { head: head as u32 };
        }
        let block = &mut self.blocks[head];
        (block.role, block.reciprocal, block.used[0]) =
            (Role::Large { blocks: count as u32 }, 0, 1);
        self.touch(head);
        self.young += count * BLOCK;
        let address = self.memory.start() + head * BLOCK;
        if self.uses_poison {
            // SAFETY: the blocks were free until now.
            unsafe { poison::fill(address, words * size_of::<usize>()) };
        }
        Some(address)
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
            self.free.resize(end.div_ceil(64), 0);
        }
        (first..end).for_each(|index| self.free[index / 64] &= !(1 << (index % 64)));
        Some(first)
    }

    fn free_rows(&self) -> impl Iterator<Item = Range<usize>> {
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

    /// The object that `address` points into, if there is one. It is inlined so that valgrind,
    /// which cannot unwind the evaluator's stack, sees `scan_stack` as what reads the padding.
    #[inline(always)]
    pub fn containing(&self, address: usize) -> Option<Object> {
        let offset = address.wrapping_sub(self.memory.start());
        let block = self.blocks.get(offset / BLOCK)?;
        let slot = block.slot(offset);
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
    pub fn addresses(&self) -> Range<usize> {
        self.memory.start()..self.memory.start() + self.capacity()
    }

    fn objects_in(&self, index: usize, slots: [u64; BITMAP_WORDS]) -> impl Iterator<Item = Object> {
        let (block, start) = (&self.blocks[index], self.memory.start() + index * BLOCK);
        let words = (0..).step_by(64).zip(slots).filter(|&(_, used)| used != 0);
        words
            .flat_map(|(first, used)| {
                (0..64).filter(move |bit| used >> bit & 1 != 0).map(move |bit| first + bit)
            })
            // SAFETY: the slot is in use.
            .map(move |slot| unsafe { Object::at(start + slot * block.slot_size()) })
    }

    /// The slots in use. Those of a run that has not been given back hold nothing yet.
    pub fn objects(&self) -> impl Iterator<Item = Object> {
        (0..self.blocks.len()).flat_map(|index| self.objects_in(index, self.blocks[index].used))
    }

    /// The blocks that have young objects, or `all` that have any. None is allocated from until it
    /// has been [swept](Self::sweep).
    pub fn freeze(&mut self, all: bool) -> Vec<Frozen> {
        for class in &mut self.classes {
            class.filling = None;
            class.roomy.retain(|&index| !all && !self.blocks[index].is_touched);
        }
        self.earlier += std::mem::take(&mut self.young) as u64;
        if all {
            self.touched =
                (0..self.blocks.len()).filter(|&it| self.blocks[it].slot_size() != 0).collect();
        }
        let freeze = |index: usize| {
            let block = &mut self.blocks[index];
            block.is_touched = false;
            Frozen { index, reciprocal: block.reciprocal, kept: 0, slots: Default::default() }
        };
        self.touched.drain(..).map(freeze).collect()
    }

    /// Frees what is neither marked nor spared in a block. It reads only the tables, unless it
    /// poisons what dies.
    pub fn sweep(&mut self, frozen: &mut Frozen, marks: &Marks) {
        let (marked, &mut Frozen { index, kept, slots: used, .. }) = (frozen.survey(marks), frozen);
        let block = &mut self.blocks[index];
        let (before, size) = (std::mem::replace(&mut block.used, used), block.slot_size());
        if self.uses_poison {
            for object in self.objects_in(index, std::array::from_fn(|at| before[at] & !used[at])) {
                // SAFETY: the slot is this long, and nothing reads a dead object.
                unsafe { poison::fill(object.address(), size) };
            }
        }
        if kept > marked {
            self.touch(index);
        }
        let block = &mut self.blocks[index];
        let live = marked * size;
        self.old = self.old - std::mem::replace(&mut block.live, live) + live;
        match block.role {
            _ if kept == 0 => {
                for index in index..index + size.div_ceil(BLOCK) {
                    self.blocks[index].role = Role::Free;
                    self.free[index / 64] |= 1 << (index % 64);
                }
            }
            Role::Small { class } if BLOCK - kept * size > size.max(BLOCK / 5) => {
                self.classes[usize::from(class)].roomy.push(index);
            }
            _ => {}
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
