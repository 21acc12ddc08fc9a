//! One build, from its locks to its registered outputs.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::attrs::Attrs;
use super::monitor::Monitor;
use super::resolve::Replacements;
use super::{builtin, environment, failure, isolation, outputs};
use crate::api::{OutputPaths, Store};
use crate::format::derivation::{Addressing, Output};
use crate::format::{Derivation, OutputName, StorePath, StorePathSet, placeholder};
use crate::fs::{create_folder, if_found, remove_tree, set_mode};
use crate::local::hooks::{RemoteJob, RemoteSlot};
use crate::local::{LocalStore, PathLocks, Scratch};
use nix_exec_base::{Cancel, Context, Error, Level, Result, lock};

/// A derivation whose inputs are all valid, and all among its sources.
pub(super) struct Job {
    pub path: StorePath,
    pub derivation: Derivation,
    /// If it is built only to be checked: what it made before.
    pub first_outputs: Option<OutputPaths>,
}

/// All that the parts of a build on this machine share.
pub(super) struct Build<'a> {
    /// A handle that knows the locks of the outputs are held.
    pub store: LocalStore,
    pub job: &'a Job,
    pub attrs: Attrs<'a>,
    /// The full name of the `.drv`.
    pub name: String,
    /// The closure of the inputs.
    pub inputs: StorePathSet,
    /// Where the builder is told to put each output: its own path if that is known and free.
    pub scratch_outputs: OutputPaths,
    /// Turns the derivation's names for its outputs into the scratch outputs.
    pub replacements: Replacements,
    pub scratch: Arc<Scratch>,
    pub has_network: bool,
}

impl Job {
    pub fn is_builtin(&self) -> bool {
        self.derivation.builder.starts_with(b"builtin:")
    }

    pub fn known_paths(&self) -> impl Iterator<Item = &StorePath> {
        self.derivation.outputs.values().filter_map(Output::path)
    }

    /// `None` if somebody else is at it. A floating output is locked by the name of its derivation.
    pub fn try_lock(&self, store: &LocalStore) -> Result<Option<PathLocks>> {
        store.add_temp_roots(&self.known_paths().chain([&self.path]).cloned().collect())?;
        let place = |(name, output): (&OutputName, &Output)| match output.path() {
            Some(path) => store.layout().path(path),
            None => store.layout().real.join(format!("{}.{name}", self.path)),
        };
        Ok(PathLocks::try_acquire(&self.derivation.outputs.iter().map(place).collect::<Vec<_>>())?
            .ok())
    }

    /// The outputs, if all of them are valid and need no check.
    pub fn finished_outputs(&self, store: &LocalStore) -> Result<Option<OutputPaths>> {
        if self.first_outputs.is_some() {
            return Ok(None);
        }
        let outputs = store.known_outputs(&self.derivation)?;
        let paths = outputs.values().cloned().collect();
        store.add_temp_roots(&paths)?;
        Ok((outputs.len() == self.derivation.outputs.len() && store.valid_paths(&paths)? == paths)
            .then_some(outputs))
    }

    fn input_closure(&self, store: &LocalStore) -> Result<StorePathSet> {
        Ok(store
            .closure(&self.derivation.inputs.sources)?
            .into_iter()
            .map(|info| info.path)
            .collect())
    }

    pub fn build_remotely(
        &self,
        store: &LocalStore,
        slot: Box<dyn RemoteSlot>,
        cancel: &Cancel,
    ) -> Result<Option<OutputPaths>> {
        let monitor = Mutex::new(Monitor::new(store, &self.path, Some(&slot.machine()))?);
        let outputs = slot.build(&RemoteJob {
            store: &store.with_locks_held(self.known_paths().cloned().collect()),
            drv_path: &self.path,
            derivation: &self.derivation,
            inputs: &self.input_closure(store)?,
            output: &|line| lock(&monitor).record(&[line, b"\n"].concat()),
            cancel,
        })?;
        outputs.iter().try_for_each(|outputs| store.remember_outputs(&self.derivation, outputs))?;
        Ok(outputs)
    }

    pub fn build_here(
        &self,
        store: &LocalStore,
        locks: &PathLocks,
        cancel: &Cancel,
    ) -> Result<OutputPaths> {
        let attrs = Attrs::new(&self.derivation)?;
        let name = store.dir().print(&self.path);
        let doing = || format!("building '{name}'");
        let on_host =
            !self.is_builtin() && !isolation::wants_sandbox(store, &attrs).context(doing)?;
        let (scratch_outputs, replacements) = self.scratch_outputs(store, on_host)?;
        let is_fixed = matches!(self.derivation.addressing()?, Addressing::Fixed(_));
        let build = Build {
            store: store.with_locks_held(self.known_paths().cloned().collect()),
            job: self,
            name: name.clone(),
            inputs: self.input_closure(store).context(doing)?,
            scratch_outputs,
            replacements,
            scratch: store.new_scratch().context(doing)?,
            has_network: is_fixed
                || self.derivation.is_impure()
                || attrs.flag("__network", false)?,
            attrs,
        };
        create_folder(&build.made(), 0o1775)?;
        let mut monitor = Monitor::new(store, &self.path, None).context(doing)?;
        let mut folder = BuildFolder::new(&build, on_host).context(doing)?;
        let groups = (!on_host && !self.is_builtin()).then(|| isolation::drop_groups(store));
        let groups = groups.transpose().context(doing)?;
        let ran = if self.is_builtin() {
            builtin::run(&build, &mut monitor, cancel)
        } else if on_host {
            build.run_on_host(&folder.path, locks, &mut monitor, cancel)
        } else {
            build.run_in_sandbox(&folder.path, &mut monitor, cancel)
        };
        drop(groups);
        // Nix keeps the status 100 for a builder that itself failed, and would fail again.
        let plain = |error: Error| match error.exit_status() {
            100 => error.with_exit_status(1),
            _ => error,
        };
        let registered = ran
            .map_err(|error| if is_fixed { plain(error) } else { error })
            .and_then(|()| outputs::register(&build, &monitor).map_err(plain));
        folder.keep &= registered.is_err() && !cancel.is_cancelled();
        if folder.keep {
            let note = format!("note: keeping build directory '{}'", folder.path.display());
            store.config().log.message(Level::Error, note);
        }
        let outputs = registered?;
        store.remember_outputs(&self.derivation, &outputs)?;
        Ok(outputs)
    }

