//! The objects that plugins hold, and the numbers that stand for them.
//!
//! An object lives while a plugin counts a reference to it or a [`Ref`] of ours does: that of a
//! call under way, of another object, or of a value in the heap.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::marker::PhantomData;
use std::rc::{Rc, Weak};

use nix_exec_evaluator::{Evaluator, RootVec, Value};
use rustc_hash::FxHashMap;

use crate::api::Fault;
use crate::state::State;

/// What an object holds.
pub trait Body: Any {
    /// The C type that points to it.
    fn c_type() -> &'static str
    where
        Self: Sized;

    /// Whether Nix code may still have what it stands for, when the object itself is gone.
    fn lives_on(&self) -> bool {
        false
    }
}

/// A pointer, as C sees it. No number is used twice.
#[repr(transparent)]
pub struct Handle<T = ()>(usize, PhantomData<T>);

impl<T> Handle<T> {
    pub fn is_null(self) -> bool {
        self.0 == 0
    }
}

impl<T> Clone for Handle<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Handle<T> {}

impl<T> Default for Handle<T> {
    /// `NULL`.
    fn default() -> Self {
        Self(0, PhantomData)
    }
}

type Finalizer = Box<dyn FnOnce(Handle)>;

struct Object {
    number: usize,
    body: Rc<dyn Body>,
    finalizer: Cell<Option<Finalizer>>,
    state: Weak<State>,
}

impl Object {
    fn finalize(&self, state: &State) {
        if let Some(finalizer) = self.finalizer.take() {
            // Nobody is there to hear of an error.
            state.contain(|| finalizer(Handle(self.number, PhantomData)));
        }
    }
}

impl Drop for Object {
    fn drop(&mut self) {
        let Some(state) = self.state.upgrade() else { return };
        state.objects.table.borrow_mut().remove(&self.number);
        let Some(finalizer) = self.finalizer.take() else { return };
        // A finalizer may look at its object, so that comes back for a while.
        let revived = state.register(self.number, self.body.clone());
        revived.finalizer.set(Some(finalizer));
        match self.body.lives_on() {
            true => state.objects.postponed.borrow_mut().push(revived),
            false => revived.finalize(&state),
        }
    }
}

/// A reference of ours.
pub struct Ref<T>(Rc<Object>, Rc<T>);

impl<T> Ref<T> {
    /// A pointer that the plugin borrows.
    pub fn handle(&self) -> Handle<T> {
        Handle(self.0.number, PhantomData)
    }
}

impl<T> Clone for Ref<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), self.1.clone())
    }
}

impl<T> std::ops::Deref for Ref<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.1
    }
}

struct Entry {
    object: Weak<Object>,
    /// The references that plugins hold, if there are any.
    counted: Option<(Rc<Object>, usize)>,
}

/// Dropping an object may run a plugin's code, so none is dropped while the table is borrowed.
#[derive(Default)]
pub struct Objects {
    table: RefCell<FxHashMap<usize, Entry>>,
    /// Those whose finalizers wait for the end.
    postponed: RefCell<Vec<Rc<Object>>>,
}

impl Objects {
    /// Runs the finalizers that are left, youngest object first, and lets go of everything.
    pub fn close(&self, state: &State) {
        let mut numbers: Vec<_> = self.table.borrow().keys().copied().collect();
        numbers.sort_unstable();
        let alive = numbers.into_iter().rev().filter_map(|number| self.find(number));
        alive.for_each(|object| object.finalize(state));
        drop((self.table.take(), self.postponed.take()));
    }

    fn find(&self, number: usize) -> Option<Rc<Object>> {
        self.table.borrow().get(&number)?.object.upgrade()
    }

    fn require(&self, number: usize, c_type: &str) -> Result<Rc<Object>, Fault> {
        self.find(number).ok_or_else(|| match number {
            0 => Fault::misuse(format!("the {c_type} is NULL")),
            _ => Fault::misuse(format!("the {c_type} has been released, or never was one")),
        })
    }
}

