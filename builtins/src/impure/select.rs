//! Picks values and derivations out of a value, as Nix's command-line tools do.

use bstr::ByteSlice;
use nix_exec_evaluator::{
    Attrs, Coercion, Error, Evaluator, Result, RootVec, Symbol, Value, View, nearest,
};
use nix_exec_store::{OutputName, StorePath};
use rustc_hash::FxHashSet;

use crate::pure::arguments::optional;
use crate::world::{IntoEval, World};

/// Forces a value and, if it is a function with a pattern, calls it with those of `arguments`
/// (from `--arg`) that it takes.
pub fn auto_call(ev: &Evaluator, value: Value, arguments: Attrs) -> Result<Value> {
    ev.safe_point()?;
    let value = ev.force(value)?;
    let lambda = match value.view() {
        View::Attrs(set) if let Some(functor) = set.get(Symbol::FUNCTOR) => {
            // Not a tail call, so that a functor which gives itself runs out of stack.
            return std::hint::black_box(auto_call(ev, ev.call(functor, &[value])?, arguments));
        }
        View::Function(function) => function.lambda(),
        _ => None,
    };
    let Some((ellipsis, Some(formals))) = lambda.map(|lambda| (lambda.ellipsis, lambda.formals))
    else {
        return Ok(value);
    };
    if ellipsis {
        return ev.call(value, &[arguments.into()]);
    }
    if let Some(formal) =
        formals.iter().find(|formal| !formal.has_default && arguments.get(formal.name).is_none())
    {
        let name = ev.name(formal.name);
        let message =
            format!("cannot evaluate a function that has an argument without a value ('{name}')");
        return Err(Error::other(message)
            .with_hint(format!("pass it with '--arg {name} EXPR'"))
            .at(formal.pos));
    }
    let mut taken = ev.attrs_builder();
    taken.extend(formals.iter().filter_map(|formal| arguments.attr(formal.name)));
    ev.call(value, &[taken.finish(ev)])
}

/// The forced value at a path like `a."b.c".0`, as `-A` takes it.
pub fn along(ev: &Evaluator, mut value: Value, path: &[u8], arguments: Attrs) -> Result<Value> {
    let whole = path.as_bstr();
    for step in steps(path)? {
        value = auto_call(ev, value, arguments)?;
        let (name, index) =
            (step.as_bstr(), step.to_str().ok().and_then(|step| step.parse::<u32>().ok()));
        value = match (value.view(), index) {
            (View::List(list), Some(index)) => list.get(index as usize).ok_or_else(|| {
                Error::other(format!(
                    "list index {index} in selection path '{whole}' is out of range"
                ))
            })?,
            (View::Attrs(_), None) if step.is_empty() => {
                return Err(Error::other(format!(
                    "empty attribute name in selection path '{whole}'"
                )));
            }
            (View::Attrs(set), None) => set.get(ev.intern(&step)).ok_or_else(|| {
                Error::other(format!("attribute '{name}' in selection path '{whole}' not found"))
                    .with_hint(nearest(&step, set.iter().map(|attr| ev.name(attr.name))))
            })?,
            _ => {
                let (wanted, found) =
                    (if index.is_some() { "a list" } else { "a set" }, value.describe());
                return Err(Error::other(format!(
                    "the expression selected by the selection path '{whole}' should be {wanted} but is {found}"
                )));
            }
        };
    }
    ev.force(value)
}

/// The names in a path like `a."b.c"`.
pub(crate) fn steps(path: &[u8]) -> Result<Vec<Vec<u8>>> {
    let (mut steps, mut step, mut is_quoted) = (Vec::new(), Vec::new(), false);
    for &byte in path {
        match byte {
            b'"' => is_quoted = !is_quoted,
            b'.' if !is_quoted => steps.push(std::mem::take(&mut step)),
            _ => step.push(byte),
        }
    }
    if is_quoted {
        return Err(Error::other(format!(
            "missing closing quote in selection path '{}'",
            path.as_bstr()
        )));
    }
    steps.extend(Some(step).filter(|step| !step.is_empty()));
    Ok(steps)
}

/// The `.drv` path and output of each derivation in a value: itself, or those in its lists and
/// sets, and in the sets within that have `recurseForDerivations`.
pub fn derivations(
    ev: &Evaluator,
    value: Value,
    arguments: Attrs,
) -> Result<Vec<(StorePath, OutputName)>> {
    let mut search = Search { ev, arguments, found: ev.root_vec(), seen: FxHashSet::default() };
    search.within(value)?;
    search.found.iter().map(|&derivation| output_of(ev, ev.force_attrs(derivation)?)).collect()
}

/// The `.drv` path of a derivation's set, and the output that the set stands for.
pub fn output_of(ev: &Evaluator, derivation: Attrs) -> Result<(StorePath, OutputName)> {
    let text = ev.coerce(ev.select(derivation, Symbol::DRV_PATH)?, Coercion::IN_PLACE)?;
    let path = World::of(ev).dir()?.parse(text).into_eval()?;
    if !path.is_derivation() {
        return Err(Error::other(format!(
            "store path '{path}' is not a valid derivation path; the 'drvPath' of a derivation must end in '.drv'"
        )));
    }
    let output = derivation.get(Symbol::OUTPUT_NAME);
    let output = output.ok_or_else(|| {
        Error::other(format!("derivation '{text}' lacks an 'outputName' attribute"))
    })?;
    Ok((path, OutputName::new(ev.force_plain_string(output)?).into_eval()?))
}

struct Search<'e> {
    ev: &'e Evaluator,
    arguments: Attrs,
    found: RootVec,
    seen: FxHashSet<usize>,
}

impl Search<'_> {
    /// Notes a value if it is a derivation, and says whether it is.
    fn take(&mut self, value: Value) -> Result<bool> {
        let value = self.ev.force(value)?;
        let is_derivation = value.as_attrs().map_or(Ok(false), |set| self.ev.is_derivation(set))?;
        if is_derivation && self.seen.insert(value.identity()) {
            self.found.push(value);
        }
        Ok(is_derivation)
    }

    fn within(&mut self, value: Value) -> Result<()> {
        let (ev, value) = (self.ev, auto_call(self.ev, value, self.arguments)?);
        match value.view() {
            _ if self.take(value)? => Ok(()),
            View::List(list) => list
                .iter()
                .try_for_each(|item| if self.take(item)? { Ok(()) } else { self.within(item) }),
            View::Attrs(set) => {
                let enters_all = set.get(ev.intern("_combineChannels")).is_some();
                let mut attrs =
                    ev.sorted_attrs(set).filter(|attr| is_package_name(&ev.name(attr.name)));
                attrs.try_for_each(|attr| {
                    self.member(attr.value, enters_all)
                        .map_err(|error| ev.within_attribute(error, attr.name, attr.pos))
                })
            }
            _ => Err(Error::other(
                "expression does not evaluate to a derivation (or a set or list of those)",
            )),
        }
    }

    fn member(&mut self, value: Value, enters_all: bool) -> Result<()> {
        let ev = self.ev;
        let asks = |set| optional(ev, set, "recurseForDerivations", |flag| ev.force_bool(flag));
        if enters_all
            || !self.take(value)?
                && ev.force(value)?.as_attrs().map_or(Ok(None), asks)? == Some(true)
        {
            self.within(value)?;
        }
        Ok(())
    }
}

fn is_package_name(name: &[u8]) -> bool {
    name.first().is_some_and(|&first| first.is_ascii_alphabetic() || first == b'_')
        && name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_+".contains(byte))
}
