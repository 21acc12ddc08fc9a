//! Calls functions. `a: b: c: …` is one function of three arguments, and so are builtins.

use super::{Body, Frame, MAX_ARITY};
use crate::error::Step;
use crate::heap::object::{FRESH, Kind, Object};
use crate::profile::Activity;
use crate::value::{Native, Tag};
use crate::{Builtin, Error, Evaluator, Function, Pos, Result, ResultExt, Symbol, Value, View};

impl Value {
    /// Whether a forced value is a function or a set with `__functor`.
    #[inline(always)]
    pub fn is_callable(self) -> bool {
        self.is_function() || self.as_attrs().is_some_and(|set| set.get(Symbol::FUNCTOR).is_some())
    }
}

impl Evaluator {
    /// Calls a function with any number of arguments. The result is forced.
    #[inline(always)]
    pub fn call(&self, function: Value, arguments: &[Value]) -> Result<Value> {
        self.apply(self.force(function)?, arguments, Pos::NONE)
    }

    /// Where the builtin that was entered last was called from.
    #[inline(always)]
    pub fn call_site(&self) -> Pos {
        self.call_site.get()
    }

    #[inline(always)]
    pub(crate) fn apply(&self, function: Value, arguments: &[Value], site: Pos) -> Result<Value> {
        if let Some(closure) = function.object_if(Tag::Function)
            && closure.kind() == Kind::Closure
            // SAFETY: a closure has a body.
            && usize::from(unsafe { closure.body() }.arity) == arguments.len()
        {
            // SAFETY: both were just checked.
            return unsafe { self.enter(closure, arguments, site) };
        }
        self.apply_other(function, arguments, site)
    }

    #[inline(never)]
    fn apply_other(&self, function: Value, arguments: &[Value], site: Pos) -> Result<Value> {
        if let Some(builtin) = function.as_function().and_then(Function::as_builtin)
            && builtin.arity() == arguments.len()
        {
            self.safe_point().at(site)?;
            return self.call_builtin(builtin, arguments, site);
        }
        self.apply_stepwise(function, arguments, site)
    }

    /// Runs the body of a closure.
    ///
    /// # Safety
    ///
    /// It is a `Closure`, and its body takes this many arguments.
    #[inline(always)]
    unsafe fn enter(&self, closure: Object, arguments: &[Value], site: Pos) -> Result<Value> {
        self.safe_point().at(site)?;
        // SAFETY: the caller vouches for both, and the frame goes to this body's code.
        let (body, frame) = unsafe { (closure.body(), Frame::new(closure, arguments)) };
        // This keeps the closure alive meanwhile, and so what its code knows.
        let held = Frame { captures: std::hint::black_box(frame.captures), ..frame };
        self.deeper(|| body.code().run(self, frame))
            .map_err(|error| in_call(error, held.body(), site))
    }

    #[inline(always)]
    fn deeper(&self, call: impl FnOnce() -> Result<Value>) -> Result<Value> {
        let left = self.calls_left.get();
        self.calls_left.set(left.checked_sub(1).ok_or_else(too_deep)?);
        let result = call();
        self.calls_left.set(left);
        result
    }

    #[inline(never)]
    fn apply_stepwise(
        &self,
        mut callee: Value,
        mut arguments: &[Value],
        site: Pos,
    ) -> Result<Value> {
        self.safe_point().at(site)?;
        while let Some((&first, rest)) = arguments.split_first() {
            (callee, arguments) = match callee.view() {
                View::Function(function) => self.saturate(function, arguments, site)?,
                View::Attrs(set) if let Some(functor) = set.get(Symbol::FUNCTOR) => {
                    self.check_stack()?;
                    (
                        self.deeper(|| {
                            self.apply(self.force(functor)?, &[self.cell(callee), first], site)
                        })
                        .at(site)?,
                        rest,
                    )
                }
                _ => return Err(self.not_a_function(callee).at(site)),
            };
        }
        Ok(callee)
    }

    /// Gives a function as many arguments as it takes, and returns the others beside the result.
    #[inline(always)]
    fn saturate<'a>(
        &self,
        function: Function,
        arguments: &'a [Value],
        site: Pos,
    ) -> Result<(Value, &'a [Value])> {
        let (target, given) = function.split();
        let builtin = target.as_builtin();
        // SAFETY: a target that is no builtin is a closure.
        let arity =
            builtin.map_or_else(|| unsafe { target.object().body() }.arity.into(), Builtin::arity);
        let (mut taken, rest) = arguments.split_at(arguments.len().min(arity - given));
        let all: [Value; MAX_ARITY];
        if given > 0 {
            all = std::array::from_fn(|index| match index.checked_sub(given) {
                // SAFETY: it is a `Partial` with `given` arguments.
                None => unsafe { function.object().field(2 + index) },
                Some(index) => taken.get(index).copied().unwrap_or(Value::NULL),
            });
            taken = &all[..given + taken.len()];
        }
        let result = match builtin {
            // SAFETY: the target is no `Partial`, and the caller has at least one argument for it.
            _ if taken.len() < arity => unsafe {
                self.application(Kind::Partial, FRESH, target.into(), taken)
            },
            Some(builtin) => self.call_builtin(builtin, taken, site)?,
            // SAFETY: it is a closure, and these are all its arguments.
            None => unsafe { self.enter(target.object(), taken, site) }?,
        };
        Ok((result, rest))
    }

    #[inline(always)]
    pub(crate) fn call_builtin(
        &self,
        builtin: &'static Builtin,
        arguments: &[Value],
        site: Pos,
    ) -> Result<Value> {
        self.call_site.set(site);
        let result = match self.is_profiled() {
            true => self.run_profiled(builtin, arguments),
            false => self.run_native(builtin, arguments),
        };
        result.and_then(|value| self.force(value)).map_err(|error| in_builtin(error, builtin, site))
    }

    #[inline(always)]
    fn run_native(&self, builtin: &Builtin, arguments: &[Value]) -> Result<Value> {
        match (builtin.native, arguments) {
            (Native::One(body), &[a]) => body(self, a),
            (Native::Two(body), &[a, b]) => body(self, a, b),
            (Native::Three(body), &[a, b, c]) => body(self, a, b, c),
            (Native::Four(body), &[a, b, c, d]) => body(self, a, b, c, d),
            _ => unreachable!("the caller counted the arguments"),
        }
    }

    #[cold]
    #[inline(never)]
    fn run_profiled(&self, builtin: &Builtin, arguments: &[Value]) -> Result<Value> {
        self.profiled(Activity::Builtin(builtin.name), &|| self.run_native(builtin, arguments))
    }

    #[cold]
    fn not_a_function(&self, value: Value) -> Error {
        let (kind, summary) = (value.describe(), self.summarize(value));
        let message =
            format!("attempt to call something which is not a function but {kind}: {summary}");
        self.misuse(message, &[value])
    }
}

#[cold]
#[inline(never)]
fn in_call(error: Error, body: &Body, site: Pos) -> Error {
    error.during(Step::Call(body.pos()), site)
}

#[cold]
#[inline(never)]
pub(super) fn in_builtin(error: Error, builtin: &Builtin, site: Pos) -> Error {
    error.during(Step::Builtin(builtin.name), site)
}

#[cold]
#[inline(never)]
fn too_deep() -> Error {
    Error::other("stack overflow; max-call-depth exceeded")
}
