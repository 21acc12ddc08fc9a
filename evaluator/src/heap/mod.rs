//! Memory for values: a generational mark-and-sweep collector that moves nothing.
//!
//! Allocating never collects. It only asks for a collection, which begins at the next force or
//! call, and which mostly runs [on another thread](collect). The roots are the native stack, read
//! conservatively, and every [`RootVec`]. Objects never change once built, except that a thunk gets
//! its result, a closure a specialised body, and a list's buffer more items. Only those updates need
//! the [write barrier](Heap::write_barrier).
#![expect(unsafe_code)]

mod arena;
mod collect;
mod helper;
mod mapping;
mod mark;
mod marks;
pub(crate) mod object;
mod poison;
mod roots;
mod schedule;
mod space;

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

pub(crate) use arena::Arena;
use collect::{Collection, SharedMarker};
pub(crate) use mapping::Mapping;
use mark::Marker;
use marks::{Marks, Survivors};
use object::{Kind, Object};
pub use roots::{Root, RootVec};
pub(crate) use schedule::Schedule;
use space::{CLASSES, Run, Space};

use crate::poll::Poll;

/// Unwinds out of evaluation when the heap cannot grow.
pub(crate) struct Exhausted;

pub(crate) fn exhausted() -> ! {
    std::panic::resume_unwind(Box::new(Exhausted))
}

/// Asks the processor to fetch what lies at an address, since that will soon be used.
#[inline(always)]
fn prefetch(_address: usize) {
    // SAFETY: a prefetch has no effect but on speed, whatever the address.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(_address as *const i8);
    }
}

/// As [`prefetch`], for what will be written. The marker's processor may have a copy to give up.
#[inline(always)]
fn prefetch_to_write(_address: usize) {
    // SAFETY: as for `prefetch`; and a processor that lacks the instruction passes over it.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) _address, options(nostack, readonly, preserves_flags));
    }
}

pub(crate) struct Heap {
    /// For each size class, the free slots that come next.
    runs: [Cell<Run>; CLASSES],
    space: RefCell<Space>,
    addresses: Range<usize>,
    schedule: RefCell<Schedule>,
    survivors: Survivors,
    marker: Arc<SharedMarker>,
    collection: RefCell<Option<Collection>>,
    /// Old objects that were updated since the last collection began.
    remembered: RefCell<Vec<Object>>,
    /// Every `Foreign`, to be dropped when it dies.
    foreigns: RefCell<Vec<Object>>,
    roots: Rc<roots::Pool>,
    /// Set while an object is half filled.
    paused: Cell<bool>,
    poll: Arc<Poll>,
    /// The kind of the last object that more memory was taken for.
    last_kind: Cell<Kind>,
}

impl Heap {
    pub fn new(size: usize, schedule: Schedule, poll: Arc<Poll>) -> Option<Self> {
        let space = Space::new(Mapping::at_most(size)?, schedule.is_stressed());
        let marker = Marker::new(Marks::new(space.addresses().start), schedule.is_stressed());
        Some(Self {
            addresses: space.addresses(),
            survivors: Survivors::new(space.addresses())?,
            marker: Arc::new(SharedMarker::new(marker)),
            collection: RefCell::default(),
            runs: [const { Cell::new(Run::EMPTY) }; CLASSES],
            space: RefCell::new(space),
            schedule: RefCell::new(schedule),
            remembered: RefCell::default(),
            foreigns: RefCell::default(),
            roots: Rc::default(),
            paused: Cell::new(false),
            poll,
            last_kind: Cell::new(Kind::Thunk),
        })
    }