impl State {
    fn register(self: &Rc<Self>, number: usize, body: Rc<dyn Body>) -> Rc<Object> {
        let (finalizer, state) = (Cell::default(), Rc::downgrade(self));
        let object = Rc::new(Object { number, body, finalizer, state });
        let entry = Entry { object: Rc::downgrade(&object), counted: None };
        self.objects.table.borrow_mut().insert(number, entry);
        object
    }

    /// A new object, to which plugins count no reference.
    pub fn make<T: Body>(self: &Rc<Self>, body: T) -> Ref<T> {
        use std::sync::atomic::{AtomicUsize, Ordering};
        // Aligned and far from 0, for bindings that keep tags in pointers or check them.
        static NEXT: AtomicUsize = AtomicUsize::new(1 << 40);
        let body = Rc::new(body);
        Ref(self.register(NEXT.fetch_add(16, Ordering::Relaxed), body.clone()), body)
    }

    /// A new object, to which the plugin holds one reference.
    pub fn give<T: Body>(self: &Rc<Self>, body: T) -> Result<Handle<T>, Fault> {
        let object = self.make(body);
        self.retain(object.handle()).map(|()| object.handle())
    }

    pub fn get<T: Body>(&self, handle: Handle<T>) -> Result<Ref<T>, Fault> {
        let object = self.objects.require(handle.0, T::c_type())?;
        let body: Rc<dyn Any> = object.body.clone();
        let wrong_kind = |_| Fault::misuse(format!("the pointer is no {}", T::c_type()));
        Ok(Ref(object, body.downcast().map_err(wrong_kind)?))
    }

    pub fn retain<T>(&self, handle: Handle<T>) -> Result<(), Fault> {
        let object = self.objects.require(handle.0, "object")?;
        if let Some(entry) = self.objects.table.borrow_mut().get_mut(&handle.0) {
            entry.counted.get_or_insert((object, 0)).1 += 1;
        }
        Ok(())
    }

    pub fn release<T>(&self, handle: Handle<T>) -> Result<(), Fault> {
        // It may be the last reference, and goes after the table is free again.
        let _object = self.objects.require(handle.0, "object")?;
        let mut table = self.objects.table.borrow_mut();
        match table.get_mut(&handle.0).map(|entry| &mut entry.counted) {
            Some(last @ Some((_, 1))) => *last = None,
            Some(Some((_, count))) => *count -= 1,
            _ => return Err(Fault::misuse("the object is only borrowed")),
        }
        Ok(())
    }

    pub fn set_finalizer(&self, handle: Handle, finalizer: Option<Finalizer>) -> Result<(), Fault> {
        self.objects.require(handle.0, "object")?.finalizer.set(finalizer);
        Ok(())
    }
}

/// The values that objects hold, in one vector, so that a minor collection reads only those that
/// changed.
pub struct Slots {
    values: RefCell<RootVec>,
    free: RefCell<Vec<usize>>,
}

impl Slots {
    pub fn new(ev: &Evaluator) -> Self {
        Self { values: RefCell::new(ev.root_vec()), free: RefCell::default() }
    }

    pub fn hold(self: &Rc<Self>, value: Value) -> Slot {
        let mut values = self.values.borrow_mut();
        let index = self.free.borrow_mut().pop().unwrap_or(values.len());
        if index == values.len() {
            values.push(value)
        } else {
            values.set(index, value)
        }
        Slot { slots: self.clone(), index }
    }
}

/// Keeps one value alive.
pub struct Slot {
    slots: Rc<Slots>,
    index: usize,
}

impl Slot {
    pub fn get(&self) -> Value {
        self.slots.values.borrow()[self.index]
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.slots.values.borrow_mut().set(self.index, Value::NULL);
        self.slots.free.borrow_mut().push(self.index);
    }
}
