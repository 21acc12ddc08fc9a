//! Effects on derivations: building them, and reading and writing their `.drv` files.

use std::sync::Arc;

use nix_exec_evaluator::{
    Coercion, ContextBuilder, Error, Evaluator, Result, Str, Symbol, Value, View,
};
use nix_exec_io_monad::{Action, Effect};
use nix_exec_store::derivation::Addressing;
use nix_exec_store::{Derivation, OutputsSpec, Store, StoreDir, StorePath, Target, Text};

use crate::errors::{STORE, StoreResult};
use crate::json::{from_json, to_json};
use crate::needs::Need;
use crate::session::{Session, background};

pub(super) static EFFECTS: &[Effect] = &[
    Effect::unary("build", |ev, wanted| build(ev, wanted, |_, paths| Ok(paths.into()))),
    Effect::unary("showDerivation", show),
    Effect::unary("addDerivation", add),
];

/// A derivation stands for `attribute` of it, and a string or a path for itself.
fn text_of(ev: &Evaluator, value: Value, attribute: Symbol) -> Result<Str> {
    let value = ev.force(value)?;
    match value.view() {
        View::Attrs(set) if ev.is_derivation(set)? => {
            ev.coerce(ev.select(set, attribute)?, Coercion::IN_PLACE)
        }
        _ => ev.coerce(value, Coercion::IN_PLACE).map_err(|error| match value.view() {
            View::Attrs(_) => error,
            _ => ev.type_error("a derivation or a store path", value),
        }),
    }
}

/// First what the strings depend on is built, which is all that a derivation needs; then what
/// their texts name. `then` gets the output path or paths.
pub(super) fn build(
    ev: &Evaluator,
    wanted: Value,
    then: impl FnOnce(&Evaluator, Value) -> Result<Action> + 'static,
) -> Result<Action> {
    let (session, wanted) = (Session::of(ev), ev.force(wanted)?);
    let list = wanted.as_list();
    let (mut texts, mut context) = (Vec::new(), ContextBuilder::default());
    let mut read = |item| -> Result<()> {
        let string = text_of(ev, item, Symbol::OUT_PATH)?;
        let is_output =
            session.needs.of(string.context()).any(|need| matches!(need, Need::Output(..)));
        context.add(string.context());
        texts.push((string.to_vec(), is_output));
        Ok(())
    };
    match list {
        Some(items) => items.iter().try_for_each(read)?,
        None => read(wanted)?,
    }
    let is_list = list.is_some();
    session.after_building(ev, context.finish(ev), move |ev, rewrites| {
        let store = store_of(ev)?;
        let request =
            |(text, is_output)| Request::new(store.dir(), rewrites.apply(text), is_output);
        let requests =
            texts.into_iter().map(request).collect::<Result<Vec<_>, _>>().failing_as(STORE)?;
        let targets: Vec<_> =
            requests.iter().filter_map(|request| request.target.clone()).collect();
        Ok(background(
            move |cancel| {
                if targets.is_empty() {
                    Ok(Vec::new())
                } else {
                    store.realise(&targets, cancel).failing_as(STORE)
                }
            },
            move |ev, built| {
                let (mut built, mut values) = (built.into_iter(), ev.root_vec());
                for request in requests {
                    let outputs =
                        request.target.as_ref().and_then(|_| built.next()).unwrap_or_default();
                    values.push(request.answer(ev, outputs.into_values().collect())?);
                }
                then(ev, if is_list { ev.list_of(values.iter().copied()) } else { values[0] })
            },
        ))
    })
}

/// One thing that `build` was given.
struct Request {
    /// The store path that it starts with.
    object: StorePath,
    text: Vec<u8>,
    /// What is still to be done for it.
    target: Option<Target>,
}

impl Request {
    /// A `.drv` file means all its outputs, unless it was itself asked for as an output.
    fn new(dir: &StoreDir, text: Vec<u8>, is_output: bool) -> nix_exec_store::Result<Self> {
        let target = match dir.split(&text) {
            Ok((object, _)) if is_output => return Ok(Self { object, text, target: None }),
            Ok((object, b"")) if object.is_derivation() => {
                Target::Outputs(object.into(), OutputsSpec::All)
            }
            Ok((object, _)) => Target::Path(object),
            Err(_) => Target::parse(dir, &text)?,
        };
        Ok(Self { object: target.root().clone(), text, target: Some(target) })
    }

    fn answer(self, ev: &Evaluator, outputs: Vec<StorePath>) -> Result<Value> {
        let (session, mut paths) = (Session::of(ev), ev.root_vec());
        for output in outputs {
            paths.push(session.path_string(ev, output)?.into());
        }
        Ok(match paths[..] {
            [] => ev.string_with(&self.text, session.needs.context(Need::Path(self.object))).into(),
            [only] => only,
            _ => ev.list_of(paths.iter().copied()),
        })
    }
}

pub(super) fn store_of(ev: &Evaluator) -> Result<Arc<dyn Store>> {
    Session::of(ev).store.store().cloned().failing_as(STORE)
}

fn show(ev: &Evaluator, derivation: Value) -> Result<Action> {
    let string = text_of(ev, derivation, Symbol::DRV_PATH)?;
    let text = string.to_vec();
    Session::of(ev).after_building(ev, string.context(), move |ev, rewrites| {
        let store = store_of(ev)?;
        let read =
            store.dir().parse(rewrites.apply(text)).and_then(|path| store.read_derivation(&path));
        let json = read.and_then(|derivation| derivation.to_json(store.dir())).failing_as(STORE)?;
        from_json(ev, json.to_string().as_bytes()).map(Action::from)
    })
}

fn add(ev: &Evaluator, set: Value) -> Result<Action> {
    let json = to_json(ev, ev.force_attrs(set)?.into())?;
    let json = serde_json::from_slice(&json)
        .map_err(|error| Error::other(format!("cannot add the derivation: {error}")))?;
    let (session, store) = (Session::of(ev), store_of(ev)?);
    let mut instantiator = session.instantiator()?;
    let mut write = || {
        let (derivation, settings) =
            (Derivation::from_json(store.dir(), &json)?, &session.config().settings);
        if let Addressing::Floating(..) = derivation.addressing()? {
            settings.require_feature("ca-derivations")?;
        }
        if derivation.inputs.is_dynamic() {
            settings.require_feature("dynamic-derivations")?;
        }
        store.add_temp_roots(&derivation.inputs.references())?;
        let done = instantiator.complete(&derivation, &mut |input| store.read_derivation(input))?;
        // Not in a batch: a missing input is this effect's failure and nobody else's.
        store.add_texts(&[Text {
            path: done.path.clone(),
            contents: done.text,
            references: done.references,
        }])?;
        Ok::<_, nix_exec_store::Error>(done.path)
    };
    let path =
        write().map_err(|error| error.context("cannot add the derivation")).failing_as(STORE)?;
    let context = session.needs.context(Need::Closure(path.clone()));
    Ok(Value::from(ev.string_with(store.dir().print(&path).as_bytes(), context)).into())
}