    /// Room for an object of `words` words.
    ///
    /// # Safety
    ///
    /// `words` is enough for what `header` describes, and the caller fills the object before it is
    /// read or anything is forced.
    #[inline(always)]
    pub unsafe fn allocate(&self, words: usize, header: usize) -> Object {
        // SAFETY: the caller's promise.
        unsafe { self.try_allocate(words, header) }.unwrap_or_else(|| {
            let address = match space::class_of(words) {
                Some(class) => self.refill(class, header),
                None => self.allocate_large(words, header),
            };
            // SAFETY: the slot was free, and the caller fills the rest.
            unsafe { Object::start(address, header) }
        })
    }

    /// As [`allocate`](Self::allocate), if a slot is at hand.
    ///
    /// # Safety
    ///
    /// The same.
    #[inline(always)]
    pub unsafe fn try_allocate(&self, words: usize, header: usize) -> Option<Object> {
        let class = space::class_of(words)?;
        let (address, rest) = self.runs[class].get().take(class)?;
        self.runs[class].set(rest);
        // SAFETY: the slot was free, and the caller fills the rest.
        Some(unsafe { Object::start(address, header) })
    }

    #[cold]
    #[inline(never)]
    fn refill(&self, class: usize, header: usize) -> usize {
        let mut space = self.space.borrow_mut();
        let (address, rest) =
            space.next_run(class).and_then(|run| run.take(class)).unwrap_or_else(|| exhausted());
        self.runs[class].set(rest);
        self.note_growth(&space, header);
        address
    }

    #[cold]
    #[inline(never)]
    fn allocate_large(&self, words: usize, header: usize) -> usize {
        let mut space = self.space.borrow_mut();
        let address = space.allocate_large(words).unwrap_or_else(|| exhausted());
        self.note_growth(&space, header);
        address
    }

    fn note_growth(&self, space: &Space, header: usize) {
        self.last_kind.set(Kind::of(header));
        if self.schedule.borrow().is_due(space) {
            self.poll.request();
        }
    }

    /// Uses up the slot that follows the last object of each size, where a stale address of that
    /// object's end points.
    pub fn fence(&self) {
        for (class, run) in self.runs.iter().enumerate() {
            if let Some((filler, rest)) = run.get().take(class) {
                // SAFETY: the slot was free, and no value points at this float.
                unsafe { Object::start(filler, object::header(Kind::Float, 0, 0)) };
                run.set(rest);
            }
        }
    }

    /// Keeps the collector away while `fill`, which is not ours, fills an object.
    #[inline(always)]
    pub fn filling(&self, fill: impl FnOnce()) {
        let outer = self.paused.replace(true);
        fill();
        self.paused.set(outer);
    }

    /// Has the data of a `Foreign` object dropped when that dies.
    ///
    /// # Safety
    ///
    /// It is a `Foreign` of this heap, and is adopted only once.
    pub unsafe fn adopt_foreign(&self, object: Object) {
        self.foreigns.borrow_mut().push(object);
    }

    /// Whether the object lies here, and not in the arena or in a static.
    #[inline]
    pub fn contains(&self, object: Object) -> bool {
        self.addresses.contains(&object.address())
    }

    /// How many bytes have survived a collection.
    pub fn old(&self) -> usize {
        self.space.borrow().old
    }

    /// About how many bytes were ever allocated, and what for when that number last grew.
    pub fn allocated(&self) -> (u64, Kind) {
        let space = self.space.borrow();
        (space.earlier + space.young as u64, self.last_kind.get())
    }

    /// Visits each object that [`collect`](Self::collect) has just left. `visit` may not allocate.
    pub fn for_each_object(&self, visit: impl FnMut(Object)) {
        // SAFETY: they lie in the heap.
        let is_old = |object: &Object| unsafe { self.survivors.has(object.address()) };
        self.space.borrow().objects().filter(is_old).for_each(visit);
    }

    pub fn root_vec(&self) -> RootVec {
        RootVec::new(&self.roots)
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        drop(self.marker.recall());
        for object in self.foreigns.take() {
            // SAFETY: each was listed once, and dies with the heap.
            drop(unsafe { crate::value::take_foreign(object) });
        }
    }
}
