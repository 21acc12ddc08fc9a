//! Reading and changing the contexts of strings.

use std::collections::{BTreeMap, BTreeSet};

use nix_exec_evaluator::{
    Builtin, Coercion, Context, ContextBuilder, Error, Evaluator, Result, Value,
};
use nix_exec_store::{OutputName, StorePath};

use crate::pure::arguments::optional;
use crate::pure::attrs::data_name;
use crate::world::{ContextElement, IntoEval, World};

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
        let (string, contexts) =
            (ev.coerce(string, Coercion::INTERPOLATION)?, &World::of(ev).contexts);
        let mut context = ContextBuilder::default();
        for element in contexts.of(string.context()) {
            context.add(contexts.context(if let ContextElement::Closure(path) = element {
                ContextElement::Path(path)
            } else {
                element
            }));
        }
        Ok(ev.string_with(&string, context.finish(ev)).into())
    }),
    Builtin::unary("addDrvOutputDependencies", |ev, string| {
        let (string, world) = (ev.coerce(string, Coercion::INTERPOLATION)?, World::of(ev));
        let complaint = match &world.contexts.of(string.context()).collect::<Vec<_>>()[..] {
            [ContextElement::Path(path) | ContextElement::Closure(path)]
                if path.is_derivation() =>
            {
                return Ok(ev
                    .string_with(
                        &string,
                        world.contexts.context(ContextElement::Closure(path.clone())),
                    )
                    .into());
            }
            [ContextElement::Output(_, output)] => format!(
                "`addDrvOutputDependencies` can only act on derivations, not on a derivation output such as '{output}'"
            ),
            [other] => format!("path '{}' is not a derivation", world.dir()?.print(other.root())),
            elements => format!(
                "context of string '{string}' must have exactly one element, but has {}",
                elements.len()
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
    let (world, mut paths) = (World::of(ev), BTreeMap::<StorePath, Uses>::new());
    for element in world.contexts.of(ev.force_string(string)?.context()) {
        match element {
            ContextElement::Path(path) => paths.entry(path).or_default().path = true,
            ContextElement::Closure(path) => paths.entry(path).or_default().all_outputs = true,
            ContextElement::Output(derivation, output) => {
                // A derivation that is itself an output has a path only once it is built.
                let path = derivation.outputs.iter().try_fold(derivation.root, |path, step| {
                    let known =
                        world.query(&path, |store| store.derivation_outputs(&path))?.remove(step);
                    let unbuilt = format!("the output '{step}' of '{path}' has not been built");
                    known.flatten().ok_or_else(|| Error::other(unbuilt))
                });
                paths.entry(path?).or_default().outputs.insert(output);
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
        set.insert(data_name(ev, world.dir()?.print(&path)), ev.attrs(uses.into_iter().flatten()));
    }
    Ok(set.finish(ev))
}

fn append_context(ev: &Evaluator, string: Value, additions: Value) -> Result<Value> {
    let (string, world, mut context) =
        (ev.force_string(string)?, World::of(ev), ContextBuilder::default());
    context.add(string.context());
    for addition in ev.force_attrs(additions)?.iter() {
        let name = ev.name(addition.name);
        let path = world.dir()?.parse(name);
        let path =
            path.map_err(|_| Error::other(format!("context key '{name}' is not a store path")))?;
        world.ensure_valid(ev, &path)?;
        let derivation = |what| match path.is_derivation() {
            true => Ok(path.clone()),
            false => Err(Error::other(format!(
                "tried to add {what} context of {name}, which is not a derivation, to a string"
            ))),
        };
        let uses = ev.force_attrs(addition.value)?;
        if optional(ev, uses, "path", |flag| ev.force_bool(flag))? == Some(true) {
            context.add(world.contexts.context(ContextElement::Path(path.clone())));
        }
        if optional(ev, uses, "allOutputs", |flag| ev.force_bool(flag))? == Some(true) {
            context
                .add(world.contexts.context(ContextElement::Closure(derivation("all-outputs")?)));
        }
        for output in optional(ev, uses, "outputs", |list| ev.force_list(list))?
            .into_iter()
            .flat_map(|list| list.iter())
        {
            let derivation = derivation("derivation output")?.into();
            let output = OutputName::new(ev.force_plain_string(output)?).into_eval()?;
            context.add(world.contexts.context(ContextElement::Output(derivation, output)));
        }
    }
    Ok(ev.string_with(&string, context.finish(ev)).into())
}
