//! Frees the attribute names and the dependencies that were made at run time and are no longer used.
//!
//! Both are plain numbers, which builtins keep in places that the collector does not see. So they
//! are counted only where no builtin is under way: at a [`rest_point`](Evaluator::rest_point).

use std::cell::Cell;

use crate::value::Flat;
use crate::{Context, Dependency, Evaluator, Result, Str, Symbol};

/// How many new names and dependencies there are at least between two censuses.
pub(crate) const PERIOD: usize = 16_384;
/// A long name counts once more for each so many bytes.
pub(crate) const NAME_UNIT: usize = 64;

pub(crate) struct Schedule {
    /// How many there must be for the next census.
    limit: Cell<usize>,
    is_due: Cell<bool>,
    /// For tests: count whenever there is a new one.
    is_stressed: bool,
}

impl Schedule {
    pub fn new(is_stressed: bool) -> Self {
        let limit = Cell::new(if is_stressed { 1 } else { PERIOD });
        Self { limit, is_due: Cell::new(false), is_stressed }
    }
}

/// The names and dependencies that live values have.
#[derive(Default)]
pub struct Census {
    symbols: Vec<bool>,
    dependencies: Vec<bool>,
}

impl Census {
    /// Whether a string still depends on it.
    pub fn has(&self, dependency: Dependency) -> bool {
        self.dependencies.get(dependency.0 as usize) == Some(&true)
    }

    pub(crate) fn has_symbol(&self, symbol: Symbol) -> bool {
        self.symbols.get(symbol.0 as usize) == Some(&true)
    }
}

fn note(seen: &mut Vec<bool>, number: u32) {
    seen.resize(seen.len().max(number as usize + 1), false);
    seen[number as usize] = true;
}

impl Evaluator {
    /// A [`safe_point`](Self::safe_point) at which names and dependencies may be freed too. No
    /// caller up the stack may hold a [dynamic symbol](Self::dynamic_symbol), a [`Dependency`], a
    /// [`Context`] or a builder, except within a live set or string.
    #[doc(hidden)]
    #[inline(always)]
    pub fn rest_point(&self) -> Result<()> {
        if self.census.is_due.get() {
            self.take_census();
        }
        self.safe_point()
    }

    fn countable(&self) -> usize {
        self.symbols.borrow().made() + self.host.dependencies()
    }

    pub(crate) fn plan_census(&self) {
        self.census.is_due.set(self.countable() >= self.census.limit.get());
    }

    #[cold]
    #[inline(never)]
    fn take_census(&self) {
        self.collect_garbage();
        let mut census = Census::default();
        self.heap.for_each_object(|object| {
            if let Some(set) = Flat::of(object).filter(|set| !set.shares_names()) {
                set.names().iter().for_each(|it| note(&mut census.symbols, it.0));
            }
            Context::within(object).iter().for_each(|it| note(&mut census.dependencies, it.0));
        });
        let mut symbols = self.symbols.borrow_mut();
        self.heap.for_each_object(|object| {
            if let Some(string) = Str::of(object)
                && string.cached_symbol().is_some_and(|it| symbols.is_unused(it, &census))
            {
                string.forget_symbol();
            }
        });
        let before = symbols.made();
        symbols.forget_unused(&census, &self.heap);
        let live = self.heap.old().saturating_sub((before - symbols.made()) * NAME_UNIT);
        drop(symbols);
        self.host.forget_unused(&census);
        // A census reads the whole heap, so a larger heap waits for more.
        let left = self.countable();
        let period = if self.census.is_stressed { 1 } else { PERIOD.max(left + live / 256) };
        self.census.limit.set(left + period);
        self.census.is_due.set(false);
    }
}
