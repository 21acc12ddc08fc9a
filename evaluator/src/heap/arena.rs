//! Memory that lasts as long as the evaluator: code, constants and names.

use std::any::Any;
use std::cell::RefCell;
use std::rc::Rc;

use bumpalo::Bump;

use super::object::Object;

/// What it hands out is called `'static`, which is true for everything inside one evaluator.
/// No such reference is public.
pub(crate) struct Arena {
    bump: Bump,
    owners: RefCell<Vec<Rc<dyn Any>>>,
}

impl Arena {
    /// An empty arena.
    ///
    /// # Safety
    ///
    /// Nothing that it hands out may be used after it is dropped.
    pub unsafe fn new() -> Self {
        Self { bump: Bump::new(), owners: RefCell::default() }
    }

    /// The value's destructor never runs.
    #[inline]
    pub fn put<T>(&self, value: T) -> &'static T {
        // SAFETY: the arena is never reset, and the caller of `new` vouches for the lifetime.
        unsafe { &*std::ptr::from_ref(self.bump.alloc(value)) }
    }

    #[inline]
    pub fn slice<T>(&self, items: impl ExactSizeIterator<Item = T>) -> &'static [T] {
        // SAFETY: as for `put`.
        unsafe { &*std::ptr::from_ref(self.bump.alloc_slice_fill_iter(items)) }
    }

    #[inline]
    pub fn try_slice<T, E>(
        &self,
        len: usize,
        item: impl FnMut(usize) -> Result<T, E>,
    ) -> Result<&'static [T], E> {
        // SAFETY: as for `put`.
        Ok(unsafe { &*std::ptr::from_ref(self.bump.alloc_slice_try_fill_with(len, item)?) })
    }

    /// The value is dropped with the arena.
    pub fn own<T: Any>(&self, value: T) -> &'static T {
        let owner = Rc::new(value);
        self.owners.borrow_mut().push(owner.clone());
        // SAFETY: as for `put`.
        unsafe { &*Rc::as_ptr(&owner) }
    }

    /// Room for an object that the collector ignores, and so must hold no values.
    ///
    /// # Safety
    ///
    /// As for [`Heap::allocate`](super::Heap::allocate).
    #[inline]
    pub unsafe fn object(&self, words: usize, header: usize) -> Object {
        let layout =
            std::alloc::Layout::array::<usize>(words).unwrap_or_else(|_| super::exhausted());
        // SAFETY: the room is new, and the caller fills the rest.
        unsafe { Object::start(self.bump.alloc_layout(layout).as_ptr() as usize, header) }
    }
}
