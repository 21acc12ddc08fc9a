//! Inputs for lock files: pinning one to what it is now, and fetching one that is pinned.

use nix_exec_base::{ErrorKind, Settings};
use nix_exec_store::{Store, Target};

use crate::flake::Purpose;
use crate::input::{Pins, Source};
use crate::{Attr, Fetched, Fetcher, Input, Result};

impl Input {
    /// Whether it can only ever give one tree, as far as the settings care.
    pub fn is_locked(&self, settings: &Settings) -> Result<bool> {
        let (has_rev, has_hash) = (self.pins.rev.is_some(), self.pins.nar_hash.is_some());
        Ok(match self.source {
            Source::Indirect(_) => false,
            Source::Path(_) | Source::Tarball(_) | Source::File(_) => has_hash,
            _ if has_hash && settings.allow_dirty_locks()? => true,
            Source::Git(_) | Source::Mercurial(_) => has_rev,
            Source::Forge(_) => {
                has_rev && (has_hash || settings.trust_tarballs_from_git_forges()?)
            }
        })
    }
}

impl Fetcher {
    /// As [`fetch`](Self::fetch). For [`Purpose::Lock`] the input comes back as a lock file is to
    /// have it, and otherwise as it was.
    #[doc(hidden)]
    pub fn fetch_for(
        &self,
        store: &dyn Store,
        input: &Input,
        purpose: Purpose,
    ) -> Result<(Input, Fetched)> {
        match purpose {
            Purpose::Use => Ok((input.clone(), self.fetch(store, input)?)),
            Purpose::Lock => self.pin(store, input),
            Purpose::Locked => Ok((input.clone(), self.fetch_locked(store, input)?)),
        }
    }

    fn pin(&self, store: &dyn Store, input: &Input) -> Result<(Input, Fetched)> {
        let (fetched, linked) = self.fetch_linked(store, input)?;
        let mut locked = linked.unwrap_or_else(|| input.clone());
        match &input.source {
            Source::Git(git) if input.reference.is_none() && fetched.rev.is_some() => {
                locked.reference = self.default_branch(store, input, git)?;
            }
            Source::Forge(_) => locked.reference = None,
            _ => {}
        }
        locked.pins = Pins {
            rev: locked.pins.rev.or(fetched.rev.map(|rev| rev.to_string())),
            nar_hash: Some(fetched.nar_hash.to_sri()),
            rev_count: fetched.rev_count,
            last_modified: fetched.last_modified,
        };
        if let Some(rev) = fetched.dirty_rev {
            for (name, text) in [("dirtyRev", rev.to_string()), ("dirtyShortRev", rev.short())] {
                locked.carried.insert(name.into(), Attr::String((text + "-dirty").into()));
            }
        }
        Ok((locked, fetched))
    }

    /// From the store, or else from a substituter or the source, whichever is likely to be nearer.
    fn fetch_locked(&self, store: &dyn Store, input: &Input) -> Result<Fetched> {
        let name = input.store_name()?;
        let Some(hash) = input.pins.nar_hash()? else {
            return input.claims(self.fetch(store, input)?);
        };
        if let Some(found) = Fetched::find(store, name, hash)? {
            return input.claims(found);
        }
        let substitute = || {
            let wanted = Fetched::new(store, name, hash)?;
            store.realise(&[Target::Path(wanted.path.clone())], &self.cancel).and(Ok(wanted))
        };
        let fetched = match input.is_local() {
            true => self.fetch(store, input).or_else(|error| substitute().map_err(|_| error)),
            false => substitute().or_else(|error| match error.kind() {
                ErrorKind::Cancelled => Err(error),
                _ => self.fetch(store, input),
            }),
        };
        input.claims(fetched?)
    }
}

impl Input {
    /// `tree` with just the attributes that this input gives it, so that they do not depend on
    /// where it was found.
    fn claims(&self, tree: Fetched) -> Result<Fetched> {
        let dirty_rev = match self.carried.get("dirtyRev") {
            Some(Attr::String(text)) => Some(text.to_string().trim_end_matches("-dirty").parse()?),
            _ => None,
        };
        let Pins { rev_count, last_modified, .. } = self.pins;
        Ok(Fetched { rev: self.pins.rev()?, dirty_rev, rev_count, last_modified, ..tree })
    }

    fn is_local(&self) -> bool {
        match &self.source {
            Source::Path(_) => true,
            Source::Git(git) => git.url.scheme == "file",
            Source::Tarball(url) | Source::File(url) => url.starts_with("file:"),
            _ => false,
        }
    }
}
