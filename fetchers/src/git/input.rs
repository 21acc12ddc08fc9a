//! `builtins.fetchGit`: a commit or a working tree into the store.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use gix::ObjectId;
use nix_exec_store::{CaMethod, Hash, Store};
use serde::{Deserialize, Serialize};

use super::attributes::Export;
use super::export::Exporter;
use super::location::Location;
use super::mirror::{self, History, Mirror};
use super::worktree::Worktree;
use super::{Explain, find_commit, no_such_revision, open_local, resolve_local};
use crate::cache::{Key, sri};
use crate::input::Git;
use crate::stamp::Stamp;
use crate::tree::{Node, Spool, Tree};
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
            (None, Location::Local(path)) => {
                resolve_local(&open_local(path)?, reference.unwrap_or("HEAD"))?
            }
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
                let branch = open_local(&path)?.head_name().explain()?;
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
        let Self { fetcher, at, history, submodules, .. } = self;
        self.summarised("commit", id, || {
            let repository = match at {
                Location::Local(path) => open_local(path)?,
                Location::Remote(url) => {
                    Mirror::with_commit(fetcher, &fetcher.cache, url, *history, id)?
                }
            };
            if *history == History::Full && repository.is_shallow().explain()? {
                return Err(Error::new(format!(
                    "'{at}' is a shallow Git repository, but shallow repositories are only \
                     allowed when `shallow = true;` is specified"
                )));
            }
            // Nix finds no attributes through an annotated tag, and the store path must be Nix's.
            let is_tag =
                repository.find_header(id).is_ok_and(|it| it.kind() == gix::objs::Kind::Tag);
            let has_worktree = repository.workdir().is_some();
            let export =
                if is_tag && !has_worktree { Export::Raw } else { self.export(has_worktree) };
            let exporter =
                Exporter { fetcher, cache: &fetcher.cache, export, submodules: *submodules };
            let tree = exporter.tree(&repository, at, id)?;
            self.summarise(&tree, &repository, id, *history == History::Full)
        })
    }

    fn worktree(&self, path: &Path) -> Result<Fetched> {
        let Fetcher { settings, log, cache, .. } = self.fetcher;
        let mut stamp = Stamp::new();
        let worktree = Worktree::scan(path, self.submodules, cache)?;
        let read = || {
            let (mut spool, title) = (Spool::new()?, format!("reading '{}'", self.at));
            let root =
                worktree.read(self.export(true), &mut spool, &mut self.fetcher.progress(title))?;
            spool.finish(Node::Folder(root))
        };
        if let (Some(head), false) = (worktree.head, worktree.dirty) {
            let kind = format!("worktree {}", worktree.fingerprint.to_nix32());
            return self.summarised(&kind, head, || {
                self.summarise(&read()?, &worktree.repository, head, true)
            });
        }
        if worktree.sparse {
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
        let time = worktree.head.map(|head| commit_time(&worktree.repository, head)).transpose()?;
        worktree.add_to(&mut stamp);
        let key = Key::new(("changed", self.at.as_bytes(), self.submodules, self.export_ignore));
        let hash = self.fetcher.copy_if_changed((self.store, self.name), &key, stamp, || {
            read()?.add_to(self.store, self.name, CaMethod::Nar)
        })?;
        Ok(Fetched {
            rev: (!worktree.dirty).then_some(Rev::NULL),
            rev_count: (!worktree.dirty).then_some(0),
            dirty_rev: worktree.head.map(Rev),
            last_modified: Some(time.unwrap_or(0)),
            ..Fetched::new(self.store, self.name, hash)?
        })
    }

    fn export(&self, has_worktree: bool) -> Export {
        if self.export_ignore { Export::Ignore { has_worktree } } else { Export::Raw }
    }

    /// Calls `work` unless an earlier one of this `kind` left its tree in the store.
    fn summarised(
        &self,
        kind: &str,
        id: ObjectId,
        work: impl FnOnce() -> Result<Summary>,
    ) -> Result<Fetched> {
        let Self { fetcher: Fetcher { cache, .. }, store, name, .. } = *self;
        let options = (self.history, self.submodules, self.export_ignore);
        let key = Key::new((kind, self.at.as_bytes(), id.as_bytes(), options));
        let summary = match cache.recall::<Summary>(&key) {
            Some(known) if Fetched::find(store, name, known.nar_hash)?.is_some() => known,
            _ => work().inspect(|summary| cache.remember(&key, summary))?,
        };
        Ok(Fetched {
            rev: Some(Rev(id)),
            rev_count: summary.rev_count,
            last_modified: Some(summary.last_modified),
            ..Fetched::new(store, name, summary.nar_hash)?
        })
    }

    fn summarise(
        &self,
        tree: &Tree,
        repository: &gix::Repository,
        id: ObjectId,
        count: bool,
    ) -> Result<Summary> {
        let count_commits = || {
            let mut commits = find_commit(repository, id)?.ancestors().all().explain()?;
            commits.try_fold(0, |count, commit| {
                self.fetcher.cancel.check()?;
                commit.explain().map(|_| count + 1)
            })
        };
        Ok(Summary {
            nar_hash: tree.add_to(self.store, self.name, CaMethod::Nar)?,
            last_modified: commit_time(repository, id)?,
            rev_count: count.then(count_commits).transpose()?,
        })
    }
}

fn commit_time(repository: &gix::Repository, id: ObjectId) -> Result<u64> {
    Ok(find_commit(repository, id)?.time().explain()?.seconds.max(0) as u64)
}
