//! `builtins.fetchTree`: an input of any type into the store, checked against its pins.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix_exec_base::ErrorKind;
use nix_exec_base::links::LastLink;
use nix_exec_store::{CaMethod, ContentAddress, Hash, HashAlgo, Stamp, Store, StorePath};
use nix_exec_transfer::http::redact;

use crate::cache::Key;
use crate::download::{Form, Resource};
use crate::input::Source;
use crate::{Error, Fetcher, Input, Result, Rev, tree};

/// Copying so many takes long enough to be mentioned.
const MANY_FILES: usize = 5000;

/// A tree in the store, and what is known of where it came from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fetched {
    /// Where it is.
    pub path: StorePath,
    /// The SHA-256 of its NAR.
    pub nar_hash: Hash,
    /// Its commit.
    pub rev: Option<Rev>,
    /// For a working tree with changes, the commit that they were made to.
    pub dirty_rev: Option<Rev>,
    /// The number of commits up to and including its own.
    pub rev_count: Option<u64>,
    /// The Unix time of its commit, or of its newest file.
    pub last_modified: Option<u64>,
}

impl Fetched {
    pub(crate) fn new(store: &dyn Store, name: &str, nar_hash: Hash) -> Result<Self> {
        let path = store.dir().source_path(name, &nar_hash)?;
        Ok(Self {
            path,
            nar_hash,
            rev: None,
            dirty_rev: None,
            rev_count: None,
            last_modified: None,
        })
    }

    /// The tree with this hash, if the store has it.
    pub(crate) fn find(store: &dyn Store, name: &str, hash: Hash) -> Result<Option<Self>> {
        let found = tree::find_in(store, name, ContentAddress { method: CaMethod::Nar, hash })?;
        found.map(|_| Self::new(store, name, hash)).transpose()
    }

    /// [`last_modified`](Self::last_modified) as `YYYYMMDDhhmmss` in UTC.
    pub fn last_modified_date(&self) -> Option<String> {
        let time = jiff::Timestamp::from_second(self.last_modified?.try_into().ok()?).ok()?;
        Some(time.strftime("%Y%m%d%H%M%S").to_string())
    }
}

impl Fetcher {
    /// Brings `input` into `store`. It fails if the result is not what the input's `narHash`,
    /// `rev`, `revCount` or `lastModified` say.
    pub fn fetch(&self, store: &dyn Store, input: &Input) -> Result<Fetched> {
        self.fetch_linked(store, input).map(|(fetched, _)| fetched)
    }

    /// The same, with the lasting URL that the server has named for a tarball, if any.
    pub(crate) fn fetch_linked(
        &self,
        store: &dyn Store,
        input: &Input,
    ) -> Result<(Fetched, Option<Input>)> {
        let (url, name, mut linked) = (redact(&input.to_url()?), input.store_name()?, None);
        let in_store = input.pins.nar_hash()?.map(|hash| Fetched::find(store, name, hash));
        // Only the source knows the other attributes, so it is asked if the cache has lost them.
        let fetched = match (&input.source, in_store.transpose()?.flatten()) {
            (Source::File(_), Some(found)) => found,
            (_, found) => match (self.fetch_source(store, input, name, &mut linked), found) {
                (Ok(fetched), _) => fetched,
                (Err(error), Some(found)) if error.kind() != ErrorKind::Cancelled => {
                    self.log
                        .warn(format!("{error}; using the copy of '{url}' that is in the store"));
                    found
                }
                (Err(error), _) => return Err(error.context(format!("fetching '{url}'"))),
            },
        };
        Ok((check_pins(input, &url, fetched)?, linked))
    }

    fn fetch_source(
        &self,
        store: &dyn Store,
        input: &Input,
        name: &str,
        linked: &mut Option<Input>,
    ) -> Result<Fetched> {
        let hash = input.pins.nar_hash()?;
        let get = |url, form| {
            self.get(store, &Resource { url, name, form, hash, immutable: false, header: None })
        };
        match &input.source {
            Source::Git(git) => self.fetch_git(store, input, git, name),
            Source::Forge(forge) => self.fetch_from_forge(store, input, forge),
            Source::File(url) => Fetched::new(store, name, get(url, Form::Nar)?.hash),
            Source::Tarball(url) => {
                let got = get(url, Form::Unpacked)?;
                *linked = got.immutable_url.map(|url| Input::parse(url.as_bytes())).transpose()?;
                let Input { source: Source::Tarball(_), pins, .. } =
                    linked.as_ref().unwrap_or(input)
                else {
                    return Err(Error::new(
                        "its 'Link' header names something other than a tarball",
                    ));
                };
                Ok(Fetched {
                    rev: pins.rev()?,
                    rev_count: pins.rev_count,
                    last_modified: pins
                        .last_modified
                        .or(Some(got.last_modified).filter(|time| *time > 0)),
                    ..Fetched::new(store, name, got.hash)?
                })
            }
            Source::Path(path) => {
                let (hash, time) = self.add_path(store, path)?;
                let last_modified = input.pins.last_modified.or(Some(time));
                Ok(Fetched { last_modified, ..Fetched::new(store, name, hash)? })
            }
            Source::Indirect(_) => Err(Error::new("it is a registry name, to be resolved first")),
            Source::Mercurial(_) => Err(Error::new("Mercurial is not supported; fetch an archive")),
        }
    }
}

