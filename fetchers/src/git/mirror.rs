//! The cache's bare copy of a remote repository.
//!
//! A pack appears atomically and holds all that its commits need, so a commit that is present is
//! complete, and reading needs no lock. The refs serve only to tell the server what we have; each
//! is named by a hash, so that a branch `a` and a later branch `a/b` do not collide.

use std::fs::{self, File};
use std::num::NonZeroU32;
use std::path::Path;

use gix::ObjectId;
use gix::protocol::handshake::Ref;
use gix::remote::Direction;
use gix::remote::fetch::{Shallow, Tags};
use serde::{Deserialize, Serialize};

use super::progress::Relay;
use super::{Explain, Repository, no_such_revision, transport};
use crate::cache::{self, Cache, Key};
use crate::{Error, Fetcher, Result};

/// How much history a mirror has. The two kinds are kept apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub(super) enum History {
    Full,
    Shallow,
}

/// A ref as the server last had it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct RemoteRef {
    pub name: String,
    /// A commit or an annotated tag.
    id: [u8; 20],
}

impl RemoteRef {
    pub fn id(&self) -> ObjectId {
        self.id.into()
    }
}

/// What came of a fetch from a server that could be reached.
struct Answer {
    /// The refs that were asked for and exist.
    refs: Vec<RemoteRef>,
    /// Whether the server named any ref at all.
    lists_refs: bool,
    /// The branch that `HEAD` is on, if that was asked for.
    head: Option<String>,
    pack: Result<()>,
}

pub(super) struct Mirror<'a> {
    fetcher: &'a Fetcher,
    cache: &'a Cache,
    url: &'a str,
    history: History,
    repository: gix::Repository,
    _lock: File,
}

impl<'a> Mirror<'a> {
    /// Opens or makes the mirror, and keeps other processes from writing to it.
    pub fn open(
        fetcher: &'a Fetcher,
        cache: &'a Cache,
        url: &'a str,
        history: History,
    ) -> Result<Self> {
        let path = cache.repository(&Key::new((url, history)));
        let _lock = cache::lock(fetcher, &path)?;
        if !path.exists() {
            cache::publish(&path, |path| {
                gix::create::into(path, gix::create::Kind::Bare, Default::default())
                    .map(drop)
                    .explain()
            })?;
        }
        remove_leftovers(&path)?;
        // The user's settings apply here, for `insteadOf`, credential helpers and the ssh command.
        let options = gix::open::Options::default()
            .open_path_as_is(true)
            .with_trust(gix::sec::Trust::Full)
            .config_overrides(["core.logAllRefUpdates=false"]);
        let mut repository = options.open(path).explain()?;
        repository.objects.ignore_replacements = true;
        Ok(Self { fetcher, cache, url, history, repository, _lock })
    }

    /// The repository at `url`, with `id` in it. If `id` is cached, the server is not asked.
    pub fn with_commit(
        fetcher: &Fetcher,
        cache: &Cache,
        url: &str,
        history: History,
        id: ObjectId,
    ) -> Result<Repository> {
        let mirror = Mirror::open(fetcher, cache, url, history)?;
        // All runs share a mirror, which may have been filled through a redirect that is not granted.
        let is_in_scope =
            || fetcher.gate.scope().is_none() || cache.recall(&served(url, id)) == Some(true);
        if mirror.repository.has_object(id) && is_in_scope() {
            return Ok(mirror.into_repository());
        }
        mirror.fetch_commit(id).inspect(|_| note_served(fetcher, cache, url, id))
    }

    fn fetch_commit(self, id: ObjectId) -> Result<Repository> {
        let Self { fetcher, cache, url, .. } = self;
        // The second pattern matches nothing. It spares us the list of all the server's refs,
        // unless the server is of the old kind that hands out only what its refs point to.
        let refspecs = [format!("+{id}:refs/fetched/{id}"), "refs/none/*:refs/none/*".into()];
        let answer = self.fetch(&refspecs)?;
        match answer.pack {
            Ok(()) if self.repository.has_object(id) => return Ok(self.into_repository()),
            Err(error) if !answer.lists_refs => {
                let refused = error.to_string().contains("not our ref");
                return Err(if refused { no_such_revision(&id.to_string()) } else { error });
            }
            _ => drop(self),
        }
        let mirror = Mirror::open(fetcher, cache, url, History::Full)?;
        if !mirror.repository.has_object(id) {
            mirror.fetch_branches_and_tags()?;
        }
        match mirror.repository.has_object(id) {
            true => Ok(mirror.into_repository()),
            false => Err(no_such_revision(&id.to_string())),
        }
    }

    pub fn repository(&self) -> &gix::Repository {
        &self.repository
    }

    pub fn into_repository(self) -> Repository {
        Repository::trusted(self.repository)
    }

    pub fn fetch_branches_and_tags(&self) -> Result<()> {
        self.fetch(&["heads", "tags"].map(|kind| format!("+refs/{kind}/*:refs/{kind}/*")))?.pack
    }

    /// Fetches the first of `names` that the server has.
    pub fn fetch_ref(&self, names: &[String]) -> Result<Option<RemoteRef>> {
        let spec = |name| format!("+{name}:refs/fetched/{}", Key::new(name).as_str());
        let Answer { refs, pack, .. } = self.fetch(&names.iter().map(spec).collect::<Vec<_>>())?;
        pack?;
        let found = names.iter().find_map(|name| refs.iter().find(|found| found.name == *name));
        self.cache.remember(&self.key(names), &found);
        found.inspect(|found| note_served(self.fetcher, self.cache, self.url, found.id()));
        Ok(found.cloned())
    }