    /// A builder on the host must not touch a valid output, so it gets a stand-in for that too.
    fn scratch_outputs(
        &self,
        store: &LocalStore,
        on_host: bool,
    ) -> Result<(OutputPaths, Replacements)> {
        let mut scratch_outputs = OutputPaths::new();
        let mut replacements = Replacements::default();
        let stand_in = |what: &str, name: &str| {
            store.dir().path(["rewrite:", self.path.as_str(), ":", what], &[0; 32], name)
        };
        for (name, output) in &self.derivation.outputs {
            let draft = match output.path() {
                None => stand_in(&format!("name:{name}"), &name.path_name(&self.derivation.name))?,
                Some(path) if on_host && store.is_registered(path)? => {
                    let draft = stand_in(path.as_str(), path.name())?;
                    replacements.0.push((path.hash_part().into(), draft.hash_part().into()));
                    draft
                }
                Some(path) => path.clone(),
            };
            replacements.0.push((placeholder(name), store.dir().print(&draft)));
            scratch_outputs.insert(name.clone(), draft);
        }
        Ok((scratch_outputs, replacements))
    }
}

impl Build<'_> {
    /// The folder that holds the scratch outputs once the builder has ended.
    pub fn made(&self) -> PathBuf {
        self.scratch.path().join("store")
    }

    fn run_in_sandbox(&self, folder: &Path, monitor: &mut Monitor, cancel: &Cancel) -> Result<()> {
        let inside = Path::new(self.store.config().settings.sandbox_build_dir()?);
        let start = || {
            let program = environment::prepare(self, folder, inside)?;
            isolation::chroot(self, folder, inside)?.start(&program, inside, self.scratch.path())
        };
        let (child, output) = start().map_err(|error| self.did_not_start(error))?;
        monitor.watch(child, output, cancel)?;
        set_mode(&self.made(), 0o700).at("reading", &self.made())
    }

    fn run_on_host(
        &self,
        folder: &Path,
        locks: &PathLocks,
        monitor: &mut Monitor,
        cancel: &Cancel,
    ) -> Result<()> {
        self.store.add_temp_roots(&self.scratch_outputs.values().cloned().collect())?;
        let places = || {
            self.scratch_outputs
                .values()
                .map(|draft| (self.store.layout().path(draft), self.made().join(draft.as_str())))
        };
        places().try_for_each(|(place, _)| remove_tree(&place))?;
        let start = || {
            isolation::system_dependencies(self)?;
            environment::prepare(self, folder, folder)?.start_on_host(folder, &locks.descriptors())
        };
        let (child, output) = start().map_err(|error| self.did_not_start(error))?;
        let ran = monitor.watch(child, output, cancel);
        for (place, made) in places() {
            if let Some(metadata) = if_found(fs::symlink_metadata(&place)).at("reading", &place)? {
                if metadata.is_dir() {
                    set_mode(&place, metadata.mode() | 0o700).at("moving", &place)?;
                }
                fs::rename(&place, made).at("moving", &place)?;
            }
        }
        ran
    }

    fn did_not_start(&self, error: Error) -> Error {
        failure(error.context(format!("builder for '{}' could not start", self.name)))
    }
}

/// The empty folder that a builder starts in.
struct BuildFolder {
    path: PathBuf,
    /// The private folder around it, if that is not the scratch folder.
    top: Option<PathBuf>,
    keep: bool,
}

impl BuildFolder {
    /// In the scratch folder the collector finds it after a crash, so it goes there unless its
    /// place matters: the user chose one, may want to look, or the builder sees it.
    fn new(build: &Build<'_>, on_host: bool) -> Result<Self> {
        let settings = &build.store.config().settings;
        let keep = settings.keep_failed()?;
        let chosen = settings.build_dir();
        let top = if keep || on_host || chosen.is_some() {
            let parent = chosen.unwrap_or_else(std::env::temp_dir);
            let prefix = format!("nix-build-{}-", build.job.path.name());
            let private = fs::Permissions::from_mode(0o700);
            let top =
                tempfile::Builder::new().prefix(&prefix).permissions(private).tempdir_in(&parent);
            Some(top.at("creating a build folder in", &parent)?.keep())
        } else {
            None
        };
        let mut folder = Self {
            path: top.as_deref().unwrap_or(build.scratch.path()).join("build"),
            top,
            keep: false,
        };
        create_folder(&folder.path, 0o700)?;
        folder.keep = keep;
        Ok(folder)
    }
}

impl Drop for BuildFolder {
    fn drop(&mut self) {
        if let Some(top) = self.top.as_ref().filter(|_| !self.keep) {
            let _ = remove_tree(top);
        }
    }
}
