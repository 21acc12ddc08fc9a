//! The variables that every file sees.

use rustc_hash::FxHashMap;

use crate::code::calls::ADD_ERROR_CONTEXT;
use crate::{Attrs, Builtin, Evaluator, Symbol, Value, arithmetic};

pub(crate) struct Globals {
    builtins: Attrs,
    /// Those that are in scope under their own names. Any other `builtins.x` is `__x`.
    unprefixed: FxHashMap<Symbol, Value>,
}

impl Default for Globals {
    fn default() -> Self {
        Self { builtins: Attrs::empty(), unprefixed: FxHashMap::default() }
    }
}

impl Evaluator {
    pub(crate) fn define_core(&self) {
        static BUILTINS: Builtin = Builtin::unary("builtins", |ev, _| Ok(ev.builtins().into()));
        let constants = [
            ("true", Value::TRUE),
            ("false", Value::FALSE),
            ("null", Value::NULL),
            ("builtins", self.delay((&BUILTINS).into(), [Value::NULL])),
        ];
        self.define_builtins(
            arithmetic::BUILTINS.into_iter().chain([&ADD_ERROR_CONTEXT]),
            constants,
        );
        for (name, value) in constants {
            self.define_global(name, value);
        }
    }

    /// Adds functions and constants, which may be thunks, to `builtins`. Files that are loaded
    /// already do not see them.
    pub fn define_builtins<'n>(
        &self,
        functions: impl IntoIterator<Item = &'static Builtin>,
        constants: impl IntoIterator<Item = (&'n str, Value)>,
    ) {
        let mut builder = self.attrs_builder();
        for builtin in functions {
            let name = self.intern(builtin.name);
            builder.insert(name, builtin.into());
            if builtin.is_global {
                self.globals.borrow_mut().unprefixed.insert(name, builtin.into());
            }
        }
        constants.into_iter().for_each(|(name, value)| builder.insert(self.intern(name), value));
        builder.extend(self.builtins().iter());
        let builtins = self.keep(builder.finish(self)).as_attrs();
        self.globals.borrow_mut().builtins = builtins.unwrap_or(Attrs::empty());
    }

    /// Puts a variable in scope everywhere. If `builtins` has one of that name, it loses its `__`.
    pub fn define_global(&self, name: &str, value: Value) {
        self.globals.borrow_mut().unprefixed.insert(self.intern(name), self.keep(value));
    }

    /// The set `builtins`.
    pub fn builtins(&self) -> Attrs {
        self.globals.borrow().builtins
    }

    /// The value of a global variable. It is kept alive for good.
    pub(crate) fn global(&self, name: Symbol) -> Option<Value> {
        if name == Symbol::BUILTINS {
            return Some(self.builtins().into());
        }
        let globals = self.globals.borrow();
        if let Some(&value) = globals.unprefixed.get(&name) {
            return Some(value);
        }
        let short = self.intern(self.name(name).strip_prefix(b"__")?);
        let value =
            globals.builtins.get(short).filter(|_| !globals.unprefixed.contains_key(&short))?;
        Some(self.keep_thunk(value))
    }

    /// A thunk that only a kept set holds would die once the collector puts its result in its place.
    pub(crate) fn keep_thunk(&self, value: Value) -> Value {
        if value.is_thunk() { self.keep(value) } else { value }
    }

    pub(crate) fn global_names(&self) -> Vec<Symbol> {
        self.globals.borrow().unprefixed.keys().copied().collect()
    }
}
