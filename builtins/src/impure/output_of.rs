//! `builtins.outputOf`: an output of a derivation that may itself be an output.

use nix_exec_evaluator::{Builtin, Error, Evaluator, Result, Value};
use nix_exec_store::{DerivingPath, OutputName};

use super::derivation::output_string;
use crate::world::{ContextElement, IntoEval, World};

pub(crate) static BUILTINS: &[Builtin] = &[Builtin::binary("outputOf", |ev, derivation, name| {
    let derivation = deriving_path(ev, derivation)?;
    output(ev, derivation, OutputName::new(ev.force_plain_string(name)?).into_eval()?)
})];

/// The path of an output if its `.drv` says it, or else its placeholder.
fn output(ev: &Evaluator, derivation: DerivingPath, name: OutputName) -> Result<Value> {
    let world = World::of(ev);
    let mut path = None;
    if derivation.outputs.is_empty() {
        let read =
            world.query(&derivation.root, |store| store.read_derivation(&derivation.root))?;
        let Some(output) = read.outputs.get(&name) else {
            let shown = world.dir()?.print(&derivation.root);
            return Err(Error::other(format!(
                "derivation '{shown}' does not have output '{name}'"
            )));
        };
        path = output.path().cloned();
    }
    output_string(ev, derivation, name, path.as_ref())
}

/// What a string stands for, if it is one path or one output and no more.
fn deriving_path(ev: &Evaluator, value: Value) -> Result<DerivingPath> {
    let (world, string) = (World::of(ev), ev.force_string(value)?);
    let elements: Vec<_> = world.contexts.of(string.context()).collect();
    let [element] = &elements[..] else {
        return Err(Error::other(format!(
            "string '{string}' has {} entries in its context. It should only have exactly one entry",
            elements.len()
        )));
    };
    let expected = match element {
        ContextElement::Path(path) => world.path_string(ev, path.clone())?,
        ContextElement::Output(derivation, name) => {
            ev.force_string(output(ev, derivation.clone(), name.clone())?)?
        }
        ContextElement::Closure(_) => {
            let message = format!(
                "string '{string}' has a context which refers to a complete source and binary closure"
            );
            return Err(Error::other(message)
                .with_hint("pass it through 'builtins.unsafeDiscardOutputDependency'".to_owned()));
        }
    };
    if *string != *expected {
        return Err(Error::other(format!(
            "string '{string}' has context with the different path '{expected}'"
        )));
    }
    Ok(element.deriving_path())
}
