//! Memory that lasts as long as the evaluator: code, constants and names.

use std::any::Any;
use std::cell::RefCell;
use std::rc::Rc;

use bumpalo::Bump;

use super::object::Object;

/// What it hands out is called `'static`, which is true for everything inside one evaluator.
/// No such reference is public.
#[derive(Default)]
pub(crate) struct Arena {
    bump: Bump,
    owners: RefCell<Vec<Rc<dyn Any>>>,
}

impl Arena {
    /// The value's destructor never runs.
    #[inline]
    pub fn put<T>(&self, value: T) -> &'static T {
        // SAFETY: the arena is never reset and is dropped after everything that refers to it.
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
    #[inline]
    pub fn object(&self, words: usize, header: usize) -> Object {
        let layout =
            std::alloc::Layout::array::<usize>(words).unwrap_or_else(|_| super::exhausted());
        let object = Object::at(self.bump.alloc_layout(layout).as_ptr() as usize);
        object.set_word(0, header);
        object
    }
}
