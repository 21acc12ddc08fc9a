//! Observes the trees that are copied to the store.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use nix_exec_base::threads::lock;
use nix_exec_store::nar::{self, FileType};
use nix_exec_store::{CaMethod, ContentAddress, Hash, HashAlgo, Hasher, Stamp, StorePath};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use super::question::{Digest, Observation, Question, is_special_file, link, status};
use crate::world::{Failed, Link, Text, World};

type Filter<'a, E> = &'a mut dyn FnMut(&Path, FileType) -> Result<bool, E>;
type Added = (StorePath, ContentAddress);
type Hashed = Arc<(Observation, Added)>;

/// The unfiltered trees that the evaluators of one script have hashed, by their real paths and names.
#[derive(Clone, Default)]
pub(crate) struct SourceHashes(Arc<Mutex<FxHashMap<(PathBuf, String), Hashed>>>);

/// A filter is a function of what evaluation has observed and of these entries, so it need not be
/// asked again.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Tree {
    pub root: Text,
    is_flat: bool,
    /// Each entry that was come across: its path below the root, its type, and whether it was kept.
    entries: Vec<(Text, u8, bool)>,
}

impl Tree {
    /// `copy` must show each entry to the filter before it reads it.
    fn observe<T, E>(
        root: &Path,
        is_flat: bool,
        filter: Filter<E>,
        copy: impl FnOnce(Filter<E>) -> Result<(T, Hash), E>,
    ) -> Result<(T, Observation), E> {
        let mut entries = Vec::new();
        let mut stamp = Stamp::begin();
        stamp.add_path(root, link(is_flat));
        let (product, hash) = copy(&mut |path, kind| {
            let is_kept = filter(path, kind)?;
            if is_kept {
                stamp.add_path(path, Link::Keep);
            }
            entries.push((Text::of(path.strip_prefix(root).unwrap_or(path)), kind as u8, is_kept));
            Ok(is_kept)
        })?;
        let question = Question::Tree(Self { root: Text::of(root), is_flat, entries });
        Ok((
            product,
            Observation {
                question,
                answer: Digest::of(hash),
                stamp: stamp.finish().map(Digest::of),
            },
        ))
    }

    /// A folder's stamp covers its list of entries.
    pub(super) fn stamp(&self) -> Option<Hash> {
        let root = self.root.as_path();
        let mut stamp = Stamp::begin();
        stamp.add_path(root, link(self.is_flat));
        for (path, ..) in self.entries.iter().filter(|(_, _, is_kept)| *is_kept) {
            stamp.add_path(&root.join(path.as_path()), Link::Keep);
        }
        stamp.finish()
    }

    pub(super) fn observe_again(&self) -> Option<Observation> {
        let root = self.root.as_path();
        status(root, self.is_flat).filter(|status| !is_special_file(status))?;
        let kept =
            FxHashSet::from_iter(self.entries.iter().filter(|it| it.2).map(|it| it.0.as_path()));
        let mut filter =
            |path: &Path, _| Ok(path.strip_prefix(root).is_ok_and(|it| kept.contains(it)));
        let hash = |filter: Filter<nix_exec_base::Error>| {
            let mut hasher = Hasher::new(HashAlgo::Sha256);
            match self.is_flat {
                true => _ = std::io::copy(&mut std::fs::File::open(root)?, &mut hasher)?,
                false => nar::dump_filtered(root, &mut hasher, filter)?,
            }
            Ok(((), hasher.finish()))
        };
        Some(Self::observe(root, self.is_flat, &mut filter, hash).ok()?.1)
    }
}

impl World {
    /// Adds the tree at a real path to the store, in sight of the recorder.
    pub(in crate::world) fn add_source(
        &self,
        name: &str,
        real: &Path,
        method: CaMethod,
        filter: Option<Filter<Failed>>,
    ) -> Result<Added, Failed> {
        let (store, recorder) = (&self.resources.store, &self.resources.recorder);
        let is_flat = method != CaMethod::Nar;
        let shared = self.source_hashes.as_ref().filter(|_| filter.is_none() && !is_flat);
        let is_in_store = || {
            let folder = store.unflushed().ok().and_then(|store| store.real_dir());
            folder.is_some_and(|folder| real.parent().is_some_and(|it| it.starts_with(folder)))
        };
        if shared.is_none() && (!recorder.is_on() || is_in_store()) {
            return store.add_source(name, real, method, filter);
        }
        let note = |observation: &Observation| {
            if !is_in_store() {
                recorder.add(observation.clone());
            }
        };

        let key = (real.to_owned(), name.to_owned());
        if let Some(known) = shared.and_then(|it| lock(&it.0).get(&key).cloned())
            && let (observation, added) = &*known
            && (is_in_store() || observation.stamp.is_some() && observation.stamp == observation.question.stamp())
            // The other evaluator may have yet to write it.
            && store.unflushed()?.is_valid(&added.0)?
        {
            note(observation);
            return Ok(added.clone());
        }
        let mut everything = |_: &Path, _| Ok(true);
        let filter = match filter {
            Some(filter) => filter,
            None => &mut everything,
        };
        let (added, observation) = Tree::observe(real, is_flat, filter, |filter| {
            let added = store.add_source(name, real, method, Some(filter))?;
            Ok((added.clone(), added.1.hash))
        })
        .inspect_err(|_| recorder.spoil("a source could not be copied"))?;
        note(&observation);
        shared.inspect(|it| _ = lock(&it.0).insert(key, Arc::new((observation, added.clone()))));
        Ok(added)
    }
}
