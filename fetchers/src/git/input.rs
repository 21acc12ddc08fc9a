//! `builtins.fetchGit`: a commit or a working tree into the store.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use gix::ObjectId;
use nix_exec_store::{CaMethod, Hash, Stamp, Store};
use serde::{Deserialize, Serialize};

use super::attributes::Export;
use super::confined::Confined;
use super::export::Exporter;
use super::location::Location;
use super::mirror::{self, History, Mirror};
use super::worktree::Worktree;
use super::{Explain, find_commit, no_such_revision, open_local, resolve_local};
use crate::cache::{Key, sri};
use crate::input::Git;
use crate::tree::{Node, Spool};
use crate::{Error, Fetched, Fetcher, Input, Result, Rev};

/// What was worked out about a commit.
#[derive(Serialize, Deserialize)]
struct Summary {
    #[serde(with = "sri")]
    nar_hash: Hash,
    last_modified: u64,
    rev_count: Option<u64>,
}

struct Job<'a> {
    fetcher: &'a Fetcher,
    store: &'a dyn Store,
    name: &'a str,
    at: Location,
    history: History,
    submodules: bool,
    export_ignore: bool,
}

impl Fetcher {
    pub(crate) fn fetch_git(
        &self,
        store: &dyn Store,
        input: &Input,
        git: &Git,
        name: &str,
    ) -> Result<Fetched> {
        let on = |switch| switch == Some(true);
        if on(git.submodules) && on(git.export_ignore) {
            return Err(Error::new("exportIgnore and submodules are not supported together"));
        }
        let job = Job {
            fetcher: self,
            store,
            name,
            at: git.location(store)?.admitted(&self.gate)?,
            history: git.history(),
            submodules: on(git.submodules),
            export_ignore: on(git.export_ignore),
        };
        let reference = input.reference.as_deref();
        let id = match (input.pins.rev()?, &job.at) {
            (Some(rev), _) => rev.0,
            (None, Location::Local(path)) if reference.is_none() && path.join(".git").exists() => {
                return job.worktree(path);
            }
            (None, Location::Local(path)) => open_local(path, &self.gate)?
                .with(|repository| resolve_local(repository, reference.unwrap_or("HEAD")))?,
            (None, Location::Remote(url)) => {
                job.resolve(url, reference.unwrap_or("HEAD"), on(git.all_refs))?
            }
        };
        job.commit(id)
    }

    /// The `ref` that a lock file has for an input that names none: the branch that `HEAD` is on.
    pub(crate) fn default_branch(
        &self,
        store: &dyn Store,
        input: &Input,
        git: &Git,
    ) -> Result<Option<String>> {
        let (branch, is_worktree) = match git.location(store)?.admitted(&self.gate)? {
            Location::Local(path) => {
                let branch = open_local(&path, &self.gate)?
                    .with(|repository| repository.head_name().explain())?;
                let is_worktree = input.pins.rev.is_none() && path.join(".git").exists();
                (branch.map(|name| name.as_bstr().to_string()), is_worktree)
            }
            Location::Remote(url) => {
                (Mirror::open(self, &self.cache, &url, git.history())?.default_branch()?, false)
            }
        };
        Ok(branch.or_else(|| (!is_worktree).then(|| "master".into())))
    }
}

impl Git {
    fn location(&self, store: &dyn Store) -> Result<Location> {
        if self.url.scheme != "file" {
            return Location::parse(self.url.to_string().as_bytes());
        }
        let path = crate::fetch::real_path(store, Path::new(OsStr::from_bytes(&self.url.path)));
        Location::local(path.as_os_str().as_bytes())
    }

    fn history(&self) -> History {
        if self.shallow == Some(true) { History::Shallow } else { History::Full }
    }
}

