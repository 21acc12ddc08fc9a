//! Effects on derivations: building them, and reading and writing their `.drv` files.

use nix_exec_base::Cancel;
use nix_exec_evaluator::{Coercion, Error, Result, Symbol, Value, View};
use nix_exec_store::{Derivation, OutputsSpec, StoreDir, Target};
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

use super::data::{Text, responses};
use super::permission::Need;
use super::request::{Arguments, Definition, Reply, Request, Services, define, functions};
use crate::pure::json::to_json;
use crate::world::{ContextElement, IntoEval, Realiser, STORE, World};

pub(super) static EFFECTS: &[Definition] =
    &[define::<Build>(), define::<ShowDerivation>(), define::<AddDerivation>()];

functions! {
    Build(wanted) = |it| it.build(wanted)?;
    ShowDerivation(derivation) = |it| Self { path: it.text(it.string_of(derivation, Symbol::DRV_PATH)?)? };
    AddDerivation(set) = |it| {
        let json = serde_json::from_slice(&to_json(it.ev, it.ev.force_attrs(set)?.into())?);
        Self(json.map_err(|error| Error::other(format!("cannot add the derivation: {error}")))?)
    };
}

impl Arguments<'_> {
    /// A derivation stands for `attribute` of it, and a string or a path for itself.
    fn string_of(&self, value: Value, attribute: Symbol) -> Result<Value> {
        let (ev, value) = (self.ev, self.ev.force(value)?);
        let string = match value.view() {
            View::Attrs(set) if ev.is_derivation(set)? => {
                ev.coerce(ev.select(set, attribute)?, Coercion::IN_PLACE)
            }
            _ => ev.coerce(value, Coercion::IN_PLACE).map_err(|error| match value.view() {
                View::Attrs(_) => error,
                _ => ev.type_error("a derivation or a store path", value),
            }),
        };
        string.map(Value::from)
    }

    pub(super) fn build(&mut self, wanted: Value) -> Result<Build> {
        let (ev, list) = (self.ev, self.ev.force(wanted)?.as_list());
        let mut read = |item| {
            let string = self.string_of(item, Symbol::OUT_PATH)?;
            let mut elements = World::of(ev).contexts.of(ev.force_string(string)?.context());
            let is_built = elements.any(|element| matches!(element, ContextElement::Output(..)));
            Ok(Wanted { path: self.text(string)?, is_built })
        };
        let wanted = match list {
            Some(items) => items.iter().map(read).collect::<Result<_>>()?,
            None => vec![read(wanted)?],
        };
        Ok(Build { wanted, is_list: list.is_some() })
    }
}

#[derive(Serialize)]
pub(super) struct Build {
    wanted: Vec<Wanted>,
    #[serde(skip)]
    is_list: bool,
}

#[derive(Serialize)]
struct Wanted {
    path: Text,
    /// It is in an output that its context names, which is all that a derivation needs.
    #[serde(skip)]
    is_built: bool,
}

/// A path in the store, or a list of such things.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum Built {
    Path(Text),
    List(Vec<Built>),
}

responses! {
    Built: |it, ev| match it {
        Built::List(items) => items.into_value(ev)?,
        Built::Path(path) => {
            let world = World::of(ev);
            world.note_yielded(&path)?;
            let (object, _) = world.dir()?.split(&path).failing_as(STORE)?;
            ev.string_with(&path, world.contexts.context(ContextElement::Path(object))).into()
        }
    };
}

impl Wanted {
    /// What is still to be done. A `.drv` file means all its outputs, unless it is itself one.
    fn target(&self, dir: &StoreDir) -> nix_exec_base::Result<Option<Target>> {
        Ok(Some(match dir.split(&self.path) {
            Ok(_) if self.is_built => return Ok(None),
            Ok((object, b"")) if object.is_derivation() => {
                Target::Outputs(object.into(), OutputsSpec::All)
            }
            Ok((object, _)) => Target::Path(object),
            Err(_) => Target::parse(dir, &*self.path)?,
        }))
    }
}

