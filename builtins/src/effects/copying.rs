//! Sending closures to other stores.

use nix_exec_base::Cancel;
use nix_exec_evaluator::{Coercion, Error, Result};
use nix_exec_store::{StoreDir, StorePathSet, StoreUri, copy_closure, open_until};
use serde::Serialize;

use super::derivations::{Build, Built};
use super::request::{Definition, Reply, Request, Services, define, functions};
use crate::world::{IntoEval, STORE};

pub(super) static EFFECTS: &[Definition] = &[define::<CopyClosure>()];

/// It yields what `build` would.
#[derive(Serialize)]
struct CopyClosure {
    to: String,
    #[serde(flatten)]
    build: Build,
}

functions! {
    CopyClosure(store, wanted) = |it| {
        let to = String::from_utf8(it.ev.coerce(store, Coercion::IN_PLACE)?.to_vec());
        let to = to.map_err(|_| Error::other("the address of a store must be UTF-8"))?;
        if to.is_empty() {
            return Err(Error::other("'copyClosure' needs the address of a store, and was given \"\""));
        }
        // A slip in it shows before anything is built.
        to.parse::<StoreUri>().failing_as(STORE)?;
        Self { to, build: it.build(wanted)? }
    };
}

impl Request for CopyClosure {
    const NAME: &'static str = "copyClosure";
    type Response = Built;

    fn handle(self, services: &Services) -> Result<Reply<Built>> {
        let (from, config) = (services.store()?, services.resources.config().clone());
        let mut uri: StoreUri = self.to.parse().failing_as(STORE)?;
        // A folder or a cache takes paths under whatever names we have for them.
        let is_folder =
            uri.scheme == "local" && (!uri.location.is_empty() || uri.param("root").is_some());
        if is_folder || matches!(uri.scheme.as_str(), "file" | "http" | "https") {
            uri.params.entry("store".into()).or_insert_with(|| from.dir().to_string());
        }
        let send = move |cancel: &Cancel| {
            let (built, mut roots) = (self.build.realise(&from, cancel)?, StorePathSet::new());
            add_roots(from.dir(), &built, &mut roots)?;
            let to = open_until(&uri, &config, cancel)?;
            copy_closure(&*from, &*to, &roots, &config.log, cancel).and(Ok(built))
        };
        Ok(Reply::later(move |cancel| send(cancel).failing_as(STORE)))
    }
}

fn add_roots(dir: &StoreDir, built: &Built, roots: &mut StorePathSet) -> nix_exec_base::Result<()> {
    match built {
        Built::List(items) => items.iter().try_for_each(|item| add_roots(dir, item, roots)),
        Built::Path(path) => dir.split(path).map(|(object, _)| _ = roots.insert(object)),
    }
}