    /// What [`Self::fetch_ref`] found last time, and whether that was within `tarball-ttl`.
    pub fn recall_ref(&self, names: &[String]) -> Option<(RemoteRef, bool)> {
        let key = self.key(names);
        let found: RemoteRef = self.cache.recall(&key)?;
        let fresh = self.cache.is_fresh(&key, self.fetcher.settings.tarball_ttl);
        self.repository.has_object(found.id()).then_some((found, fresh))
    }

    /// The branch that the server's `HEAD` is on, remembered for `tarball-ttl`.
    pub fn default_branch(&self) -> Result<Option<String>> {
        let key = Key::new(("git-head", self.url));
        let known = self.cache.recall(&key);
        if known.is_some() && self.cache.is_fresh(&key, self.fetcher.settings.tarball_ttl) {
            return Ok(known);
        }
        match self.ask(&["+HEAD:refs/fetched/HEAD".into()], false) {
            Ok(Answer { head, .. }) => Ok(head.inspect(|head| self.cache.remember(&key, head))),
            Err(error) => self.fetcher.cancel.check().and(known.map(Some).ok_or(error)),
        }
    }

    fn key(&self, names: &[String]) -> Key {
        Key::new(("git-ref", self.url, self.history, names))
    }

    fn fetch(&self, refspecs: &[String]) -> Result<Answer> {
        self.ask(refspecs, true)
    }

    fn ask(&self, refspecs: &[String], wants_pack: bool) -> Result<Answer> {
        let shown = nix_exec_transfer::http::redact(self.url);
        let relay = Relay::new(self.fetcher.progress(format!("fetching '{shown}'")));
        let remote = self.repository.remote_at(self.url).explain()?.with_fetch_tags(Tags::None);
        let remote = remote.with_refspecs(refspecs.iter().map(|spec| &**spec), Direction::Fetch);
        let remote = remote.explain()?;
        let connection = remote
            .to_connection_with_transport(transport::open(self.fetcher, &remote)?)
            .with_credentials(transport::credentials(&self.repository));
        let prepared = connection.prepare_fetch(relay.clone(), Default::default()).explain();
        // gix tells only that it met an object name of that length.
        let prepared =
            prepared.map_err(|error| match error.to_string().contains("hash sized 64") {
                true => Error::new("it is a SHA-256 repository, which is not supported"),
                false => error,
            })?;
        let mappings = &prepared.ref_map().mappings;
        let lists_refs = !prepared.ref_map().remote_refs.is_empty();
        let head = prepared.ref_map().remote_refs.iter().find_map(|listed| match listed {
            Ref::Symbolic { full_ref_name, target, .. } if full_ref_name == "HEAD" => {
                Some(target.to_string())
            }
            _ => None,
        });
        if mappings.is_empty() || !wants_pack {
            return Ok(Answer { refs: Vec::new(), lists_refs, head, pack: Ok(()) });
        }
        let refs = mappings.iter().filter_map(|mapping| {
            let id = mapping.remote.as_id()?.as_bytes().try_into().ok()?;
            Some(RemoteRef { name: mapping.remote.as_name()?.to_string(), id })
        });
        let refs = refs.collect();
        let depth = match self.history {
            History::Full => Shallow::NoChange,
            History::Shallow => Shallow::DepthAtRemote(NonZeroU32::MIN),
        };
        let prepared = prepared.with_shallow(depth).with_write_packed_refs_only(true);
        let received = prepared.receive(relay.clone(), relay.interrupted()).explain();
        self.fetcher.cancel.check()?;
        Ok(Answer { refs, lists_refs, head, pack: received.map(drop) })
    }
}

/// The key of the fact that the server has been reached for a commit.
fn served(url: &str, id: ObjectId) -> Key {
    Key::new(("git-served", url, id.as_bytes()))
}

fn note_served(fetcher: &Fetcher, cache: &Cache, url: &str, id: ObjectId) {
    if fetcher.gate.scope().is_some() {
        cache.remember(&served(url, id), &true);
    }
}

/// Removes git's own lock files and unfinished packs, which only a killed fetch can have left.
fn remove_leftovers(repository: &Path) -> Result<()> {
    for folder in ["", "refs/fetched", "objects/pack"] {
        for entry in fs::read_dir(repository.join(folder)).into_iter().flatten() {
            let path = entry?.path();
            let name = path.file_name().unwrap_or_default().as_encoded_bytes();
            if name.ends_with(b".lock") || name.starts_with(b".tmp") {
                nix_exec_store::fs::remove_tree(&path)?;
            }
        }
    }
    Ok(())
}

/// The refs that `name` may mean, with `kinds` (`heads`, `tags`) in the order of preference.
pub(super) fn candidates(name: &str, kinds: [&str; 2]) -> Result<Vec<String>> {
    if !crate::input::is_git_ref(name) {
        Err(Error::new(format!("'{name}' is not a valid name for a commit, tag or branch")))
    } else if name == "HEAD" || name.starts_with("refs/") {
        Ok(vec![name.to_owned()])
    } else {
        Ok(kinds.map(|kind| format!("refs/{kind}/{name}")).into())
    }
}
