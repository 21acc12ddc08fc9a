//! What the plugins of one evaluator share, and the way into their code and out again.
#![expect(unsafe_code)]

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::ffi::{c_char, c_void};
use std::panic::resume_unwind;
use std::rc::{Rc, Weak};

use nix_exec_evaluator::{Error, Evaluator, Foreign, Result};
use rustc_hash::FxHashSet;

use crate::objects::{Objects, Slots};
use crate::{FAILURE, Host};

thread_local! {
    /// Most of the API's functions are given no `EvalState`, so they all look here.
    static CURRENT: RefCell<Weak<State>> = const { RefCell::new(Weak::new()) };
}

/// What Nix would send through a plugin's frames as an exception. Here it waits for them to return.
pub enum Escape {
    Error(Error),
    Panic(Box<dyn Any + Send>),
}

pub struct State {
    /// Null once the evaluator is being dropped.
    ev: Cell<*const Evaluator>,
    pub host: &'static dyn Host,
    pub objects: Objects,
    pub slots: Rc<Slots>,
    /// That of the innermost call of a plugin.
    escape: RefCell<Option<Escape>>,
    /// Each ends in a NUL.
    lent: RefCell<FxHashSet<Box<[u8]>>>,
}

/// Keeps the state in the evaluator's heap, so that the two end together.
struct Owner {
    state: Rc<State>,
    outer: Weak<State>,
}

impl Foreign for Owner {
    fn type_name(&self) -> String {
        "plugins".into()
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.state.ev.set(std::ptr::null());
        self.state.objects.close(&self.state);
        CURRENT.set(self.outer.clone());
    }
}

impl State {
    pub fn of(ev: &Evaluator, host: &'static dyn Host) -> Rc<Self> {
        if let Some(state) = Self::current().filter(|state| std::ptr::eq(state.ev.get(), ev)) {
            return state;
        }
        let state = Rc::new(Self {
            ev: Cell::new(ev),
            host,
            objects: Objects::default(),
            slots: Rc::new(Slots::new(ev)),
            escape: RefCell::default(),
            lent: RefCell::default(),
        });
        let outer = CURRENT.replace(Rc::downgrade(&state));
        ev.keep(ev.foreign(Owner { state: state.clone(), outer }));
        state
    }

    /// There is none on a plugin's own threads, or in the destructors that run at exit.
    pub fn current() -> Option<Rc<Self>> {
        CURRENT.try_with(|current| current.borrow().upgrade()).ok().flatten()
    }

    /// The `EvalState *` that plugins pass back.
    pub fn pointer(&self) -> *const c_void {
        std::ptr::from_ref(self).cast()
    }

    pub fn ev(&self) -> Result<&Evaluator> {
        // SAFETY: an evaluator stays in its place, and `Owner` clears the pointer as it goes.
        unsafe { self.ev.get().as_ref() }.ok_or_else(|| FAILURE.error("the script has ended"))
    }

    /// The evaluator, for work that may be long or have effects. A call that is bound to fail
    /// starts no more of that.
    pub fn running(&self) -> Result<&Evaluator> {
        match *self.escape.borrow() {
            Some(_) => Err(FAILURE.error("an earlier error is ending this call")),
            None => self.ev(),
        }
    }

    /// Makes the innermost call fail when it returns. The first error counts, and a panic more.
    pub fn escape(&self, escape: Escape) {
        let mut slot = self.escape.borrow_mut();
        if slot.is_none() || matches!(escape, Escape::Panic(_)) {
            *slot = Some(escape);
        }
    }

    /// Runs a plugin's code.
    pub fn enter<T>(&self, code: impl FnOnce() -> T) -> Result<T> {
        match self.contain(code) {
            (result, None) => Ok(result),
            (_, Some(Escape::Error(error))) => Err(error),
            (_, Some(Escape::Panic(panic))) => resume_unwind(panic),
        }
    }

    /// Runs a plugin's code, and gives what escaped from it.
    pub fn contain<T>(&self, code: impl FnOnce() -> T) -> (T, Option<Escape>) {
        unsafe extern "C" {
            static stdout: *mut libc::FILE;
        }
        let outer = self.escape.take();
        let result = code();
        // Our own output is not buffered, and must not overtake the plugin's.
        // SAFETY: the C library's stream is always there to be flushed.
        unsafe { libc::fflush(stdout) };
        (result, self.escape.replace(outer))
    }

    /// A C string that lasts as long as the evaluator.
    pub fn lend(&self, text: &[u8]) -> *const c_char {
        let (mut lent, text) = (self.lent.borrow_mut(), Box::from([text, b"\0"].concat()));
        if !lent.contains(&text) {
            lent.insert(Box::clone(&text));
        }
        lent.get(&text).map_or(std::ptr::null(), |text| text.as_ptr().cast())
    }
}
