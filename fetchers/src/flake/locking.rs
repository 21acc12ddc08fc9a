//! From what flakes declare and an old lock file to a new one.
//!
//! Inputs are visited depth first. One keeps its old entry, and all below it, as long as it asks for
//! what that entry was made from; then nothing is fetched. Any other is fetched, and its own inputs
//! start from the lock file that it comes with. Of several overrides for one input, the one nearest
//! to the root wins.

use std::collections::{BTreeMap, BTreeSet};

use bstr::ByteSlice;
use nix_exec_base::bail;

use super::lock_file::MAX_DEPTH;
use super::{Declared, Edge, Entry, Folder, InputPath, Inputs, LockFile, Manifest, Node, Opened};
use super::{Purpose, Sources, Target};
use crate::input::Source;
use crate::{Error, Fetched, FlakeRef, Input, Result};

/// Shared nodes of an old lock file are copied for each use, which a small file can make endless.
const MAX_NODES: usize = 100_000;

pub(super) struct Locker<'a, S> {
    sources: &'a S,
    /// The inputs whose old entries are to be dropped.
    updates: &'a [InputPath],
    visited: BTreeSet<InputPath>,
    lock: LockFile,
    opened: BTreeMap<usize, Opened>,
    overrides: BTreeMap<InputPath, Wish>,
    /// The flakes that are being locked anew, from the root down.
    ancestors: Vec<FlakeRef>,
    /// So that two inputs that name one branch get one commit.
    fetched: Vec<(Input, (Input, Fetched))>,
}

/// What an input is to be, and which flake says so.
#[derive(Clone)]
struct Wish {
    /// What it follows counts from the root.
    target: Target,
    by: InputPath,
    /// What a relative path counts from.
    folder: Folder,
}

/// A node whose inputs are being locked.
#[derive(Clone, Copy)]
struct Visit<'a> {
    node: usize,
    path: &'a InputPath,
    folder: &'a Folder,
    /// The same node in an old lock file.
    old: Option<(&'a LockFile, usize)>,
    /// Where the root of that file is in the new one.
    old_root: &'a InputPath,
    /// Its inputs are known from that file, and its `flake.nix` has not been read.
    is_from_lock: bool,
}

impl<'a, S: Sources> Locker<'a, S> {
    pub fn new(sources: &'a S, updates: &'a [InputPath]) -> Self {
        let (visited, lock, opened, overrides, ancestors, fetched) = Default::default();
        Self { sources, updates, visited, lock, opened, overrides, ancestors, fetched }
    }

    /// The new lock file, and those of its nodes that had to be fetched.
    pub fn lock(
        mut self,
        root: Opened,
        inputs: &Inputs,
        old: Option<&LockFile>,
    ) -> Result<(LockFile, BTreeMap<usize, Opened>), S::Error> {
        let (node, path, folder) = (LockFile::ROOT, &InputPath::default(), &root.folder);
        let old = old.map(|old| (old, node));
        self.visit(inputs, Visit { node, path, folder, old, old_root: path, is_from_lock: false })?;
        self.opened.insert(node, root);
        for path in self.updates.iter().filter(|path| !self.visited.contains(path)) {
            self.warn(format!("'{path}' does not match any input of this flake"));
        }
        self.lock.check()?;
        Ok((self.lock, self.opened))
    }

    fn warn(&self, text: String) {
        self.sources.config().log.warn_once(text);
    }

