//! `lib.builtins.fetchgit`: a read-only checkout in a cache folder, with no store involved.

use std::fs;
use std::path::{Path, PathBuf};

use gix::ObjectId;
use nix_exec_base::Context;
use nix_exec_transfer::http::redact;

use super::attributes::Export;
use super::export::Exporter;
use super::location::Location;
use super::mirror::{self, History, Mirror};
use super::{
    Repository, find_abbreviated, find_commit, no_such_revision, open_local, resolve_local,
};
use crate::cache::{self, Cache, Key};
use crate::{Fetcher, Result};

/// What [`Fetcher::checkout`] is to check out.
#[derive(Clone, Copy, Debug)]
pub struct Checkout<'a> {
    /// Anything that `git clone` takes, but for remote helpers.
    pub url: &'a [u8],
    /// A commit, a tag or a branch.
    pub rev: &'a str,
    /// Whether to fill in submodules, recursively.
    pub submodules: bool,
    /// Where repositories and checkouts are kept.
    pub cache_dir: &'a Path,
}

impl Fetcher {
    /// The path of a read-only folder that holds what `git archive` gives for that revision.
    pub fn checkout(&self, request: Checkout<'_>) -> Result<PathBuf> {
        let url = || redact(&String::from_utf8_lossy(request.url));
        self.checkout_inner(request)
            .context(|| format!("fetching '{}' of '{}'", request.rev, url()))
    }

    fn checkout_inner(&self, request: Checkout<'_>) -> Result<PathBuf> {
        let Checkout { rev, submodules, .. } = request;
        let cache = Cache::new(&std::path::absolute(request.cache_dir)?).behind(self.gate.clone());
        let at = Location::parse(request.url)?.admitted(&self.gate)?;
        let entry =
            |id: ObjectId| cache.checkout(&Key::new((at.as_bytes(), id.as_bytes(), submodules)));
        let full_id = ObjectId::from_hex(rev.as_bytes()).ok();
        if let Some(entry) = full_id.map(entry).filter(|entry| entry.exists()) {
            return Ok(entry.join(at.folder_name()));
        }

        let (mut repository, id) = match (&at, full_id) {
            (Location::Local(path), _) => {
                let mut repository = open_local(path, &self.gate)?;
                let id = repository.with(|repository| resolve_local(repository, rev))?;
                (repository, id)
            }
            (Location::Remote(url), Some(id)) => {
                (Mirror::with_commit(self, &cache, url, History::Shallow, id)?, id)
            }
            (Location::Remote(url), None) => self.resolve_remote(&cache, url, rev)?,
        };
        let id = repository.with(|repository| Ok(find_commit(repository, id)?.id))?;
        let mut tree = None;
        loop {
            let place = entry(id);
            let _lock = (!place.exists()).then(|| cache::lock(self, &place)).transpose()?;
            if place.exists() {
                return Ok(place.join(at.folder_name()));
            }
            let exporter =
                Exporter { fetcher: self, cache: &cache, export: Export::Archive, submodules };
            let tree = match &mut tree {
                Some(tree) => tree,
                none => none.insert(exporter.tree(&mut repository, &at, id)?),
            };
            // If the user has granted more for a submodule, the checkout belongs under another key.
            if place == entry(id) {
                cache::publish(&place, |partial| {
                    fs::create_dir(partial).at("creating", partial)?;
                    tree.check_out(&partial.join(at.folder_name()))
                })?;
            }
        }
    }

    /// Asks the server what a name stands for now. Without a server, a tag or the start of a
    /// commit's name may come from the cache; a branch, which is expected to move, may not.
    fn resolve_remote(
        &self,
        cache: &Cache,
        url: &str,
        name: &str,
    ) -> Result<(Repository, ObjectId)> {
        let names = mirror::candidates(name, ["tags", "heads"])?;
        let mirror = Mirror::open(self, cache, url, History::Shallow)?;
        let unreachable = match mirror.fetch_ref(&names) {
            Ok(Some(found)) => return Ok((mirror.into_repository(), found.id())),
            Ok(None) => None,
            Err(error) => match mirror.recall_ref(&names) {
                Some((tag, _)) if tag.name.starts_with("refs/tags/") => {
                    self.cancel.check()?;
                    self.log.warn(format!(
                        "{error}; using the cached tag '{name}' of '{}'",
                        redact(url)
                    ));
                    return Ok((mirror.into_repository(), tag.id()));
                }
                // What the mirror has may have come through a redirect that is not granted.
                _ if self.gate.scope().is_some() => return Err(error),
                _ => Some(error),
            },
        };
        drop(mirror);
        if gix::hash::Prefix::from_hex(name).is_ok() {
            let mirror = Mirror::open(self, cache, url, History::Full)?;
            if unreachable.is_none() && find_abbreviated(mirror.repository(), name)?.is_none() {
                mirror.fetch_branches_and_tags()?;
            }
            if let Some(id) = find_abbreviated(mirror.repository(), name)? {
                return Ok((mirror.into_repository(), id));
            }
        }
        Err(unreachable.unwrap_or_else(|| no_such_revision(name)))
    }
}
