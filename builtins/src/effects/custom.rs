//! The effects that an embedder adds to `lib.io`.

use std::collections::BTreeMap;
use std::sync::Arc;

use nix_exec_evaluator::{Error, Evaluator, Result, Value};
use nix_exec_io_monad::Failure;
use serde::Serialize;
use serde_json::Value as Json;

use super::permission::Need;
use super::request::{Definition, Reply, Request, Services, define, functions};
use crate::pure::json::to_json;

pub(crate) type Handler = Arc<dyn Fn(Json) -> Result<Json, String> + Send + Sync>;

/// The handlers by their names.
#[derive(Clone, Default)]
pub(crate) struct Handlers(pub BTreeMap<&'static str, Handler>);

static CUSTOM: Definition = define::<Custom>();

pub(super) fn effects(ev: &Evaluator) -> impl Iterator<Item = (&'static str, Value)> {
    let names = ev.provided::<Handlers>().into_iter().flat_map(|handlers| handlers.0.keys());
    names.map(|&name| (name, ev.delay(CUSTOM.effect.to_value(ev), [ev.string(name)])))
}

#[derive(Serialize)]
struct Custom {
    name: String,
    argument: Json,
    #[serde(skip)]
    handler: Handler,
}

functions! {
    Custom(name, argument) Never = |it| {
        let name = it.ev.force_string(name)?.to_string();
        let handler = it.ev.local::<Handlers>().0[&*name].clone();
        let argument = it.text(to_json(it.ev, argument)?.into())?;
        Self { name, handler, argument: serde_json::from_slice(&argument).map_err(Error::wrapping)? }
    };
}

impl Request for Custom {
    const NAME: &'static str = "custom";
    type Response = Json;

    fn needs(&self) -> Vec<Need> {
        Vec::new()
    }

    fn handle(self, _: &Services) -> Result<Reply<Json>> {
        let Self { name, argument, handler } = self;
        let failure = move |message| Failure("custom").error(format!("'{name}' failed: {message}"));
        Ok(Reply::detached(move || handler(argument).map_err(failure)))
    }
}
