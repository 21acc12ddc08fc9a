//! Finds the real path of a file. A store may name its paths `/nix/store/…` and keep them elsewhere, and
//! symbolic links, inside it and outside, use the names.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use bstr::ByteSlice;
use nix_exec_base::links;
use nix_exec_evaluator::{Error, Result};
use nix_exec_store::StorePath;
use rustc_hash::FxHashMap;

use super::{IntoEval, Link, Resources};

pub(crate) fn os_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// Whether something like the hash of a store path follows a slash in `text`. If not, the store
/// need not be opened to know that the text names nothing in it.
pub(crate) fn may_mention_store(text: &[u8]) -> bool {
    text.split(|&byte| byte == b'/').skip(1).any(|part| {
        part.get(StorePath::HASH_LEN) == Some(&b'-')
            && part[..StorePath::HASH_LEN].iter().all(u8::is_ascii_alphanumeric)
    })
}

pub(crate) fn is_absence(error: &std::io::Error) -> bool {
    matches!(error.kind(), std::io::ErrorKind::NotFound | std::io::ErrorKind::NotADirectory)
}

/// Where a path leads, if it is a symbolic link.
pub(super) type Target = Option<Vec<u8>>;

/// The folder that store paths are named in and the one that they lie in, once that is known.
pub(super) type StoreFolders = Arc<OnceLock<(PathBuf, PathBuf)>>;

/// The trees that this run has fetched. They are valid, refer to nothing, never change and are kept
/// from collection, so the store is not asked about them, and each of their links is read once.
#[derive(Default)]
pub(super) struct FetchedTrees {
    real_paths: RefCell<FxHashMap<StorePath, PathBuf>>,
    targets: RefCell<FxHashMap<Box<[u8]>, Target>>,
    pub folders: StoreFolders,
}

impl FetchedTrees {
    pub fn contains(&self, object: &StorePath) -> bool {
        self.real_paths.borrow().contains_key(object)
    }
}

impl Resources {
    pub(super) fn note_fetched(&self, object: &StorePath) -> Result<()> {
        if let Some(real) = self.real_path(object).into_eval()? {
            let folders = (self.dir()?.as_str().into(), real.parent().unwrap_or(&real).into());
            _ = self.fetched.folders.set(folders);
            self.fetched.real_paths.borrow_mut().insert(object.clone(), real);
        }
        Ok(())
    }

    /// The store path that `path` is or is under, and the rest of it.
    pub(crate) fn split_store_path<'p>(
        &self,
        path: &'p [u8],
    ) -> Result<Option<(StorePath, &'p [u8])>> {
        Ok(if may_mention_store(path) { self.dir()?.split(path).ok() } else { None })
    }

    fn real_path(&self, object: &StorePath) -> nix_exec_base::Result<Option<PathBuf>> {
        if let Some(real) = self.fetched.real_paths.borrow().get(object) {
            return Ok(Some(real.clone()));
        }
        let store = self.store.store()?.as_ref();
        Ok(store.mirror(&[object.clone()].into())?.unwrap_or(store).real_path(object))
    }

    /// The real path of `path`, not minding symbolic links. What the store lacks may be the host's.
    pub(crate) fn translate(&self, path: &[u8]) -> Result<PathBuf> {
        if let Some((object, rest)) = self.split_store_path(path)?
            && let Some(real) = self.real_path(&object).into_eval()?
            && (self.fetched.contains(&object) || self.machine.file_type(&real, Link::Keep).is_ok())
        {
            let mut real = real.into_os_string().into_vec();
            real.extend(rest.first().filter(|&&first| first != b'/').map(|_| b'/'));
            real.extend(rest);
            return Ok(std::ffi::OsString::from_vec(real).into());
        }
        Ok(os_path(path).into())
    }

    /// What [`links::resolve`] needs in order to follow `path`.
    pub(super) fn targets_along(&self, path: &[u8]) -> Result<impl FnMut(&[u8]) -> Result<Target>> {
        let object = self.split_store_path(path)?.filter(|it| self.fetched.contains(&it.0));
        let tree = object.map(|(_, rest)| &path[..path.len() - rest.len()]);
        let is_within = |inner: &[u8], outer: &[u8]| {
            inner.strip_prefix(outer).is_some_and(|rest| matches!(rest, [] | [b'/', ..]))
        };
        Ok(move |step: &[u8]| {
            let read = || -> Result<Target> {
                let target = self.machine.read_link(&self.translate(step)?).ok();
                Ok(target.map(|target| target.into_os_string().into_vec()))
            };
            match tree {
                Some(tree) if is_within(step, tree) => {
                    let known = self.fetched.targets.borrow().get(step).cloned();
                    known.map_or_else(
                        || {
                            let target = read()?;
                            self.fetched.targets.borrow_mut().insert(step.into(), target.clone());
                            Ok(target)
                        },
                        Ok,
                    )
                }
                Some(tree) if is_within(tree, step) => Ok(None),
                _ => read(),
            }
        })
    }

    /// An absolute path without its symbolic links, by the names that programs know it by.
    pub(crate) fn resolve(&self, path: &[u8], last: Link) -> Result<Vec<u8>> {
        links::resolve(path, last, self.targets_along(path)?)?.ok_or_else(|| {
            let path = path.as_bstr();
            Error::other(format!(
                "too many symbolic links encountered while traversing the path '{path}'"
            ))
        })
    }

    /// Does something to the file that the absolute `path` names, by its real path.
    pub(crate) fn access<T>(
        &self,
        path: &[u8],
        last: Link,
        mut operation: impl FnMut(&Path) -> std::io::Result<T>,
    ) -> Result<std::io::Result<T>> {
        let mut direct = None;
        if !may_mention_store(path) {
            match operation(os_path(path)) {
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => direct = Some(error),
                result => return Ok(result),
            }
        }
        let resolved = self.resolve(path, last)?;
        Ok(match direct {
            Some(error) if !may_mention_store(&resolved) => Err(error),
            _ => operation(&self.translate(&resolved)?),
        })
    }
}