    fn visit(&mut self, inputs: &Inputs, at: Visit) -> Result<(), S::Error> {
        let base = if at.is_from_lock { at.old_root } else { at.path };
        let wish = |declared: &Declared| Wish {
            target: match &declared.target {
                Target::Follows(path) => Target::Follows(base.join(&path.0)),
                reference => reference.clone(),
            },
            by: at.path.clone(),
            folder: at.folder.clone(),
        };
        for (name, input) in inputs {
            for (inner, declared) in &input.overrides {
                let path = at.path.join(&[name.clone(), inner.clone()]);
                self.overrides.entry(path).or_insert_with(|| wish(declared));
            }
        }
        let below =
            self.overrides.range(at.path..).map_while(|it| it.0.0.strip_prefix(&*at.path.0));
        for rest in below {
            if let [name] = rest
                && !inputs.contains_key(name)
            {
                let path = at.path;
                self.warn(format!(
                    "input '{path}' has an override for a non-existent input '{name}'"
                ));
            }
        }

        for (name, declared) in inputs {
            let path = at.path.join(std::slice::from_ref(name));
            let wish = self.overrides.get(&path).cloned().unwrap_or_else(|| wish(declared));
            let edge = match &wish.target {
                Target::Follows(target) => Edge::Follows(target.clone()),
                Target::Reference(reference) => {
                    let node = self.input(&path, reference, declared.is_flake, &wish, at);
                    let doing = || format!("while locking the flake input '{path}'");
                    Edge::Node(node.map_err(|error| S::during(error, doing()))?)
                }
            };
            self.lock.nodes[at.node].inputs.insert(name.clone(), edge);
        }
        Ok(())
    }

    /// Makes the node for the input at `path`, and those below it.
    fn input(
        &mut self,
        path: &InputPath,
        reference: &FlakeRef,
        is_flake: bool,
        wish: &Wish,
        above: Visit,
    ) -> Result<usize, S::Error> {
        if path.0.len() > MAX_DEPTH || self.lock.nodes.len() > MAX_NODES {
            bail!(
                "there are more than {MAX_NODES} inputs, or they nest more than {MAX_DEPTH} deep"
            );
        }
        self.visited.insert(path.clone());
        let parent = reference.input.relative_path().map(|_| wish.by.clone());
        let old =
            above.old.filter(|_| !self.updates.contains(path)).and_then(|(lock, node)| match lock
                .nodes[node]
                .inputs
                .get(path.0.last()?)?
            {
                Edge::Node(child) => Some((lock, *child)),
                Edge::Follows(_) => None,
            });
        let node = self.lock.nodes.len();
        self.lock.nodes.push(Node::default());
        let at = Visit { node, path, old, is_from_lock: false, ..above };

        if let Some((lock, index)) = old
            && let Some(entry) = &lock.nodes[index].entry
            && (&entry.original, &entry.parent) == (reference, &parent)
        {
            self.lock.nodes[node].entry = Some(entry.clone());
            match self.kept_inputs(lock, index, path, above.is_from_lock) {
                Some(inputs) => self.visit(&inputs, Visit { is_from_lock: true, ..at })?,
                None => {
                    let (opened, manifest) =
                        self.open_input(&entry.locked, wish, Purpose::Locked)?;
                    self.visit(&manifest.inputs, Visit { folder: &opened.folder, ..at })?;
                    self.opened.insert(node, opened);
                }
            }
            return Ok(node);
        }

        let entry = |locked: &FlakeRef| {
            let (locked, original) = (locked.clone(), reference.clone());
            Some(Entry { locked, original, is_flake, parent: parent.clone() })
        };
        if !is_flake {
            // Nix would take the whole tree around a relative path, until the lock is written.
            if relative_folder(reference, wish)?.is_some() {
                self.lock.nodes[node].entry = entry(reference);
                return Ok(node);
            }
            let opened = self.open(&self.sources.resolve(reference)?, Purpose::Lock)?;
            self.lock.nodes[node].entry = entry(&opened.locked);
            self.opened.insert(node, opened);
            return Ok(node);
        }
        let (opened, manifest) = self.open_input(reference, wish, Purpose::Lock)?;
        if self.ancestors.contains(reference) {
            bail!("found circular import of flake '{reference}'");
        }
        self.lock.nodes[node].entry = entry(&opened.locked);
        let own_lock;
        let mut at = Visit { folder: &opened.folder, ..at };
        if old.is_none() {
            let text = self.sources.fetched_lock(&opened.folder.path(self.sources.store_dir()?))?;
            let settings = &self.sources.config().settings;
            own_lock = LockFile::of_flake(text.as_deref(), reference, settings)?;
            (at.old, at.old_root) = (Some((&own_lock, LockFile::ROOT)), path);
        }
        self.ancestors.push(reference.clone());
        self.visit(&manifest.inputs, at)?;
        self.ancestors.pop();
        self.opened.insert(node, opened);
        Ok(node)
    }

