//! The one boundary between evaluation and everything else.
//!
//! A builtin learns of files, variables, the lookup path, the clock, the system, the network and the
//! store only by a method of [`World`]. Each first shows an [`Access`] to every [`Layer`], and then
//! works on the [`Resources`], whose [`Machine`] tests replace by one in memory.

mod compiled;
mod confinement;
mod context;
#[expect(
    clippy::disallowed_methods,
    reason = "each entry is checked against what it was made from"
)]
mod disk_cache;
mod environment;
mod errors;
mod fetch;
mod files;
mod flakes;
mod jobs;
mod layer;
mod locate;
mod lookup_path;
#[expect(clippy::disallowed_methods, reason = "the recorder wraps this, and hears all its answers")]
mod machine;
#[cfg(test)]
pub(crate) mod memory;
mod messages;
#[expect(clippy::disallowed_methods, reason = "nothing is remembered under a restriction")]
mod permissions;
mod plain;
#[expect(clippy::disallowed_methods, reason = "this is the recorder")]
mod remembering;
mod resources;
pub(crate) mod shipped;
mod store;
mod text;

use std::cell::OnceCell;
use std::ffi::OsString;
use std::rc::Rc;
use std::sync::Arc;
use std::time::SystemTime;

use nix_exec_base::{Config, Settings};
use nix_exec_evaluator::{Evaluator, Path, Result};
use nix_exec_io_monad::Runtime;

pub(crate) use confinement::Confinement;
pub(crate) use context::{ContextElement, Rewrites};
pub use errors::IntoEval;
pub(crate) use errors::{BUILD, FETCH, Failed, IO, PROCESS, STORE, SystemResult, is_refusal};
pub(crate) use fetch::until_cancelled;
pub(crate) use files::must_exist;
pub(crate) use jobs::background;
use layer::Given;
#[cfg(test)]
pub(crate) use layer::Prefetcher;
pub(crate) use layer::{Access, Asker, Layer, Logged, NoBuilds};
pub(crate) use locate::{is_absence, may_mention_store, os_path};
pub use lookup_path::Place;
pub(crate) use lookup_path::{LookupEntry, is_url, places_of};
pub(crate) use machine::{Listing, Machine, ThisMachine};
pub(crate) use messages::{complain, plain_unless_terminal, wants_color};
pub(crate) use nix_exec_base::links::LastLink as Link;
pub use permissions::Permissions;
pub(crate) use permissions::{Asking, Fence, Grant, Guard, Kind, Pinned, Realiser, Restriction};
pub(crate) use plain::Plain;
pub(crate) use remembering::SourceHashes;
pub(crate) use resources::Resources;
pub(crate) use store::{Filter, Tree};
pub(crate) use text::Text;

/// All that one evaluator can learn.
pub(crate) struct World {
    resources: Rc<Resources>,
    layers: Vec<Box<dyn Layer>>,
    /// The entries of `-I`.
    lookup_path: Vec<OsString>,
    started: SystemTime,
    /// That of the script, once it has been read.
    pub script_folder: OnceCell<Text>,
    /// The user may be asked about an access, and is to be told where it is.
    tracks_place: bool,
    compiler: compiled::Compiler,
    /// Those that it shares with other evaluators, if it does.
    source_hashes: Option<SourceHashes>,
    pub contexts: context::Contexts,
    /// Evaluation waits in it, so that timeouts and signals reach a build or a download.
    pub runtime: Runtime,
}

impl World {
    pub fn new(
        resources: Rc<Resources>,
        layers: Vec<Box<dyn Layer>>,
        lookup_path: Vec<OsString>,
        runtime: Runtime,
        source_hashes: Option<SourceHashes>,
    ) -> Self {
        let prefetcher = Some(compiled::prefetcher(resources.fetched.folders.clone()));
        let prefetcher = layers.iter().fold(prefetcher, |inner, layer| layer.confine(inner?));
        let (started, compiler) = (SystemTime::now(), compiled::Compiler::new(prefetcher));
        Self {
            tracks_place: resources.guard.0.as_ref().is_some_and(|it| it.asks()),
            script_folder: OnceCell::new(),
            resources,
            layers,
            lookup_path,
            started,
            compiler,
            source_hashes,
            contexts: Default::default(),
            runtime,
        }
    }

    /// The world that was [provided](Evaluator::provide) to an evaluator.
    #[inline]
    pub fn of(ev: &Evaluator) -> &Self {
        let world =
            ev.provided::<Rc<Self>>().expect("an evaluator with these builtins has a world");
        if world.tracks_place {
            world.note_place(ev);
        }
        world
    }

    /// The evaluator knows only where the latest builtin was called.
    #[cold]
    fn note_place(&self, ev: &Evaluator) {
        let place = ev.locate(ev.call_site()).map(|place| format!("near {place}"));
        self.resources.asking.replace(Asking { effect: None, place });
    }

    /// Says that what is asked from now on is asked by a script in this folder, or else in the
    /// working folder, and no longer by the user. Only the first call counts.
    pub fn begin_script(&self, folder: Option<&std::path::Path>) {
        if self.script_folder.get().is_none() {
            let here = || self.resources.machine.working_folder().unwrap_or("/dev/null".into());
            let folder =
                self.script_folder.get_or_init(|| Text::of(folder.map_or_else(here, Into::into)));
            self.resources.guard.0.as_ref().inspect(|it| it.begin(folder.as_path()));
        }
    }

    pub fn config(&self) -> &Arc<Config> {
        self.resources.config()
    }

    pub fn settings(&self) -> &Settings {
        &self.config().settings
    }

    /// Finishes writing to the cache and the store.
    pub fn finish(&self) -> Result<()> {
        self.compiler.finish();
        self.flush()
    }

    /// Finishes writing to the store, for now.
    pub fn flush(&self) -> Result<()> {
        self.resources.store.flush().into_eval()
    }

    /// Tells the layers of a text that an effect has yielded, if that may be an absolute path.
    #[inline]
    pub fn note_yielded(&self, text: &[u8]) -> Result<()> {
        const MAX_PATH: usize = 4096;
        let line = text.strip_suffix(b"\n").unwrap_or(text);
        let is_path = line.starts_with(b"/") && line.len() < MAX_PATH && !line.contains(&b'\n');
        match is_path && !self.layers.is_empty() {
            true => self.note(Given::Yielded(&Path::normalize(line))),
            false => Ok(()),
        }
    }

    fn note(&self, given: Given) -> Result<()> {
        self.layers.iter().try_for_each(|layer| layer.note(self, given))
    }

    fn hides(&self, access: Access) -> Result<bool> {
        self.layers.iter().try_fold(false, |found, layer| Ok(found || layer.hides(self, access)?))
    }

    /// The only way to the resources for whatever is an [`Access`].
    fn admit(&self, access: Access) -> Result<&Resources> {
        self.layers.iter().try_for_each(|layer| layer.admit(self, access))?;
        self.resources.recorder.admit(self, access);
        Ok(&self.resources)
    }
}
