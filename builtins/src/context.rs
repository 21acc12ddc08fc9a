//! Reading and changing the contexts of strings.

use std::collections::{BTreeMap, BTreeSet};

use nix_exec_evaluator::{
    Builtin, Coercion, Context, ContextBuilder, Error, Evaluator, Result, Value,
};
use nix_exec_store::{OutputName, StorePath};

use crate::arguments::optional;
use crate::attrs::data_name;
use crate::errors::StoreResult;
use crate::needs::Need;
use crate::{Session, sources};

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::unary("hasContext", |ev, string| {
        Ok((!ev.force_string(string)?.context().is_empty()).into())
    })
    .strict(),
    Builtin::unary("getContext", get_context),
    Builtin::binary("appendContext", append_context),
    Builtin::unary("unsafeDiscardStringContext", |ev, string| {
        let string = ev.coerce(string, Coercion::INTERPOLATION)?;
        Ok(if string.context().is_empty() {
            string
        } else {
            ev.string_with(&string, Context::EMPTY)
        }
        .into())
    })
    .strict(),
    Builtin::unary("unsafeDiscardOutputDependency", |ev, string| {
        let (string, needs) = (ev.coerce(string, Coercion::INTERPOLATION)?, &Session::of(ev).needs);
        let mut context = ContextBuilder::default();
        for need in needs.of(string.context()) {
            context.add(needs.context(if let Need::Closure(path) = need {
                Need::Path(path)
            } else {
                need
            }));
        }
        Ok(ev.string_with(&string, context.finish(ev)).into())
    }),
    Builtin::unary("addDrvOutputDependencies", |ev, string| {
        let (string, session) = (ev.coerce(string, Coercion::INTERPOLATION)?, Session::of(ev));
        let complaint = match &session.needs.of(string.context()).collect::<Vec<_>>()[..] {
            [Need::Path(path) | Need::Closure(path)] if path.is_derivation() => {
                return Ok(ev
                    .string_with(&string, session.needs.context(Need::Closure(path.clone())))
                    .into());
            }
            [Need::Output(_, output)] => format!(
                "`addDrvOutputDependencies` can only act on derivations, not on a derivation output such as '{output}'"
            ),
            [other] => format!("path '{}' is not a derivation", session.dir()?.print(other.root())),
            needs => format!(
                "context of string '{string}' must have exactly one element, but has {}",
                needs.len()
            ),
        };
        Err(Error::other(complaint))
    }),
];

fn get_context(ev: &Evaluator, string: Value) -> Result<Value> {
    #[derive(Default)]
    struct Uses {
        path: bool,
        all_outputs: bool,
        outputs: BTreeSet<OutputName>,
    }
    let (session, mut paths) = (Session::of(ev), BTreeMap::<StorePath, Uses>::new());
    for need in session.needs.of(ev.force_string(string)?.context()) {
        match need {
            Need::Path(path) => paths.entry(path).or_default().path = true,
            Need::Closure(path) => paths.entry(path).or_default().all_outputs = true,
            Need::Output(derivation, output) => {
                // A derivation that is itself an output has a path only once it is built.
                let path = derivation.outputs.iter().try_fold(derivation.root, |path, step| {
                    let known =
                        session.store.store()?.derivation_outputs(&path)?.remove(step).flatten();
                    let unbuilt = format!("the output '{step}' of '{path}' has not been built");
                    known.ok_or_else(|| nix_exec_store::Error::new(unbuilt))
                });
                paths.entry(path.evaluated()?).or_default().outputs.insert(output);
            }
        }
    }
    let mut set = ev.attrs_builder();
    for (path, Uses { path: is_path, all_outputs, outputs }) in paths {
        let names = ev.list_of(outputs.iter().map(|output| ev.string(output)));
        let uses = [
            is_path.then_some(("path", Value::TRUE)),
            all_outputs.then_some(("allOutputs", Value::TRUE)),
            (!outputs.is_empty()).then_some(("outputs", names)),
        ];
        set.insert(
            data_name(ev, session.dir()?.print(&path)),
            ev.attrs(uses.into_iter().flatten()),
        );
    }
    Ok(set.finish(ev))
}

fn append_context(ev: &Evaluator, string: Value, additions: Value) -> Result<Value> {
    let (string, session, mut context) =
        (ev.force_string(string)?, Session::of(ev), ContextBuilder::default());
    context.add(string.context());
    for addition in ev.force_attrs(additions)?.iter() {
        let name = ev.name(addition.name);
        let path = session.dir()?.parse(name);
        let path =
            path.map_err(|_| Error::other(format!("context key '{name}' is not a store path")))?;
        sources::ensure_valid(ev, &path)?;
        let derivation = |what| match path.is_derivation() {
            true => Ok(path.clone()),
            false => Err(Error::other(format!(
                "tried to add {what} context of {name}, which is not a derivation, to a string"
            ))),
        };
        let uses = ev.force_attrs(addition.value)?;
        if optional(ev, uses, "path", |flag| ev.force_bool(flag))? == Some(true) {
            context.add(session.needs.context(Need::Path(path.clone())));
        }
        if optional(ev, uses, "allOutputs", |flag| ev.force_bool(flag))? == Some(true) {
            context.add(session.needs.context(Need::Closure(derivation("all-outputs")?)));
        }
        for output in optional(ev, uses, "outputs", |list| ev.force_list(list))?
            .into_iter()
            .flat_map(|list| list.iter())
        {
            let derivation = derivation("derivation output")?.into();
            let output = OutputName::new(ev.force_plain_string(output)?).evaluated()?;
            context.add(session.needs.context(Need::Output(derivation, output)));
        }
    }
    Ok(ev.string_with(&string, context.finish(ev)).into())
}
