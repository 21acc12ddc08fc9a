//! Sending closures to other stores.

use nix_exec_evaluator::{Coercion, Error, Evaluator, Result, Value};
use nix_exec_io_monad::{Action, Effect};
use nix_exec_store::{Cancel, StorePathSet, StoreUri, copy_closure, open_until};

use super::derivations::{build, store_of};
use crate::errors::{STORE, StoreResult};
use crate::session::{Session, background};

pub(super) static EFFECTS: &[Effect] = &[Effect::binary("copyClosure", copy)];

/// Yields what `build` would.
fn copy(ev: &Evaluator, store: Value, wanted: Value) -> Result<Action> {
    let uri = String::from_utf8(ev.coerce(store, Coercion::IN_PLACE)?.to_vec());
    let uri = uri.map_err(|_| Error::other("the address of a store must be UTF-8"))?;
    if uri.is_empty() {
        return Err(Error::other("'copyClosure' needs the address of a store, and was given \"\""));
    }
    let mut uri: StoreUri = uri.parse().failing_as(STORE)?;
    build(ev, wanted, move |ev, built| {
        let (session, from) = (Session::of(ev), store_of(ev)?);
        // A folder or a cache takes paths under whatever names we have for them.
        let is_folder =
            uri.scheme == "local" && (!uri.location.is_empty() || uri.param("root").is_some());
        if is_folder || matches!(uri.scheme.as_str(), "file" | "http" | "https") {
            uri.params.entry("store".into()).or_insert_with(|| from.dir().to_string());
        }
        let mut roots = StorePathSet::new();
        add_roots(ev, built, &mut roots)?;
        let (config, built) = (session.config().clone(), ev.root(built));
        let send = move |cancel: &Cancel| {
            let to = open_until(&uri, &config, cancel)?;
            copy_closure(&*from, &*to, &roots, &config.log, cancel)
        };
        Ok(background(
            move |cancel| send(cancel).failing_as(STORE),
            move |_, _sent| Ok(built.get().into()),
        ))
    })
}

/// `built` is a path in the store, or a list of such things.
fn add_roots(ev: &Evaluator, built: Value, roots: &mut StorePathSet) -> Result<()> {
    if let Some(items) = built.as_list() {
        return items.iter().try_for_each(|item| add_roots(ev, item, roots));
    }
    let text = ev.coerce(built, Coercion::IN_PLACE)?.to_vec();
    roots.insert(Session::of(ev).dir()?.split(&text).failing_as(STORE)?.0);
    Ok(())
}
