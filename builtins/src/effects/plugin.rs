//! `lib.dlopen`, and the world as plugins see it.

use std::any::Any;
use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bstr::ByteSlice;
use nix_exec_base::Cancel;
use nix_exec_evaluator::{Context, Evaluator, Result, Str, Value};
use nix_exec_io_monad::Action;
use nix_exec_plugins::{FAILURE, Host, Realised};
use nix_exec_store::{
    BatchedStore, DerivingPath, OutputName, OutputsSpec, Store, StorePath, StoreUri, Target,
    copy_closure, open_until,
};
use serde::Serialize;

use super::data::Text;
use super::permission::Need;
use super::request::{
    Arguments, Definition, Function, Realise, Reply, Request, Services, define, send,
};
use crate::world::{ContextElement, IntoEval, Link, STORE, World};

pub(super) static EFFECTS: &[Definition] = &[define::<Dlopen>()];

#[derive(Serialize)]
struct Dlopen {
    file: Text,
    symbol: Text,
}

/// A plugin works on values, so the handler only names its file, and the call comes after.
impl Request for Dlopen {
    const NAME: &'static str = "dlopen";
    type Response = Text;

    fn needs(&self) -> Vec<Need> {
        vec![Need::Load(self.file.clone())]
    }

    fn handle(self, services: &Services) -> Result<Reply<Text>> {
        if !services.hides_command_line {
            nix_exec_plugins::share_command_line();
        }
        Ok(Reply::Now(Text(services.resources.absolute(&self.file)?)))
    }
}

impl Function for Dlopen {
    const ARITY: usize = 3;

    fn decode(it: &mut Arguments) -> Result<Self> {
        let [file, symbol, arguments] = it.values;
        let (file, symbol) = (it.text(file)?, Text(it.ev.force_plain_string(symbol)?.to_vec()));
        it.ev.force_list(arguments).and(Ok(Self { file, symbol }))
    }

    fn resume(file: Text, ev: &Evaluator, [_, symbol, arguments]: [Value; 3]) -> Result<Action> {
        let (symbol, arguments) = (ev.force_string(symbol)?.to_vec(), ev.force_list(arguments)?);
        let call = || nix_exec_plugins::call(ev, &PluginHost, file.as_path(), &symbol, arguments);
        Services::of(ev).call_plugin(ev, call).map(Action::Yield)
    }
}

struct PluginHost;

impl Host for PluginHost {
    fn locate(&self, ev: &Evaluator, path: &Path) -> Result<PathBuf> {
        let found = Services::of(ev).find(path.as_os_str().as_bytes(), Link::Follow)?;
        Ok(found.map_or_else(|_| path.into(), |(real, _)| real))
    }

    fn setting(&self, ev: &Evaluator, name: &str) -> Option<String> {
        let settings = World::of(ev).settings();
        match &settings.list(name, &[])[..] {
            _ if name == "system" => Some(settings.system()),
            [] => settings.get(name).map(String::from),
            words => Some(words.join(" ")),
        }
    }

    fn parse_context(&self, ev: &Evaluator, text: &[u8]) -> Result<Context> {
        Ok(World::of(ev).contexts.context(parse_element(text).failing_as(FAILURE)?))
    }

    fn realise(&self, ev: &Evaluator, string: Str, is_import: bool) -> Result<Realised> {
        let (world, context) = (World::of(ev), string.context());
        let elements: Vec<_> = world.contexts.of(context).collect();
        let mut text = string.to_vec();
        if is_import {
            text = world.realise(ev, context)?.apply(text);
        } else if let Some(realise) = Realise::of(ev, context)? {
            let pos = world.runtime.effect_position();
            let action = send(ev, pos, realise, |ev, it| Ok(ev.string(it.apply(text)).into()))?;
            text = ev.force_string(world.runtime.complete(ev, action)?)?.to_vec();
        }
        let store = &Services::of(ev).resources.store;
        let paths = elements.iter().map(|element| built_path(store, element.deriving_path()));
        let paths = paths.collect::<nix_exec_base::Result<BTreeSet<_>>>().failing_as(STORE)?;
        Ok(Realised { text, paths: paths.iter().map(StorePath::to_string).collect() })
    }

    fn open_store(
        &self,
        ev: &Evaluator,
        uri: Option<&str>,
        parameters: Vec<(String, String)>,
    ) -> Result<Box<dyn nix_exec_plugins::Store>> {
        let (resources, closing) = (&Services::of(ev).resources, Cancel::default());
        let open = |uri: &str| {
            let mut uri: StoreUri = uri.parse()?;
            uri.params.extend(parameters);
            open_until(&uri, resources.config(), &closing)
        };
        let store = uri.map_or_else(|| resources.store.store().cloned(), open).failing_as(STORE)?;
        Ok(Box::new(OpenStore { store, closing }))
    }
}

/// The reverse of how a context element is displayed.
fn parse_element(text: &[u8]) -> nix_exec_base::Result<ContextElement> {
    if let Some(path) = text.strip_prefix(b"=") {
        return Ok(ContextElement::Closure(StorePath::from_base_name(path)?));
    }
    let Some((outputs, root)) = text.strip_prefix(b"!").and_then(|it| it.rsplit_once_str("!"))
    else {
        return Ok(ContextElement::Path(StorePath::from_base_name(text)?));
    };
    let mut element = ContextElement::Path(StorePath::from_base_name(root)?);
    for output in outputs.rsplit_str("!") {
        element = ContextElement::Output(element.deriving_path(), OutputName::new(output)?);
    }
    Ok(element)
}

/// The path that something has been built at. It is kept from collection.
fn built_path(store: &BatchedStore, built: DerivingPath) -> nix_exec_base::Result<StorePath> {
    let store = store.store()?;
    let path = built.outputs.iter().try_fold(built.root, |derivation, output| {
        let unbuilt = format!("the output '{output}' of '{derivation}' has not been built");
        let path = store.derivation_outputs(&derivation)?.remove(output).flatten();
        path.ok_or_else(|| nix_exec_base::Error::new(unbuilt))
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
        work: impl FnOnce(&dyn Store, StorePath, &Cancel) -> nix_exec_base::Result<T> + Send + 'static,
    ) -> Result<T> {
        let (store, closing) = (self.store.clone(), self.closing.clone());
        let path = StorePath::from_base_name(path).failing_as(STORE)?;
        // Evaluation may have made paths since the store was opened.
        Services::of(ev).resources.store.flush().failing_as(STORE)?;
        World::of(ev).blocking(ev, move |cancel| {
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
        let config = World::of(ev).config().clone();
        self.with(ev, path, move |from, path, cancel| {
            let _waker = cancel.on_cancel(move || closing.cancel());
            copy_closure(from, &*to, &[path].into(), &config.log, cancel).map(drop)
        })
    }
}
