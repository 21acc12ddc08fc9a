//! The evaluator's state, and what it asks of the world.

use std::any::{Any, TypeId};
use std::cell::{Cell, OnceCell, RefCell};
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use crate::globals::Globals;
use crate::heap::{Arena, Exhausted, Heap, Mapping, Schedule};
use crate::poll::Poll;
use crate::profile::Profiler;
use crate::source::Files;
use crate::symbol::Symbols;
use crate::value::Shapes;
use crate::{
    Attrs, Census, Dependency, Dialect, Error, Path, Pos, Result, Root, RootVec, Str, Value,
    census, compile, stack,
};

const STACK_SIZE: usize = 256 << 20;
/// What is left for builtins and plugins when the stack counts as full.
const STACK_RESERVE: usize = 1 << 20;
const HEAP_SIZE: usize = 256 << 30;

/// All that the language itself needs from outside.
pub trait Host: Any {
    /// Copies a file or a folder to the store, as `"${./file}"` does, and gives its store path
    /// with the context that says so.
    fn copy_to_store(&self, ev: &Evaluator, path: Path) -> Result<Str>;

    /// The folder that `~` stands for.
    fn home(&self) -> Result<Vec<u8>>;

    /// A dependency as messages name it.
    fn describe(&self, dependency: Dependency) -> String;

    /// How many dependencies it knows, if it can forget them.
    #[doc(hidden)]
    fn dependencies(&self) -> usize {
        0
    }

    /// Lets it forget the dependencies that no string has any more, and use their numbers again.
    #[doc(hidden)]
    fn forget_unused(&self, _: &Census) {}

    /// A better hint than `near` for a name that a set lacks. It may evaluate.
    #[doc(hidden)]
    fn hint_for_missing(
        &self,
        _: &Evaluator,
        _: Attrs,
        _name: &[u8],
        _near: Option<&str>,
    ) -> Option<String> {
        None
    }

    /// A hint for a forced value that was used as what it is not.
    #[doc(hidden)]
    fn hint_for_misuse(&self, _: Value) -> Option<String> {
        None
    }

    /// What users call the library in this file, if its errors are to be shown at their calls.
    #[doc(hidden)]
    fn library_in(&self, _file: &[u8]) -> Option<String> {
        None
    }
}

/// A host with no store and no home.
pub struct Isolated;

impl Host for Isolated {
    fn copy_to_store(&self, _: &Evaluator, path: Path) -> Result<Str> {
        Err(Error::other(format!("cannot copy '{path}', since there is no store")))
    }

    fn home(&self) -> Result<Vec<u8>> {
        Err(Error::other("cannot resolve '~', since there is no home folder"))
    }

    fn describe(&self, dependency: Dependency) -> String {
        dependency.0.to_string()
    }
}

/// How closely the results will be looked at. The less is seen, the more short cuts there are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Observed {
    /// Only what programs can tell.
    #[default]
    Values,
    /// Also which lists are one and the same, as `«repeated»` shows. It costs nothing more.
    Sharing,
    /// Also what has been evaluated, as `<CODE>` shows.
    Thunks,
}

/// How to evaluate.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// How many function calls may be under way at once.
    pub max_call_depth: u32,
    /// What parses.
    pub dialect: Dialect,
    /// How closely the results will be looked at.
    pub observed: Observed,
    /// For tests: collect garbage at every so many forces and calls, and overwrite what died.
    pub stress_collector: Option<std::num::NonZeroU32>,
}

impl Default for Options {
    fn default() -> Self {
        let (dialect, observed) = Default::default();
        Self { max_call_depth: 10_000, dialect, observed, stress_collector: None }
    }
}