/// Compares what was fetched with what was claimed, and takes on the claims that cannot be checked.
fn check_pins(input: &Input, url: &str, fetched: Fetched) -> Result<Fetched> {
    fn agree<T: PartialEq + std::fmt::Display>(
        (name, url): (&str, &str),
        pinned: Option<T>,
        got: Option<T>,
    ) -> Result<Option<T>> {
        match (pinned, got) {
            (Some(pinned), Some(got)) if pinned != got => Err(Error::new(format!(
                "'{name}' attribute mismatch in input '{url}', expected {pinned}, got {got}"
            ))),
            (pinned, got) => Ok(got.or(pinned)),
        }
    }
    let pins = &input.pins;
    if let Some(pinned) = pins.nar_hash()?.filter(|hash| *hash != fetched.nar_hash) {
        let (pinned, got) = (pinned.to_sri(), fetched.nar_hash.to_sri());
        let message =
            format!("NAR hash mismatch in input '{url}', expected '{pinned}' but got '{got}'");
        return Err(Error::with_kind(ErrorKind::HashMismatch, message));
    }
    Ok(Fetched {
        last_modified: agree(("lastModified", url), pins.last_modified, fetched.last_modified)?,
        rev: agree(("rev", url), pins.rev()?, fetched.rev)?,
        rev_count: agree(("revCount", url), pins.rev_count, fetched.rev_count)?,
        ..fetched
    })
}

/// Where a path lies, given that it may be named after a store that is somewhere else. What that
/// store lacks may be the host's.
pub(crate) fn real_path(store: &dyn Store, path: &Path) -> PathBuf {
    if let (Some(real), Ok(rest)) = (store.real_dir(), path.strip_prefix(store.dir().as_str()))
        && rest.iter().next().is_none_or(|object| real.join(object).symlink_metadata().is_ok())
    {
        return real.join(rest).components().collect();
    }
    path.to_owned()
}

impl Fetcher {
    /// Copies a local tree. Yields its NAR's hash and the time of its newest file.
    fn add_path(&self, store: &dyn Store, path: &[u8]) -> Result<(Hash, u64)> {
        if !path.starts_with(b"/") {
            return Err(Error::new("it uses a relative path"));
        }
        let own = store.dir().parse(path).ok().filter(|path| path.name() == "source");
        let is_own = |hash: &Hash| store.dir().source_path("source", hash).ok() == own;
        if let Some(own) = &own
            && let Some(info) = store.path_info(own)?.filter(|info| is_own(&info.nar_hash))
        {
            store.add_temp_roots(&[own.clone()].into())?;
            return Ok((info.nar_hash, 0));
        }
        let root = real_path(store, &PathBuf::from_iter(Path::new(OsStr::from_bytes(path))));
        let admitted = self.gate.read(&root, LastLink::Keep)?;
        let source: &Path = (*admitted).as_ref();
        let (mut stamp, mut newest, mut files) = (Stamp::begin(), 0, 0);
        nix_exec_store::fs::for_each_status(source, |path, status| {
            stamp.add_file(path, status);
            newest = newest.max(status.st_mtime);
            files += 1;
        })?;
        let key = Key::new(("path", root.as_os_str().as_bytes()));
        let hash = self.copy_if_changed((store, "source"), &key, stamp, || {
            let title = format_args!("copying '{}' to the store", root.display());
            let _shown = (files > MANY_FILES).then(|| self.log.activity(title));
            Ok(store.add_file("source", CaMethod::Nar, HashAlgo::Sha256, source)?.nar_hash)
        })?;
        // The host's copy of a store path gives what ours will from now on.
        Ok((hash, if is_own(&hash) { 0 } else { newest as u64 }))
    }
}
