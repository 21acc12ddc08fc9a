//! `nix_value`: a place for a value, which starts out empty.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use nix_exec_evaluator::{Attrs, Builtin, Evaluator, Foreign, Symbol, Value};

use super::Fault;
use super::external::External;
use crate::FAILURE;
use crate::objects::{Body, Handle, Ref, Slot};
use crate::state::State;

/// A `nix_value *`.
pub type Val = Handle<Place>;

#[derive(Default)]
pub struct Place {
    contents: RefCell<Option<Rc<Contents>>>,
    /// In Nix this very place would be part of a list, a set or a call, and live as long as that.
    is_shared: Cell<bool>,
}

/// A value, and what has been derived from it.
pub struct Contents {
    slot: Slot,
    names: OnceCell<Vec<Symbol>>,
    /// What `nix_get_external` lent.
    pub external: OnceCell<Ref<External>>,
}

impl Contents {
    /// The names of `set`, which is the value, in alphabetical order.
    pub fn names(&self, ev: &Evaluator, set: Attrs) -> &[Symbol] {
        self.names.get_or_init(|| ev.sorted_attrs(set).map(|attr| attr.name).collect())
    }
}

impl Body for Place {
    fn c_type() -> &'static str {
        "nix_value"
    }

    fn lives_on(&self) -> bool {
        self.is_shared.get()
    }
}

impl Place {
    /// A place for a value that comes from Nix code.
    pub fn of(state: &State, value: Value) -> Self {
        let place = Self { is_shared: Cell::new(true), ..Self::default() };
        place.set(state, value);
        place
    }

    pub fn get(&self) -> Option<Value> {
        self.contents.borrow().as_ref().map(|contents| contents.slot.get())
    }

    pub fn set(&self, state: &State, value: Value) {
        let (slot, (names, external)) = (state.slots.hold(value), Default::default());
        self.contents.replace(Some(Rc::new(Contents { slot, names, external })));
    }
}

/// A place that was handed over while it was still empty.
struct Promise(Ref<Place>);

impl Foreign for Promise {
    fn type_name(&self) -> String {
        Place::c_type().into()
    }
}

impl State {
    pub fn contents(&self, value: Val) -> Result<Rc<Contents>, Fault> {
        let contents = self.get(value)?.contents.borrow().clone();
        contents.ok_or_else(|| Fault::misuse("the nix_value has not been initialised"))
    }

    /// The value, which may be a thunk.
    pub fn read(&self, value: Val) -> Result<Value, Fault> {
        let value = self.contents(value)?.slot.get();
        Ok(value.peek().unwrap_or(value))
    }

    pub fn forced(&self, value: Val) -> Result<Value, Fault> {
        self.force(self.read(value)?)
    }

    pub fn force(&self, value: Value) -> Result<Value, Fault> {
        Ok(value.peek().map_or_else(|| self.running()?.force(value), Ok)?)
    }

    /// The value, for Nix code to keep. If there is none yet, a thunk that will look again.
    pub fn share(&self, value: Val) -> Result<Value, Fault> {
        static REDEEM: Builtin = Builtin::unary("nix_value", |_, promise| {
            let value = promise.as_foreign().and_then(|Promise(place)| place.get());
            value
                .ok_or_else(|| FAILURE.error("a plugin gave a nix_value that it never initialised"))
        });
        let (ev, place) = (self.ev()?, self.get(value)?);
        place.is_shared.set(true);
        Ok(place.get().unwrap_or_else(|| ev.delay((&REDEEM).into(), [ev.foreign(Promise(place))])))
    }

    /// Fills a place that must be empty.
    pub fn init(&self, place: Val, value: Value) -> Result<(), Fault> {
        let place = self.get(place)?;
        if place.get().is_some() {
            return Err(Fault::misuse("the nix_value is initialised already"));
        }
        place.set(self, value);
        Ok(())
    }
}
