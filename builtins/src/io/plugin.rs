//! `lib.dlopen`, and the session as plugins see it.

use std::any::Any;
use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bstr::ByteSlice;
use nix_exec_evaluator::{Coercion, Context, Evaluator, Result, Str};
use nix_exec_io_monad::Effect;
use nix_exec_plugins::{FAILURE, Host, Realised};
use nix_exec_store::{
    Cancel, DerivingPath, OutputName, OutputsSpec, Store, StorePath, StoreUri, Target,
    copy_closure, open_until,
};

use crate::Session;
use crate::errors::{STORE, StoreResult};
use crate::locate::{Link, os_path};
use crate::lookup::absolute;
use crate::needs::Need;

pub(super) static EFFECTS: &[Effect] =
    &[Effect::ternary("dlopen", |ev, file, symbol, arguments| {
        let file = ev.coerce(file, Coercion::IN_PLACE)?;
        let symbol = ev.force_plain_string(symbol)?.to_vec();
        let (name, arguments) = (file.to_vec(), ev.root(ev.force_list(arguments)?.into()));
        Session::of(ev).after_building(ev, file.context(), move |ev, rewrites| {
            if !Session::of(ev).hides_command_line {
                nix_exec_plugins::share_command_line();
            }
            let (file, arguments) =
                (absolute(&rewrites.apply(name))?, ev.force_list(arguments.get())?);
            Ok(nix_exec_plugins::call(ev, &SessionHost, os_path(&file), &symbol, arguments)?.into())
        })
    })];

struct SessionHost;

impl Host for SessionHost {
    fn locate(&self, ev: &Evaluator, path: &Path) -> Result<PathBuf> {
        let find = |real: &Path| real.metadata().map(|_| real.to_owned());
        let found = Session::of(ev).access(path.as_os_str().as_bytes(), Link::Follow, find)?;
        Ok(found.unwrap_or_else(|_| path.into()))
    }

    fn setting(&self, ev: &Evaluator, name: &str) -> Option<String> {
        let settings = &Session::of(ev).config().settings;
        match &settings.list(name, &[])[..] {
            _ if name == "system" => Some(settings.system()),
            [] => settings.get(name).map(String::from),
            words => Some(words.join(" ")),
        }
    }

    fn parse_context(&self, ev: &Evaluator, text: &[u8]) -> Result<Context> {
        Ok(Session::of(ev).needs.context(parse_need(text).failing_as(FAILURE)?))
    }

    fn realise(&self, ev: &Evaluator, string: Str, is_import: bool) -> Result<Realised> {
        let (session, text, context) = (Session::of(ev), string.to_vec(), string.context());
        let needs: Vec<_> = session.needs.of(context).collect();
        let text = if is_import {
            session.realise(ev, context)?.apply(text)
        } else {
            let action = session
                .after_building(ev, context, |ev, it| Ok(ev.string(it.apply(text)).into()))?;
            ev.force_string(session.runtime.complete(ev, action)?)?.to_vec()
        };
        let paths = needs.iter().map(|need| built_path(session, need.deriving_path()));
        let paths = paths.collect::<nix_exec_store::Result<BTreeSet<_>>>().failing_as(STORE)?;
        Ok(Realised { text, paths: paths.iter().map(StorePath::to_string).collect() })
    }

    fn open_store(
        &self,
        ev: &Evaluator,
        uri: Option<&str>,
        parameters: Vec<(String, String)>,
    ) -> Result<Box<dyn nix_exec_plugins::Store>> {
        let (session, closing) = (Session::of(ev), Cancel::default());
        let open = |uri: &str| {
            let mut uri: StoreUri = uri.parse()?;
            uri.params.extend(parameters);
            open_until(&uri, session.config(), &closing)
        };
        let store = uri.map_or_else(|| session.store.store().cloned(), open).failing_as(STORE)?;
        Ok(Box::new(OpenStore { store, closing }))
    }
}

