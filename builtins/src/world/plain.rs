//! Values as plain data, which can pass between evaluators and be stored.

use std::cell::Cell;

use nix_exec_evaluator::{
    Attr, Attrs, Context, ContextBuilder, Error, Evaluator, Origin, Result, Value, View,
};
use nix_exec_store::StorePathSet;
use serde::{Deserialize, Serialize};

use super::layer::Given;
use super::locate::may_mention_store;
use super::{ContextElement, IntoEval, Text, World};
use crate::pure::attrs::data_name;

/// Deeper than data is, and shallow enough for any thread's stack.
const MAX_DEPTH: usize = 200;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Plain {
    Null,
    Bool(bool),
    Int(i64),
    /// As text, since JSON has no infinity.
    Float(String),
    String(Text),
    /// A string with its context elements.
    WithContext(Text, Vec<String>),
    Path(Text),
    List(Vec<Plain>),
    Set(Vec<(Text, Plain)>),
    /// The arguments of plain-derivation.nix.
    Derivation(Box<[Plain; 3]>),
}

impl Plain {
    /// Evaluates all of a value, but of a derivation only what says which it is. The store paths
    /// that it names are added to `paths`.
    pub fn of(ev: &Evaluator, value: Value, paths: &mut StorePathSet) -> Result<Self> {
        Reader { ev, paths }.read(value, 0)
    }

    /// It may collect garbage.
    pub fn to_value(&self, ev: &Evaluator) -> Result<Value> {
        let world = World::of(ev);
        let all = |items: &mut dyn Iterator<Item = &Self>| {
            let mut values = ev.root_vec();
            for item in items {
                values.push(item.to_value(ev)?);
            }
            Ok::<_, Error>(values)
        };
        Ok(match self {
            Self::Null => Value::NULL,
            Self::Bool(flag) => (*flag).into(),
            Self::Int(int) => ev.int(*int),
            Self::Float(text) => ev.float(text.parse().map_err(Error::wrapping)?),
            Self::String(text) => world.note_yielded(text).map(|()| ev.string(&**text))?,
            Self::WithContext(text, elements) => {
                let mut context = ContextBuilder::default();
                for element in elements {
                    let element = ContextElement::parse(element).into_eval()?;
                    world.note(Given::Object(element.root()))?;
                    context.add(world.contexts.context(element));
                }
                ev.string_with(text, context.finish(ev)).into()
            }
            Self::Path(path) => world.note_yielded(path).map(|()| ev.path(&**path).into())?,
            Self::List(items) => ev.list(&all(&mut items.iter())?),
            Self::Set(attrs) => {
                let (values, mut set) =
                    (all(&mut attrs.iter().map(|it| &it.1))?, ev.attrs_builder());
                for ((name, _), &value) in attrs.iter().zip(values.iter()) {
                    set.insert(data_name(ev, &**name), value);
                }
                set.finish(ev)
            }
            Self::Derivation(parts) => {
                let parts = all(&mut parts.iter())?;
                ev.call(derivation_maker(ev)?, &parts)?
            }
        })
    }
}

fn derivation_maker(ev: &Evaluator) -> Result<Value> {
    #[derive(Default)]
    struct Maker(Cell<Option<Value>>);
    let Maker(known) = ev.local();
    let parse = || ev.parse(include_str!("plain-derivation.nix"), Origin::text("evaluate", "/"));
    let maker = known.get().map_or_else(|| parse().map(|it| ev.keep(it)), Ok)?;
    known.set(Some(maker));
    Ok(maker)
}

struct Reader<'a> {
    ev: &'a Evaluator,
    paths: &'a mut StorePathSet,
}

impl Reader<'_> {
    fn read(&mut self, value: Value, depth: usize) -> Result<Plain> {
        let (ev, value) = (self.ev, self.ev.force(value)?);
        ev.safe_point()?;
        if depth > MAX_DEPTH {
            let message = format!("plain data may be nested only {MAX_DEPTH} levels deep");
            return Err(Error::other(message).with_hint("perhaps it contains itself".to_owned()));
        }
        Ok(match value.view() {
            View::Null => Plain::Null,
            View::Bool(flag) => Plain::Bool(flag),
            View::Int(int) => Plain::Int(int),
            View::Float(float) => Plain::Float(format!("{float:?}")),
            View::String(text) => match self.elements(&text, text.context())? {
                none if none.is_empty() => Plain::String(Text(text.to_vec())),
                elements => Plain::WithContext(Text(text.to_vec()), elements),
            },
            View::Path(path) => {
                self.elements(&path, Context::EMPTY).and(Ok(Plain::Path(Text(path.to_vec()))))?
            }
            View::List(items) => Plain::List(
                items.iter().map(|item| self.read(item, depth + 1)).collect::<Result<_>>()?,
            ),
            View::Attrs(set) if ev.is_derivation(set)? => self.derivation(set, depth)?,
            View::Attrs(set) => self.set(set, None, depth)?,
            _ => return Err(ev.type_error("plain data", value)),
        })
    }

    /// All of a set, or as many of these attributes as it has.
    fn set(&mut self, set: Attrs, only: Option<&[&str]>, depth: usize) -> Result<Plain> {
        let ev = self.ev;
        let attrs = match only {
            Some(names) => {
                Vec::from_iter(names.iter().filter_map(|name| set.attr(ev.intern(name))))
            }
            None => ev.sorted_attrs(set).collect(),
        };
        // The collector does not see `attrs`, so each value is looked up again.
        let read = |Attr { name, pos, .. }| {
            let within = |error: Error| match depth < 8 {
                true => error
                    .with_context(format!("while evaluating the attribute '{}'", ev.name(name)))
                    .at(pos),
                false => error,
            };
            Ok((
                Text(ev.name(name).to_vec()),
                self.read(ev.select(set, name)?, depth + 1).map_err(within)?,
            ))
        };
        attrs.into_iter().map(read).collect::<Result<_>>().map(Plain::Set)
    }

    fn derivation(&mut self, set: Attrs, depth: usize) -> Result<Plain> {
        let ev = self.ev;
        let mut names = Vec::new();
        match set.get(ev.intern("outputs")) {
            Some(listed) => {
                for name in ev.force_list(listed)?.iter() {
                    names.push(Text(ev.force_string(name)?.to_vec()));
                }
            }
            None => names.push(Text::of("out")),
        }
        let mut paths = Vec::new();
        for name in &names {
            if let Some(output) = set.get(ev.intern(&**name)) {
                let path = ev.select(ev.force_attrs(output)?, ev.intern("outPath"))?;
                paths.push((name.clone(), self.read(path, depth + 1)?));
            }
        }
        let mut common = self.set(set, Some(&["type", "name", "system", "drvPath"]), depth)?;
        if let Plain::Set(attrs) = &mut common {
            attrs.push((
                Text::of("outputs"),
                Plain::List(names.into_iter().map(Plain::String).collect()),
            ));
        }
        let own = self.set(set, Some(&["outPath", "outputName"]), depth)?;
        Ok(Plain::Derivation(Box::new([common, Plain::Set(paths), own])))
    }

    fn elements(&mut self, text: &[u8], context: Context) -> Result<Vec<String>> {
        let world = World::of(self.ev);
        if context.is_empty() && may_mention_store(text) {
            self.paths.extend(world.dir()?.mentioned_in(text));
        }
        let elements =
            world.contexts.of(context).inspect(|it| _ = self.paths.insert(it.root().clone()));
        let mut elements = Vec::from_iter(elements.map(|it| it.to_string()));
        elements.sort_unstable();
        Ok(elements)
    }
}
