//! Git, without the `git` program.
//!
//! A local repository is read where it lies, and a remote one through a [`mirror`] in the cache.
//! [`export`] turns a commit into a tree, which [`checkout`] writes to the cache and [`input`]
//! to the store.

mod attributes;
mod checkout;
mod confined;
mod export;
mod http;
mod http_config;
mod input;
mod local;
mod location;
mod mirror;
mod parts;
mod progress;
mod tracked;
mod transport;
mod worktree;

pub use checkout::Checkout;
use gix::ObjectId;
use local::open_local;
use nix_exec_base::{Context, ErrorKind};

use crate::{Error, Result};

/// A repository from which commits are exported.
type Repository = confined::Confined<gix::Repository>;

/// Turns one of gix's chains of errors into one line, and keeps its kind.
trait Explain<T> {
    fn explain(self) -> Result<T>;
}

impl<T, E: std::error::Error + 'static> Explain<T> for Result<T, E> {
    fn explain(self) -> Result<T> {
        self.map_err(|error| {
            let first: &dyn std::error::Error = &error;
            let chain = || std::iter::successors(Some(first), |&cause| cause.source());
            let mut causes: Vec<_> = chain().map(|it| it.to_string()).collect();
            causes.dedup_by(|later, earlier| earlier.ends_with(&**later));
            let kind = chain().find_map(own_kind).unwrap_or(ErrorKind::Other);
            Error::with_kind(kind, causes.join(": "))
        })
    }
}

/// The kind of an error of ours that came back through gix, as a cancellation does.
fn own_kind(cause: &(dyn std::error::Error + 'static)) -> Option<ErrorKind> {
    match cause.downcast_ref::<std::io::Error>() {
        Some(wrapper) => own_kind(wrapper.get_ref()?),
        None => cause.downcast_ref().map(Error::kind),
    }
}

/// What a ref, a commit's name or the start of one stands for in a local repository.
fn resolve_local(repository: &gix::Repository, name: &str) -> Result<ObjectId> {
    if let Ok(id) = ObjectId::from_hex(name.as_bytes()) {
        return repository.has_object(id).then_some(id).ok_or_else(|| no_such_revision(name));
    }
    local::check_refs(repository)?;
    if crate::input::is_git_ref(name)
        && let Ok(Some(mut reference)) = repository.try_find_reference(name)
    {
        return Ok(reference.follow_to_object().explain()?.detach());
    }
    find_abbreviated(repository, name)?.ok_or_else(|| no_such_revision(name))
}

fn find_abbreviated(repository: &gix::Repository, name: &str) -> Result<Option<ObjectId>> {
    let Ok(prefix) = gix::hash::Prefix::from_hex(name) else { return Ok(None) };
    let found = repository.objects.lookup_prefix(prefix, None).explain()?;
    found.transpose().map_err(|()| Error::new(format!("'{name}' is ambiguous; give more digits")))
}

fn no_such_revision(name: &str) -> Error {
    Error::new(format!("it has no commit, tag or branch '{name}'"))
}

/// The commit that `id` is, or that it tags.
fn find_commit(repository: &gix::Repository, id: ObjectId) -> Result<gix::Commit<'_>> {
    let commit = repository.find_object(id).and_then(|object| object.peel_to_commit());
    commit.explain().context(|| format!("reading the commit {id}"))
}
