//! From what a builder left behind to valid paths.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::job::Build;
use super::monitor::Monitor;
use super::{checks, failure, rebuild};
use crate::api::{OutputPaths, Store, sort_references_first};
use crate::format::derivation::Output;
use crate::format::references::{Rewrites, dump_rewritten, hash_part, scan};
use crate::format::signature::SecretKey;
use crate::format::stream::connect;
use crate::format::{ContentAddress, OutputName, PathInfo, StorePath, StorePathSet, nar};
use crate::fs::{canonicalise, if_found, remove_tree};
use crate::local::{Staged, address};
use nix_exec_base::{Context, Error, ErrorKind, Result};

/// One output on its way into the store.
struct Draft<'a> {
    name: &'a OutputName,
    tree: PathBuf,
    /// The paths whose hashes it holds, whether or not they count as references.
    mentions: StorePathSet,
    info: PathInfo,
}

/// Scans, rewrites and checks the outputs, and makes them all valid at once. Those of a second
/// build are only compared with the first.
pub(super) fn register(build: &Build<'_>, monitor: &Monitor) -> Result<OutputPaths> {
    let Build { store, job, .. } = build;
    let refused = |error: Error| match error.kind() {
        ErrorKind::Other => failure(error.context(format!("in the outputs of '{}'", build.name))),
        _ => error.context(format!("in the outputs of '{}'", build.name)),
    };
    // Each draft's path, and the path it ends up with.
    let mut moves = BTreeMap::new();
    let mut drafts = BTreeMap::new();
    for (name, path) in &build.scratch_outputs {
        if let Some(known) = job.derivation.outputs[name].path() {
            moves.insert(path.clone(), known.clone());
            if job.first_outputs.is_none() && store.is_valid(known)? {
                continue;
            }
        }
        let Some(draft) = Draft::read(build, name, path).map_err(refused)? else {
            let what = format!(
                "failed to produce output path for output '{name}' at '{}'",
                store.dir().print(path)
            );
            return Err(monitor.failure(ErrorKind::BuildFailed, what));
        };
        drafts.insert(path.clone(), draft);
    }

    let order =
        sort_references_first(drafts.values().map(|draft| draft.info.clone())).map_err(refused)?;
    let mut finished = Vec::new();
    for (path, mut draft) in order.iter().filter_map(|info| drafts.remove_entry(&info.path)) {
        draft.finish(build, &moves).map_err(refused)?;
        moves.insert(path, draft.info.path.clone());
        finished.push(draft);
    }
    let outputs: OutputPaths = build
        .scratch_outputs
        .iter()
        .map(|(name, draft)| (name.clone(), moves[draft].clone()))
        .collect();

    let mismatch = finished.iter().find_map(|draft| {
        match (&job.derivation.outputs[draft.name], draft.info.ca) {
            (Output::Fixed(_, wanted), Some(got)) if *wanted != got => {
                Some((wanted.hash.to_sri(), got.hash.to_sri()))
            }
            _ => None,
        }
    });
    let mismatch = mismatch.map(|(wanted, got)| {
        let message = format!(
            "hash mismatch in fixed-output derivation '{}':\n  specified: {wanted}\n     got:    {got}",
            build.name
        );
        Error::with_kind(ErrorKind::HashMismatch, message)
    });
    if let Some(first) = &job.first_outputs {
        mismatch.map_or(Ok(()), Err)?;
        for Draft { name, tree, info, .. } in &finished {
            first.get(name).map(|first| rebuild::compare(build, first, info, tree)).transpose()?;
        }
        return Ok(first.clone());
    }
    if mismatch.is_none() {
        checks::run(
            build,
            &outputs,
            &finished.iter().map(|draft| (draft.name, &draft.info)).collect(),
        )?;
    }
    for key in SecretKey::for_builds(&store.config().settings)? {
        finished.iter_mut().for_each(|draft| key.sign(store.dir(), &mut draft.info));
    }
    // What was fetched is kept under its true hash, so that correcting the hash fetches nothing.
    let stage = |draft: Draft<'_>| Staged::new(draft.info, draft.tree, build.scratch.clone());
    store.commit(finished.into_iter().map(stage).collect()).map_err(refused)?;
    mismatch.map_or(Ok(outputs), Err)
}

