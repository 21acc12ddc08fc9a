//! Flakes, as far as they need no evaluator: finding one, its lock file, and locking its inputs.
//!
//! [`load`] takes a [`FlakeRef`] and gives a [`Flake`]: a complete [`LockFile`], and the trees that
//! were fetched to complete it. It learns everything from its [`Sources`].

mod argument;
mod lock_file;
mod locking;
mod working_copy;

use std::collections::BTreeMap;

use bstr::ByteSlice;
use nix_exec_base::Config;
use nix_exec_store::nar::FileType;
use nix_exec_store::{StoreDir, StorePath};

use crate::{Error, Fetched, FlakeRef, Input, Result};
pub use argument::parse_argument;
pub use lock_file::{Edge, Entry, InputPath, LockFile, Node};
use locking::Locker;
pub use working_copy::write_lock_file;

/// All that [`load`] asks of the outside.
pub trait Sources {
    /// A refusal or an error of evaluation, besides this crate's errors.
    type Error: From<Error>;

    /// The settings and the log.
    fn config(&self) -> &Config;

    /// The folder that store paths are named in.
    fn store_dir(&self) -> Result<&StoreDir, Self::Error>;

    /// What is at a path outside the store, if anything, and that path without symbolic links.
    fn locate(&self, path: &[u8]) -> Result<Option<(FileType, Vec<u8>)>, Self::Error>;

    /// What the registries say that a reference stands for.
    fn resolve(&self, reference: &FlakeRef) -> Result<FlakeRef, Self::Error>;

    /// As [`Fetcher::fetch_for`](crate::Fetcher::fetch_for).
    fn fetch(&self, input: &Input, purpose: Purpose) -> Result<(Input, Fetched), Self::Error>;

    /// What the `flake.nix` in a folder of the store declares.
    fn manifest(&self, folder: &[u8], flake: &FlakeRef) -> Result<Manifest, Self::Error>;

    /// The `flake.lock` in a folder of the store, if there is one.
    fn fetched_lock(&self, folder: &[u8]) -> Result<Option<Vec<u8>>, Self::Error>;

    /// The `flake.lock` in the folder that the user works in, if there is one.
    fn local_lock(&self, folder: &[u8]) -> Result<Option<Vec<u8>>, Self::Error>;

    /// As [`write_lock_file`], whose result is the inner one.
    fn write_lock(
        &self,
        folder: &[u8],
        text: &str,
        in_git: bool,
    ) -> Result<Result<()>, Self::Error>;

    /// Adds what was being done to an error.
    fn during(error: Self::Error, doing: String) -> Self::Error;
}

/// Why an input is fetched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// To be used once.
    Use,
    /// To make an entry of a lock file.
    Lock,
    /// It is an entry of a lock file, whose attributes are taken on trust.
    Locked,
}

/// What a `flake.nix` says besides its outputs.
#[derive(Clone, Debug, Default)]
pub struct Manifest {
    /// `inputs`, and the other arguments of `outputs`.
    pub inputs: Inputs,
    /// `inputs.self.submodules`.
    pub submodules: bool,
    /// `nixConfig`, as in `nix.conf`.
    pub settings: Vec<(String, String)>,
}

/// Inputs by their names.
pub type Inputs = BTreeMap<String, Declared>;

/// An input as `flake.nix` has it.
#[derive(Clone, Debug)]
pub struct Declared {
    /// What it is.
    pub target: Target,
    /// Whether it has a `flake.nix` to be evaluated.
    pub is_flake: bool,
    /// What is to replace inputs of its own.
    pub overrides: Inputs,
}

/// What an input is.
#[derive(Clone, Debug)]
pub enum Target {
    /// A tree.
    Reference(Box<FlakeRef>),
    /// Another input, counted from the flake that says so.
    Follows(InputPath),
}

/// What becomes of the lock file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Locking {
    /// What it lacks is locked for this evaluation only.
    #[default]
    InMemory,
    /// What it lacks is added to it, if the flake is a folder that can be written.
    Write,
    /// These inputs, or all if none is named, are locked anew, and it must be written.
    Update(Vec<InputPath>),
}

/// A place in a tree in the store.
#[derive(Clone, Debug)]
pub struct Folder {
    /// The tree.
    pub tree: StorePath,
    /// The path within it, with no slash at either end.
    pub dir: Vec<u8>,
}

impl Folder {
    /// `None` if that leads out of the tree.
    fn join(&self, relative: &[u8]) -> Option<Self> {
        let mut parts = Vec::from_iter(crate::tree::components(&self.dir));
        for part in crate::tree::components(relative) {
            match part {
                b".." => drop(parts.pop()?),
                _ => parts.push(part),
            }
        }
        Some(Self { tree: self.tree.clone(), dir: parts.join(&b'/') })
    }

    fn path(&self, store: &StoreDir) -> Vec<u8> {
        below(store.print(&self.tree).as_bytes(), &self.dir)
    }
}

