//! Sending closures to other stores, and asking what they have of them.

use std::collections::BTreeMap;
use std::sync::Arc;

use nix_exec_base::gate::{Gate, Reach};
use nix_exec_base::{Cancel, Config};
use nix_exec_evaluator::{Coercion, Error, Evaluator, Result, Value};
use nix_exec_store::{PathInfo, Store, StoreDir, StorePathSet, StoreUri, copy_closure, open_until};
use serde::Serialize;

use super::data::{Text, record};
use super::derivations::{Build, Built};
use super::files::{make_directories, missing_directories};
use super::permission::Need;
use super::process::Program;
use super::request::{Definition, Reply, Request, Services, define, functions};
use crate::world::{Grant, IntoEval, Kind, STORE};

pub(super) static EFFECTS: &[Definition] = &[define::<CopyClosure>(), define::<QueryClosure>()];

/// It yields what `build` would.
#[derive(Serialize)]
struct CopyClosure {
    to: String,
    #[serde(flatten)]
    build: Build,
}

#[derive(Serialize)]
struct QueryClosure {
    /// Ours, if there is none.
    store: Option<String>,
    paths: Vec<Text>,
}

record! {
    struct Member { size: i64, references: Vec<String> }
}

functions! {
    CopyClosure(store, wanted) = |it| Self { to: address(it.ev, Self::NAME, store)?, build: it.build(wanted)? };
    QueryClosure(store, paths) = |it| Self {
        store: if it.ev.force(store)?.is_null() { None } else { Some(address(it.ev, Self::NAME, store)?) },
        paths: it.ev.force_list(paths)?.iter().map(|path| it.text(path)).collect::<Result<_>>()?,
    };
}

fn address(ev: &Evaluator, effect: &str, store: Value) -> Result<String> {
    let address = String::from_utf8(ev.coerce(store, Coercion::IN_PLACE)?.to_vec());
    let address = address.map_err(|_| Error::other("the address of a store must be UTF-8"))?;
    if address.is_empty() {
        return Err(Error::other(format!(
            "'{effect}' needs the address of a store, and was given \"\""
        )));
    }
    // A slip in it shows before anything is built.
    address.parse::<StoreUri>().failing_as(STORE).and(Ok(address))
}

/// Another store, which is yet to be opened.
struct Peer {
    uri: StoreUri,
    config: Arc<Config>,
    /// A store follows the links in its folder, so one that lies in a folder is used only confined.
    gate: Gate,
}

impl Peer {
    fn new(services: &Services, address: &str) -> Result<Self> {
        let resources = &services.resources;
        let mut uri: StoreUri = address.parse().failing_as(STORE)?;
        let is_folder =
            uri.scheme == "local" && (!uri.location.is_empty() || uri.param("root").is_some());
        if is_folder || matches!(uri.scheme.as_str(), "file" | "http" | "https") {
            // A folder or a cache holds paths under whatever names we have for them.
            let ours = resources.dir()?;
            uri.params.entry("store".into()).or_insert_with(|| ours.to_string());
        }
        let mut gate = Gate::default();
        if resources.guard.is_on() && matches!(uri.scheme.as_str(), "local" | "file") {
            resources.adopt_store()?;
            gate = resources.gate();
            // The kernel can grant only what exists. If this fails, the store says why.
            _ = make_directories(&resources.guard, uri.location.as_ref());
        }
        Ok(Self { uri, config: resources.config().clone(), gate })
    }

    fn with<T: Send>(
        &self,
        cancel: &Cancel,
        work: impl FnOnce(&dyn Store) -> nix_exec_base::Result<T> + Send,
    ) -> nix_exec_base::Result<T> {
        self.gate.confined(Reach::Writing, || work(&*open_until(&self.uri, &self.config, cancel)?))
    }
}