impl<'a> Draft<'a> {
    /// `None` if the builder did not make it.
    fn read(build: &Build<'_>, name: &'a OutputName, path: &StorePath) -> Result<Option<Self>> {
        let tree = build.made().join(path.as_str());
        let Some(metadata) = if_found(fs::symlink_metadata(&tree)).at("reading", &tree)? else {
            return Ok(None);
        };
        if !metadata.is_symlink() && metadata.mode() & 0o022 != 0 {
            return Err(failure(format!(
                "suspicious ownership or permission on output '{name}': others may write to it"
            )));
        }
        canonicalise(&tree)?;
        let found = scan(&tree, build.inputs.iter().chain(build.scratch_outputs.values()))?;
        let discard = build
            .attrs
            .json
            .as_ref()
            .and_then(|json| json.get("unsafeDiscardReferences")?.get(name.as_str()));
        let discard = discard.map_or(Some(false), serde_json::Value::as_bool);
        let discard = discard.ok_or_else(|| {
            build.attrs.wrong_type("unsafeDiscardReferences", "a set of Booleans")
        })?;
        let info = PathInfo {
            references: if discard { StorePathSet::new() } else { found.references.clone() },
            deriver: Some(build.job.path.clone()),
            ultimate: true,
            ..PathInfo::new(path.clone(), found.nar_hash, found.nar_size)
        };
        Ok(Some(Self { name, tree, mentions: found.references, info }))
    }

    /// Gives it its final path, contents and references. `moves` covers the outputs it refers to.
    fn finish(&mut self, build: &Build<'_>, moves: &BTreeMap<StorePath, StorePath>) -> Result<()> {
        let (dir, derivation) = (build.store.dir(), &build.job.derivation);
        let draft = self.info.path.clone();
        let moved = moves.iter().filter(|(from, to)| from != to && self.mentions.contains(from));
        let rewrites: Rewrites = moved.map(|(from, to)| (hash_part(from), hash_part(to))).collect();
        // A builder on the host's network may have passed an open file to a process outside,
        // which could change it later. A copy is out of that one's reach.
        if !rewrites.is_empty() || (build.has_network && !build.job.is_builtin()) {
            self.rewrite(build, &rewrites)?;
        }
        let refers_to_itself = self.info.references.remove(&draft);
        self.info.references = self
            .info
            .references
            .iter()
            .map(|path| moves.get(path).unwrap_or(path).clone())
            .collect();

        let (method, algo) = match &derivation.outputs[self.name] {
            Output::Floating(method, algo) => (*method, *algo),
            Output::Fixed(_, wanted) => {
                if let Some(path) =
                    self.info.references.first().or(refers_to_itself.then_some(&draft))
                {
                    return Err(failure(format!(
                        "fixed-output derivations must not reference store paths: it is not allowed to refer to other store paths, such as '{}'",
                        dir.print(path)
                    )));
                }
                (wanted.method, wanted.hash.algo())
            }
            Output::InputAddressed(path) => {
                self.info.path = path.clone();
                self.info.references.extend(refers_to_itself.then(|| path.clone()));
                return Ok(());
            }
            Output::Deferred => {
                return Err(Error::new(format!("the output '{}' has no path", self.name)));
            }
        };
        let itself = self.mentions.contains(&draft).then_some(&draft);
        let content = ContentAddress {
            method,
            hash: address(&self.tree, &self.info.nar_hash, method, algo, itself)?,
        };
        let path =
            dir.content_path(draft.name(), &content, &self.info.references, refers_to_itself)?;
        if itself.is_some() && path != draft {
            self.rewrite(build, &[(hash_part(&draft), hash_part(&path))].into_iter().collect())?;
        }
        self.info.references.extend(refers_to_itself.then(|| path.clone()));
        (self.info.path, self.info.ca) = (path, Some(content));
        Ok(())
    }

    /// Replaces the tree with a copy that has `rewrites` applied.
    fn rewrite(&mut self, build: &Build<'_>, rewrites: &Rewrites) -> Result<()> {
        let (original, scratch) = (&self.tree, build.scratch.path());
        let copy =
            tempfile::tempdir_in(scratch).at("creating a folder in", scratch)?.keep().join("copy");
        connect(|out| dump_rewritten(original, rewrites, out), |nar| nar::restore(nar, &copy))?;
        remove_tree(original)?;
        canonicalise(&copy)?;
        (self.info.nar_hash, self.info.nar_size) = nar::hash(&copy, self.info.nar_hash.algo())?;
        self.tree = copy;
        Ok(())
    }
}