impl Build {
    pub fn realise(self, realiser: &Realiser, cancel: &Cancel) -> nix_exec_base::Result<Built> {
        let store = &realiser.store;
        let targets = self.wanted.iter().map(|wanted| wanted.target(store.dir()));
        let targets = targets.collect::<Result<Vec<_>, _>>()?;
        let needed: Vec<_> = targets.iter().flatten().cloned().collect();
        let built =
            if needed.is_empty() { Vec::new() } else { realiser.realise(&needed, cancel)? };
        let mut built = built.into_iter();
        let answer = |(wanted, target): (Wanted, Option<Target>)| {
            let outputs = target.and_then(|_| built.next()).unwrap_or_default().into_values();
            let mut paths: Vec<_> =
                outputs.map(|path| Built::Path(Text::of(store.dir().print(&path)))).collect();
            if paths.len() > 1 {
                Built::List(paths)
            } else {
                paths.pop().unwrap_or(Built::Path(wanted.path))
            }
        };
        let mut answers: Vec<_> = self.wanted.into_iter().zip(targets).map(answer).collect();
        Ok(if self.is_list { Built::List(answers) } else { answers.remove(0) })
    }
}

impl Request for Build {
    const NAME: &'static str = "build";
    type Response = Built;

    fn needs(&self) -> Vec<Need> {
        Vec::from_iter(self.wanted.iter().any(|wanted| !wanted.is_built).then(Need::build))
    }

    fn handle(self, services: &Services) -> Result<Reply<Built>> {
        let realiser = services.resources.realiser()?;
        Ok(Reply::later(move |cancel| self.realise(&realiser, cancel).failing_as(STORE)))
    }
}

#[derive(Serialize)]
struct ShowDerivation {
    path: Text,
}

impl Request for ShowDerivation {
    const NAME: &'static str = "showDerivation";
    type Response = Json;

    fn needs(&self) -> Vec<Need> {
        Vec::new()
    }

    fn handle(self, services: &Services) -> Result<Reply<Json>> {
        let store = services.store()?;
        let read = store.dir().parse(&*self.path).and_then(|path| store.read_derivation(&path));
        read.and_then(|derivation| derivation.to_json(store.dir()))
            .failing_as(STORE)
            .map(Reply::Now)
    }
}

#[derive(Serialize)]
struct AddDerivation(Json);

/// The path of a `.drv` file.
#[derive(Serialize, Deserialize)]
struct Added(String);

responses! {
    Added: |Added(path), ev| {
        let world = World::of(ev);
        let closure = ContextElement::Closure(world.dir()?.parse(&path).failing_as(STORE)?);
        ev.string_with(path.as_bytes(), world.contexts.context(closure)).into()
    };
}

impl Request for AddDerivation {
    const NAME: &'static str = "addDerivation";
    type Response = Added;

    fn needs(&self) -> Vec<Need> {
        Vec::new()
    }

    fn handle(self, services: &Services) -> Result<Reply<Added>> {
        let (store, settings) = (services.store()?, &services.resources.config().settings);
        let mut instantiator = services.resources.instantiator()?;
        let mut write = || {
            let derivation = Derivation::from_json(store.dir(), &self.0)?;
            derivation.require_features(settings)?;
            store.add_temp_roots(&derivation.inputs.references())?;
            let done =
                instantiator.complete(&derivation, &mut |input| store.read_derivation(input))?;
            let path = store.dir().print(&done.path);
            // Not in a batch: a missing input is this effect's failure and nobody else's.
            let text = nix_exec_store::Text {
                path: done.path,
                contents: done.text,
                references: done.references,
            };
            store.add_texts(&[text]).and(Ok(Added(path)))
        };
        write()
            .map_err(|error| error.context("cannot add the derivation"))
            .failing_as(STORE)
            .map(Reply::Now)
    }
}