fn below(folder: &[u8], dir: &[u8]) -> Vec<u8> {
    if dir.is_empty() { folder.to_vec() } else { [folder, b"/", dir].concat() }
}

/// A flake or another input whose files are at hand.
#[derive(Clone, Debug)]
pub struct Opened {
    /// What to put in a lock file for it.
    pub locked: FlakeRef,
    /// Where it is.
    pub folder: Folder,
    /// `None` for a relative path, which lies in the tree of another.
    pub fetched: Option<Fetched>,
}

/// A flake with all its inputs locked.
pub struct Flake {
    /// Its inputs, and theirs.
    pub lock: LockFile,
    /// The root, and the other nodes of `lock` that have been fetched already.
    pub opened: BTreeMap<usize, Opened>,
    /// Its `nixConfig`.
    pub settings: Vec<(String, String)>,
}

/// The `nixConfig` of a flake, none of whose inputs is looked at.
pub fn settings_of<S: Sources>(
    sources: &S,
    reference: &FlakeRef,
) -> Result<Vec<(String, String)>, S::Error> {
    Ok(Locker::new(sources, &[]).open_flake(reference, Purpose::Use)?.1.settings)
}

/// Fetches a flake, and those of its inputs that its lock file does not settle.
pub fn load<S: Sources>(
    sources: &S,
    reference: &FlakeRef,
    locking: &Locking,
) -> Result<Flake, S::Error> {
    let (updates, starts_afresh) = match locking {
        Locking::Update(inputs) => (&inputs[..], inputs.is_empty()),
        _ => (&[][..], false),
    };
    let local = match locking {
        Locking::InMemory => None,
        _ => working_copy::folder_of(reference, sources.store_dir()?),
    };
    if let (Locking::Update(_), None) = (locking, &local) {
        let message = format!("cannot update '{reference}', which is no folder to work in");
        return Err(Error::new(message).into());
    }
    let mut locker = Locker::new(sources, updates);
    let (root, manifest) = locker.open_flake(reference, Purpose::Use)?;

    // A lock file that git does not track is not in the tree, but its entries must not move.
    let text = match (sources.fetched_lock(&root.folder.path(sources.store_dir()?))?, &local) {
        (None, Some(folder)) => sources.local_lock(folder)?,
        (text, _) => text,
    };
    let old = LockFile::of_flake(text.as_deref(), reference, &sources.config().settings)?;
    let (lock, opened) = locker
        .lock(root, &manifest.inputs, (!starts_afresh).then_some(&old))
        .map_err(|error| S::during(error, format!("while locking flake '{reference}'")))?;
    let mut flake = Flake { lock, opened, settings: manifest.settings };
    if flake.lock.to_json() != old.to_json() {
        flake.save(sources, reference, &old, local.as_deref(), locking)?;
    } else if let Locking::Update(_) = locking {
        sources.config().log.info(format_args!("the lock file of '{reference}' is up to date"));
    }
    Ok(flake)
}

impl Flake {
    /// Writes a lock that differs from the `old` one to the `local` folder, or says why not.
    fn save<S: Sources>(
        &mut self,
        sources: &S,
        reference: &FlakeRef,
        old: &LockFile,
        local: Option<&[u8]>,
        locking: &Locking,
    ) -> Result<(), S::Error> {
        let Config { settings, log } = sources.config();
        let changes = self.lock.changes_from(old);
        let Some(folder) = local else {
            log.warn(format_args!("not writing the lock file of flake '{reference}':{changes}"));
            self.disown_commit();
            return Ok(());
        };
        let unlocked = self.lock.first_unlocked(settings)?;
        let written = match unlocked {
            Some(input) => Err(Error::new(format!(
                "it has an unlocked input ('{input}'); commit that, or pass '--allow-dirty-locks'"
            ))),
            None => {
                let in_git = reference.input.submodules().is_some();
                sources.write_lock(folder, &self.lock.to_text(), in_git)?
            }
        };
        let doing = format!("not writing the lock file of flake '{reference}'");
        match written.map_err(|error| error.context(doing)) {
            Err(error) if matches!(locking, Locking::Update(_)) => return Err(error.into()),
            Err(error) if unlocked.is_some() => log.warn(error),
            Err(error) => {
                log.warn(error);
                self.disown_commit();
            }
            Ok(()) => {
                log.info(format_args!("wrote '{}/flake.lock':{changes}", folder.as_bstr()));
                // So that this run evaluates what the next one will.
                self.opened.retain(|_, opened| opened.fetched.is_some());
                let (root, _) = Locker::new(sources, &[]).open_flake(reference, Purpose::Use)?;
                self.opened.insert(LockFile::ROOT, root);
            }
        }
        Ok(())
    }

    /// With a lock that its commit does not have, a flake is not that commit.
    fn disown_commit(&mut self) {
        if let Some(Opened { fetched: Some(root), .. }) = self.opened.get_mut(&LockFile::ROOT) {
            (root.rev, root.rev_count) = (None, None);
        }
    }
}