/// What it takes to use another store.
fn needs_of_store(address: &str) -> Vec<Need> {
    let Ok(uri) = address.parse::<StoreUri>() else { return Need::everything() };
    let folder = |path: &str| {
        let outermost = missing_directories(path.as_ref()).into_iter().next();
        let to_make = outermost.map(|directory| Need::write(&Text::of(directory)));
        [Need::read(&Text::of(path)), Need::WriteThrough(Text::of(path))].into_iter().chain(to_make)
    };
    let mut needs = match (uri.scheme.as_str(), uri.location.as_str()) {
        ("local" | "file", path) if !path.is_empty() && !path.contains('%') => {
            folder(path).collect()
        }
        // Nothing holds a store to one host after a redirect.
        ("http" | "https", _) => vec![Need::Plain(Grant::whole(Kind::Net))],
        ("ssh" | "ssh-ng", location) => {
            let server = location.rsplit('@').next().unwrap_or_default();
            let split =
                server.rsplit_once(':').filter(|it| it.0.ends_with(']') || !it.0.contains(':'));
            let (host, port) = split.map_or((server, 22), |it| (it.0, it.1.parse().unwrap_or(22)));
            vec![Need::Plain(Grant::server(host, port)), Need::Run(Program::named(Text::of("ssh")))]
        }
        _ => return Need::everything(),
    };
    for (name, value) in &uri.params {
        match name.as_str() {
            "secret-key" | "ssh-key" => needs.push(Need::read(&Text::of(value))),
            "base64-ssh-public-host-key"
            | "compress"
            | "compression"
            | "compression-level"
            | "priority"
            | "remote-program"
            | "remote-store"
            | "store" => {}
            _ => return Need::everything(),
        }
    }
    needs
}

impl Request for CopyClosure {
    const NAME: &'static str = "copyClosure";
    type Response = Built;

    fn needs(&self) -> Vec<Need> {
        self.build.needs().into_iter().chain(needs_of_store(&self.to)).collect()
    }

    fn handle(self, services: &Services) -> Result<Reply<Built>> {
        let realiser = services.resources.realiser()?;
        let peer = Peer::new(services, &self.to)?;
        let send = move |cancel: &Cancel| {
            let from = &*realiser.store;
            let built = self.build.realise(&realiser, cancel)?;
            let mut roots = StorePathSet::new();
            add_roots(from.dir(), &built, &mut roots)?;
            // Our store's files for this are opened now, since confined code could not do that.
            from.add_temp_roots(&roots)?;
            peer.with(cancel, |to| copy_closure(from, to, &roots, &peer.config.log, cancel))?;
            Ok(built)
        };
        Ok(Reply::later(move |cancel| send(cancel).failing_as(STORE)))
    }
}

impl Request for QueryClosure {
    const NAME: &'static str = "queryClosure";
    type Response = BTreeMap<String, Member>;

    fn needs(&self) -> Vec<Need> {
        self.store.as_deref().map(needs_of_store).unwrap_or_default()
    }

    fn handle(self, services: &Services) -> Result<Reply<Self::Response>> {
        let ours = services.store()?;
        let peer = self.store.map(|address| Peer::new(services, &address)).transpose()?;
        let query = move |store: &dyn Store| {
            let dir = store.dir();
            let roots = self.paths.iter().map(|path| dir.split(path).map(|(object, _)| object));
            let roots = store.valid_paths(&roots.collect::<Result<_, _>>()?)?;
            let member = |info: PathInfo| {
                let references = info.references.iter().map(|path| dir.print(path)).collect();
                (dir.print(&info.path), Member { size: info.nar_size as i64, references })
            };
            store.closure(&roots).map(|infos| infos.into_iter().map(member).collect())
        };
        Ok(Reply::later(move |cancel| {
            match peer {
                Some(peer) => peer.with(cancel, query),
                None => query(&*ours),
            }
            .failing_as(STORE)
        }))
    }
}

fn add_roots(dir: &StoreDir, built: &Built, roots: &mut StorePathSet) -> nix_exec_base::Result<()> {
    match built {
        Built::List(items) => items.iter().try_for_each(|item| add_roots(dir, item, roots)),
        Built::Path(path) => dir.split(path).map(|(object, _)| _ = roots.insert(object)),
    }
}