/// The reverse of how a need is displayed.
fn parse_need(text: &[u8]) -> nix_exec_store::Result<Need> {
    if let Some(path) = text.strip_prefix(b"=") {
        return Ok(Need::Closure(StorePath::from_base_name(path)?));
    }
    let Some((outputs, root)) = text.strip_prefix(b"!").and_then(|it| it.rsplit_once_str("!"))
    else {
        return Ok(Need::Path(StorePath::from_base_name(text)?));
    };
    let mut need = Need::Path(StorePath::from_base_name(root)?);
    for output in outputs.rsplit_str("!") {
        need = Need::Output(need.deriving_path(), OutputName::new(output)?);
    }
    Ok(need)
}

/// The path that something has been built at. It is kept from collection.
fn built_path(session: &Session, built: DerivingPath) -> nix_exec_store::Result<StorePath> {
    let store = session.store.store()?;
    let path = built.outputs.iter().try_fold(built.root, |derivation, output| {
        let unbuilt = format!("the output '{output}' of '{derivation}' has not been built");
        let path = store.derivation_outputs(&derivation)?.remove(output).flatten();
        path.ok_or_else(|| nix_exec_store::Error::new(unbuilt))
    })?;
    store.add_temp_roots(&[path.clone()].into())?;
    Ok(path)
}

struct OpenStore {
    store: Arc<dyn Store>,
    /// Ends a wait for its daemon.
    closing: Cancel,
}

impl OpenStore {
    /// Does something about `path`, where a timeout or a signal can end it.
    fn with<T: Send + 'static>(
        &self,
        ev: &Evaluator,
        path: &str,
        work: impl FnOnce(&dyn Store, StorePath, &Cancel) -> nix_exec_store::Result<T> + Send + 'static,
    ) -> Result<T> {
        let (session, store, closing) = (Session::of(ev), self.store.clone(), self.closing.clone());
        let path = StorePath::from_base_name(path).failing_as(STORE)?;
        // Evaluation may have made paths since the store was opened.
        session.store.flush().failing_as(STORE)?;
        session.blocking(ev, move |cancel| {
            let _waker = cancel.on_cancel(move || closing.cancel());
            work(&*store, path, cancel).failing_as(STORE)
        })
    }
}

impl nix_exec_plugins::Store for OpenStore {
    fn uri(&self) -> String {
        self.store.uri()
    }

    fn dir(&self) -> String {
        self.store.dir().to_string()
    }

    fn is_local(&self) -> bool {
        self.store.as_local().is_some()
    }

    fn parse(&self, text: &[u8]) -> Result<String> {
        Ok(self.store.dir().parse(text).failing_as(STORE)?.to_string())
    }

    fn is_valid(&self, ev: &Evaluator, path: &str) -> Result<bool> {
        self.with(ev, path, |store, path, _| store.is_valid(&path))
    }

    fn real_path(&self, ev: &Evaluator, path: &str) -> Result<PathBuf> {
        self.with(ev, path, |store, path, _| {
            let here = store.mirror(&[path.clone()].into())?.unwrap_or(store);
            Ok(here.real_path(&path).unwrap_or_else(|| store.dir().print(&path).into()))
        })
    }

    fn realise(&self, ev: &Evaluator, path: &str) -> Result<Vec<(String, String)>> {
        self.with(ev, path, |store, path, cancel| {
            let target = match path.is_derivation() {
                true => Target::Outputs(path.into(), OutputsSpec::All),
                false => Target::Path(path),
            };
            let outputs = store.realise(&[target], cancel)?.into_iter().flatten();
            Ok(outputs.map(|(name, path)| (name.to_string(), store.dir().print(&path))).collect())
        })
    }

    fn copy_closure(
        &self,
        ev: &Evaluator,
        to: &dyn nix_exec_plugins::Store,
        path: &str,
    ) -> Result<()> {
        let to: &Self = (to as &dyn Any).downcast_ref().expect("`open_store` made it");
        let (to, closing) = (to.store.clone(), to.closing.clone());
        let config = Session::of(ev).config().clone();
        self.with(ev, path, move |from, path, cancel| {
            let _waker = cancel.on_cancel(move || closing.cancel());
            copy_closure(from, &*to, &[path].into(), &config.log, cancel).map(drop)
        })
    }
}
