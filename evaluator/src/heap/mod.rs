//! Memory for values: a generational mark-and-sweep collector that moves nothing.
//!
//! Allocating never collects. It only asks for a collection, which happens at the next force or
//! call. The roots are the native stack, read conservatively, and every [`RootVec`]. Objects never
//! change once built, except that a thunk gets its result and a list's buffer more items; so
//! remembering those updates is all the write barrier there is.
#![expect(unsafe_code)]

mod arena;
mod collect;
mod helper;
mod mapping;
mod mark;
pub(crate) mod object;
mod roots;
mod share;
mod space;

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

pub(crate) use arena::Arena;
pub(crate) use mapping::Mapping;
use object::{Kind, Object};
pub use roots::{Root, RootVec};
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

pub(crate) struct Heap {
    /// For each size class, the free slots that come next.
    runs: [Cell<Run>; CLASSES],
    space: RefCell<Space>,
    addresses: Range<usize>,
    schedule: RefCell<collect::Schedule>,
    /// Old objects that were updated since the last collection.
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
    pub fn new(size: usize, schedule: collect::Schedule, poll: Arc<Poll>) -> Option<Self> {
        let space = Space::new(Mapping::at_most(size)?);
        Some(Self {
            addresses: space.addresses(),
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
        let address = match space::class_of(words) {
            Some(class) => match self.runs[class].get().take() {
                Some((address, rest)) => {
                    self.runs[class].set(rest);
                    address
                }
                None => self.refill(class, header),
            },
            None => self.allocate_large(words, header),
        };
        // SAFETY: the slot was free, and the caller fills the rest.
        unsafe { Object::start(address, header) }
    }

    #[cold]
    #[inline(never)]
    fn refill(&self, class: usize, header: usize) -> usize {
        let mut space = self.space.borrow_mut();
        let (address, rest) =
            space.next_run(class).and_then(Run::take).unwrap_or_else(|| exhausted());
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
        for run in &self.runs {
            if let Some((filler, rest)) = run.get().take() {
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

    /// Notes that an old object was given a new field.
    #[inline]
    pub fn remember(&self, object: Object) {
        self.remembered.borrow_mut().push(object);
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
        (space.swept + space.young as u64, self.last_kind.get())
    }

    /// Visits each object that survived the last collection. `visit` may not allocate.
    pub fn for_each_object(&self, visit: impl FnMut(Object)) {
        self.space.borrow().for_each_old(visit);
    }

    pub fn root_vec(&self) -> RootVec {
        RootVec::new(&self.roots)
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        for object in self.foreigns.take() {
            // SAFETY: each was listed once, and dies with the heap.
            drop(unsafe { crate::value::take_foreign(object) });
        }
    }
}

pub(crate) use collect::Schedule;