/// Owns a heap and evaluates in it, on one thread.
pub struct Evaluator {
    // Dropped in this order: the host and the heap may refer to the arena.
    pub(crate) host: Box<dyn Host>,
    pub(crate) heap: Heap,
    pub(crate) poll: Arc<Poll>,
    pub(crate) interrupt_filter: RefCell<Box<dyn Fn() -> bool>>,
    pub(crate) calls_left: Cell<u32>,
    pub(crate) call_site: Cell<Pos>,
    pub(crate) profiler: OnceCell<Box<RefCell<Profiler>>>,
    /// The part of the native stack that evaluation may use.
    pub(crate) stack: Range<usize>,
    pub(crate) options: Options,
    pub(crate) symbols: RefCell<Symbols>,
    pub(crate) shapes: RefCell<Shapes>,
    pub(crate) census: census::Schedule,
    pub(crate) globals: RefCell<Globals>,
    pub(crate) files: RefCell<Files>,
    pub(crate) compile_scratch: RefCell<compile::Scratch>,
    kept: RefCell<RootVec>,
    locals: RefCell<Vec<(TypeId, &'static dyn Any)>>,
    pub(crate) arena: Arena,
}

impl Evaluator {
    /// Makes an evaluator and runs `work` with it, on a native stack of its own. It fails only for
    /// want of memory.
    ///
    /// # What the caller must uphold
    ///
    /// The heap ends when this returns, so no [`Value`], [`Root`] or anything else that points into
    /// it may be used afterwards. None can be returned, since none is `Send`; but nothing stops
    /// `work` from leaving one in a captured variable or a thread-local, and it must not.
    pub fn run<R: Send>(
        host: impl Host,
        options: Options,
        work: impl FnOnce(&Self) -> R,
    ) -> Result<R> {
        let allowance = Mapping::allowance();
        let outcome = stack::fresh(STACK_SIZE.min(allowance / 8).max(2 * STACK_RESERVE), |stack| {
            // Off the stack, where the collector would take its addresses for values.
            let ev = Self::new(Box::new(host), options, stack, HEAP_SIZE.min(allowance / 2))?;
            match catch_unwind(AssertUnwindSafe(|| work(&ev))) {
                Ok(result) => Some(result),
                Err(panic) if panic.is::<Exhausted>() => None,
                Err(panic) => resume_unwind(panic),
            }
        });
        outcome.flatten().ok_or_else(|| Error::other("out of memory"))
    }

    #[inline(never)]
    fn new(
        host: Box<dyn Host>,
        options: Options,
        stack: Range<usize>,
        heap: usize,
    ) -> Option<Box<Self>> {
        #[expect(unsafe_code)]
        // SAFETY: only the evaluator and its values refer to the arena, which is its last field.
        let arena = unsafe { Arena::new() };
        let poll = Arc::<Poll>::default();
        let stress = options.stress_collector.map(u32::from);
        let schedule = Schedule::new(stress);
        let heap = Heap::new(heap >> 20 << 20, schedule, poll.clone())?;
        // The first safe point sets the limit.
        poll.request();
        let ev = Box::new(Self {
            host,
            poll,
            interrupt_filter: RefCell::new(Box::new(|| true)),
            calls_left: Cell::new(options.max_call_depth),
            call_site: Cell::new(Pos::NONE),
            profiler: OnceCell::new(),
            stack: stack.start + STACK_RESERVE..stack.end,
            options,
            symbols: RefCell::new(Symbols::new(&arena, heap.root_vec())),
            shapes: RefCell::default(),
            census: census::Schedule::new(stress.is_some()),
            globals: RefCell::default(),
            files: RefCell::default(),
            compile_scratch: RefCell::default(),
            locals: RefCell::default(),
            kept: RefCell::new(heap.root_vec()),
            heap,
            arena,
        });
        ev.define_core();
        Some(ev)
    }

    /// The host, if it is an `H`.
    #[inline]
    pub fn host<H: Host>(&self) -> Option<&H> {
        let host: &dyn Any = &*self.host;
        host.downcast_ref()
    }

    /// State that builtins keep with this evaluator, one of each type. It is made when first used.
    #[inline]
    #[doc(hidden)]
    pub fn local<T: Any + Default>(&self) -> &T {
        self.provided().unwrap_or_else(|| self.provide(T::default()))
    }

    /// Sets the [`local`](Self::local) state of a type that has none yet.
    #[doc(hidden)]
    pub fn provide<T: Any>(&self, state: T) -> &T {
        let state = self.arena.own(state);
        self.locals.borrow_mut().push((TypeId::of::<T>(), state));
        state
    }

    /// The [`local`](Self::local) state of a type, if there is any.
    #[inline]
    #[doc(hidden)]
    pub fn provided<T: Any>(&self) -> Option<&T> {
        let &(_, state) =
            self.locals.borrow().iter().find(|(kind, _)| *kind == TypeId::of::<T>())?;
        state.downcast_ref()
    }

    /// The options that it was made with.
    pub fn options(&self) -> &Options {
        &self.options
    }

    /// An empty vector that keeps its values alive.
    #[inline]
    pub fn root_vec(&self) -> RootVec {
        self.heap.root_vec()
    }

    /// Keeps a value alive for as long as the result is kept.
    pub fn root(&self, value: Value) -> Root {
        Root::new(self.root_vec(), value)
    }

    /// Frees what is dead now, and not when the heap has grown. It counts as a force.
    pub fn collect_garbage(&self) {
        self.heap.collect(self.stack.clone());
    }

    /// Whether a program that has nothing to do might give much memory back by
    /// [collecting](Self::collect_garbage).
    #[doc(hidden)]
    pub fn may_hold_much_garbage(&self) -> bool {
        self.heap.may_hold_much_garbage()
    }

    /// Keeps a value alive for good, so that it may be stored anywhere while the evaluator lives.
    pub fn keep(&self, value: Value) -> Value {
        self.kept.borrow_mut().push(value);
        value
    }
}