impl Job<'_> {
    /// What a remote ref points to, remembered for `tarball-ttl` unless `look_again`.
    fn resolve(&self, url: &str, name: &str, look_again: bool) -> Result<ObjectId> {
        let names = mirror::candidates(name, ["heads", "tags"])?;
        let mirror = Mirror::open(self.fetcher, &self.fetcher.cache, url, self.history)?;
        let known = match mirror.recall_ref(&names) {
            Some((known, true)) if !look_again => return Ok(known.id()),
            other => other,
        };
        match (mirror.fetch_ref(&names), known) {
            (Ok(found), _) => Ok(found.ok_or_else(|| no_such_revision(name))?.id()),
            (Err(error), None) => Err(error),
            (Err(error), Some((known, _))) => {
                self.fetcher.cancel.check()?;
                self.fetcher.log.warn(format!(
                    "could not update local clone of Git repository '{}' ({error}); \
                     continuing with the most recent version",
                    self.at
                ));
                Ok(known.id())
            }
        }
    }

    fn commit(&self, id: ObjectId) -> Result<Fetched> {
        let Self { fetcher: Fetcher { cache, .. }, store, name, .. } = *self;
        let options = (self.history, self.submodules, self.export_ignore);
        let key = Key::new(("commit", self.at.as_bytes(), id.as_bytes(), options));
        let summary = match cache.recall::<Summary>(&key) {
            Some(known) if Fetched::find(store, name, known.nar_hash)?.is_some() => known,
            _ => self.add_commit(id).inspect(|summary| cache.remember(&key, summary))?,
        };
        Ok(Fetched {
            rev: Some(Rev(id)),
            rev_count: summary.rev_count,
            last_modified: Some(summary.last_modified),
            ..Fetched::new(store, name, summary.nar_hash)?
        })
    }

    fn add_commit(&self, id: ObjectId) -> Result<Summary> {
        let Self { fetcher, ref at, history, submodules, .. } = *self;
        let mut repository = match at {
            Location::Local(path) => open_local(path, &fetcher.gate)?,
            Location::Remote(url) => {
                Mirror::with_commit(fetcher, &fetcher.cache, url, history, id)?
            }
        };
        let (is_tag, has_worktree) = repository.with(|repository| {
            if history == History::Full && repository.is_shallow().explain()? {
                return Err(Error::new(format!(
                    "'{at}' is a shallow Git repository, but shallow repositories are only \
                     allowed when `shallow = true;` is specified"
                )));
            }
            let kind = repository.find_header(id).map(|header| header.kind());
            Ok((matches!(kind, Ok(gix::objs::Kind::Tag)), repository.workdir().is_some()))
        })?;
        // Nix finds no attributes through an annotated tag, and the store path must be Nix's.
        let export = if is_tag && !has_worktree { Export::Raw } else { self.export(has_worktree) };
        let exporter = Exporter { fetcher, cache: &fetcher.cache, export, submodules };
        let tree = exporter.tree(&mut repository, at, id)?;
        let nar_hash = tree.add_to(self.store, self.name, CaMethod::Nar)?;
        repository.with(|repository| {
            let count = (history == History::Full).then(|| self.count_commits(repository, id));
            let last_modified = commit_time(repository, id)?;
            Ok(Summary { nar_hash, last_modified, rev_count: count.transpose()? })
        })
    }

    fn worktree(&self, path: &Path) -> Result<Fetched> {
        let Fetcher { cache, gate, .. } = self.fetcher;
        let mut stamp = Stamp::begin();
        let mut confined = Worktree::open(path, self.submodules, cache, gate)?;
        let (head, is_dirty, time) = confined.with(|worktree| {
            self.report_state(worktree)?;
            worktree.add_to(&mut stamp);
            let time = worktree.head.map(|head| commit_time(&worktree.repository, head));
            Ok((worktree.head, worktree.dirty, time.transpose()?))
        })?;
        let key = Key::new(("changed", self.at.as_bytes(), self.submodules, self.export_ignore));
        let hash = self.fetcher.copy_if_changed((self.store, self.name), &key, stamp, || {
            let mut spool = Spool::new()?;
            let mut progress = self.fetcher.progress(format!("reading '{}'", self.at));
            let export = self.export(true);
            let root =
                confined.with(|worktree| worktree.read(export, &mut spool, &mut progress))?;
            spool.finish(Node::Folder(root))?.add_to(self.store, self.name, CaMethod::Nar)
        })?;
        let last_modified = Some(time.unwrap_or(0));
        let fetched = Fetched { last_modified, ..Fetched::new(self.store, self.name, hash)? };
        Ok(match (head, is_dirty) {
            (_, true) => Fetched { dirty_rev: head.map(Rev), ..fetched },
            (None, false) => Fetched { rev: Some(Rev::NULL), rev_count: Some(0), ..fetched },
            (Some(head), false) => {
                let rev_count = Some(self.remembered_count(&mut confined, head)?);
                Fetched { rev: Some(Rev(head)), rev_count, ..fetched }
            }
        })
    }

    /// Warns of a working tree that is not its head commit, or refuses it.
    fn report_state(&self, worktree: &Worktree) -> Result<()> {
        let Fetcher { settings, log, .. } = self.fetcher;
        if worktree.sparse && (worktree.dirty || worktree.head.is_none()) {
            log.warn(format!(
                "'{}' is a sparse checkout, so files are left out; name a 'rev' or a 'ref' for all",
                self.at
            ));
        }
        if worktree.dirty && !settings.allow_dirty {
            return Err(Error::new(format!("Git tree '{}' is dirty", self.at)));
        } else if worktree.dirty && settings.warn_dirty {
            log.warn_once(format!("Git tree '{}' is dirty", self.at));
        }
        Ok(())
    }

    fn export(&self, has_worktree: bool) -> Export {
        if self.export_ignore { Export::Ignore { has_worktree } } else { Export::Raw }
    }

    /// Counts the commits up to `head`. Only a shallow clone's number can change.
    fn remembered_count(&self, worktree: &mut Confined<Worktree>, head: ObjectId) -> Result<u64> {
        let key = Key::new(("count", self.at.as_bytes(), head.as_bytes()));
        let is_shallow = worktree.with(|worktree| worktree.repository.is_shallow().explain())?;
        if !is_shallow && let Some(count) = self.fetcher.cache.recall(&key) {
            return Ok(count);
        }
        let count = worktree.with(|worktree| self.count_commits(&worktree.repository, head))?;
        if !is_shallow {
            self.fetcher.cache.remember(&key, &count);
        }
        Ok(count)
    }

    fn count_commits(&self, repository: &gix::Repository, id: ObjectId) -> Result<u64> {
        let mut commits = find_commit(repository, id)?.ancestors().all().explain()?;
        commits.try_fold(0, |count, commit| {
            self.fetcher.cancel.check()?;
            commit.explain().map(|_| count + 1)
        })
    }
}

fn commit_time(repository: &gix::Repository, id: ObjectId) -> Result<u64> {
    Ok(find_commit(repository, id)?.time().explain()?.seconds.max(0) as u64)
}