    /// The inputs of a kept node as the old lock file has them, unless only its `flake.nix` can
    /// tell: because one below is to be updated, or because the override that made one follow
    /// another may be gone. None can be gone if the flake above `is_from_lock` too.
    fn kept_inputs(
        &self,
        lock: &LockFile,
        node: usize,
        path: &InputPath,
        is_from_lock: bool,
    ) -> Option<Inputs> {
        if self.updates.iter().any(|update| update.0.starts_with(&path.0)) {
            return None;
        }
        let declared = |(name, edge): (&String, &Edge)| {
            let (target, is_flake) = match edge {
                Edge::Node(child) => {
                    let entry = lock.nodes[*child].entry.as_ref()?;
                    (Target::Reference(entry.original.clone().into()), entry.is_flake)
                }
                Edge::Follows(target) => {
                    let own = path.join(std::slice::from_ref(name));
                    let holds = is_from_lock || self.overrides.contains_key(&own);
                    (holds.then(|| Target::Follows(target.clone()))?, true)
                }
            };
            Some((name.clone(), Declared { target, is_flake, overrides: Inputs::new() }))
        };
        lock.nodes[node].inputs.iter().map(declared).collect()
    }

    fn open_input(
        &mut self,
        reference: &FlakeRef,
        wish: &Wish,
        purpose: Purpose,
    ) -> Result<(Opened, Manifest), S::Error> {
        let Some(folder) = relative_folder(reference, wish)? else {
            return self.open_flake(reference, purpose);
        };
        let opened = Opened { locked: reference.clone(), folder, fetched: None };
        self.with_manifest(opened, reference)
    }

    /// Fetches a flake, a second time if it says that it needs its submodules.
    pub fn open_flake(
        &mut self,
        reference: &FlakeRef,
        purpose: Purpose,
    ) -> Result<(Opened, Manifest), S::Error> {
        let mut resolved = self.sources.resolve(reference)?;
        let opened = self.open(&resolved, purpose)?;
        let (opened, manifest) = self.with_manifest(opened, &resolved)?;
        match &mut resolved.input.source {
            _ if !manifest.submodules || purpose == Purpose::Locked => {}
            Source::Git(git) if git.submodules != Some(true) => {
                git.submodules = Some(true);
                let opened = self.open(&resolved, purpose)?;
                return self.with_manifest(opened, &resolved);
            }
            Source::Forge(_) => self.warn(format!(
                "'{resolved}' asks for its submodules, which an archive lacks; use a 'git+https' URL"
            )),
            _ => {}
        }
        Ok((opened, manifest))
    }

    fn with_manifest(
        &self,
        opened: Opened,
        reference: &FlakeRef,
    ) -> Result<(Opened, Manifest), S::Error> {
        let folder = opened.folder.path(self.sources.store_dir()?);
        Ok((opened, self.sources.manifest(&folder, reference)?))
    }

    fn open(&mut self, reference: &FlakeRef, purpose: Purpose) -> Result<Opened, S::Error> {
        let FlakeRef { input, dir } = reference;
        let known = self.fetched.iter().find(|(other, _)| other == input);
        let (locked, fetched) = match known.filter(|_| purpose == Purpose::Lock) {
            Some((_, known)) => known.clone(),
            None => self.sources.fetch(input, purpose)?,
        };
        if known.is_none() && purpose == Purpose::Lock {
            self.fetched.push((input.clone(), (locked.clone(), fetched.clone())));
        }
        let top = Folder { tree: fetched.path.clone(), dir: Vec::new() };
        let folder = top.join(dir).ok_or_else(|| leads_out(dir))?;
        let locked = FlakeRef { input: locked, dir: dir.clone() };
        Ok(Opened { locked, folder, fetched: Some(fetched) })
    }
}

/// Where a reference leads, if it is a relative path.
fn relative_folder(reference: &FlakeRef, wish: &Wish) -> Result<Option<Folder>> {
    let Some(path) = reference.input.relative_path() else { return Ok(None) };
    let folder = wish.folder.join(path).and_then(|folder| folder.join(&reference.dir));
    folder.map(Some).ok_or_else(|| leads_out(path))
}

fn leads_out(path: &[u8]) -> Error {
    Error::new(format!("the path '{}' leads out of the flake's source tree", path.as_bstr()))
}
