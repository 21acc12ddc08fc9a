//! From the names of files to where they lie, when a store's paths are not where they are named.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use rustix::io::Errno;

use crate::error::bail;
use crate::{Context, Result, Store, StorePath};

/// The kernel's limit too.
const MAX_LINKS: usize = 40;

/// Where the file named `path` lies. Links on the way are followed as they would be if the store
/// were in place, and the last one too if `follow_last`. The file need not exist.
pub fn locate(store: &dyn Store, path: &Path, follow_last: bool) -> Result<PathBuf> {
    walk(store, path, follow_last, |_| false).map(|named| translate(store, &named))
}

/// The store object that `path` is in or leads to, such as that of a `result` link.
pub fn follow_to_store(store: &dyn Store, path: &Path) -> Result<StorePath> {
    let is_object = |path: &Path| {
        path.parent().is_some_and(|parent| {
            parent == Path::new(store.dir().as_str()) || Some(parent) == store.real_dir()
        })
    };
    let found = walk(store, path, true, is_object)?;
    match found.file_name().filter(|_| is_object(&found)) {
        Some(name) => StorePath::from_base_name(name.as_bytes()),
        None => bail!("path '{}' is not in the Nix store", found.display()),
    }
}

fn translate(store: &dyn Store, path: &Path) -> PathBuf {
    match (path.strip_prefix(store.dir().as_str()), store.real_dir()) {
        (Ok(inside), Some(real)) => real.join(inside).components().collect(),
        _ => path.to_owned(),
    }
}

/// Resolves `path` one component at a time, until all is done or `stop` says so.
fn walk(
    store: &dyn Store,
    path: &Path,
    follow_last: bool,
    stop: impl Fn(&Path) -> bool,
) -> Result<PathBuf> {
    let mut rest = std::path::absolute(path).at("locating", path)?;
    let mut done = PathBuf::new();
    for _ in 0..=MAX_LINKS {
        let mut components = rest.components();
        let target = loop {
            match components.next() {
                None => return Ok(done),
                Some(Component::ParentDir) => _ = done.pop(),
                Some(Component::CurDir) => {}
                Some(component) => done.push(component),
            }
            if stop(&done) || (!follow_last && components.clone().next().is_none()) {
                return Ok(done);
            }
            // The store's own folder keeps its name, even if a link leads to it.
            if !Path::new(store.dir().as_str()).starts_with(&done)
                && !store
                    .real_dir()
                    .is_some_and(|real| real.starts_with(&done) && rest.starts_with(real))
                && let Ok(target) = translate(store, &done).read_link()
            {
                break target;
            }
        };
        done.pop();
        rest = target.join(components);
    }
    Err(Errno::LOOP).at("locating", path)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;
    use std::sync::Arc;

    use super::*;

    #[test]
    fn links_are_followed_as_if_the_store_were_in_place() {
        let root = tempfile::tempdir().unwrap();
        let root = root.path().canonicalize().unwrap();
        let store =
            crate::open_uri(&root.to_str().unwrap().parse().unwrap(), &Arc::default()).unwrap();
        let [a, b] = ["a", "b"].map(|name| format!("nix/store/{}-{name}", name.repeat(32)));
        std::fs::create_dir_all(root.join(&a)).unwrap();
        symlink(format!("/{b}/lib"), root.join(&a).join("link")).unwrap();
        symlink(format!("/{a}"), root.join("result")).unwrap();
        symlink("loop", root.join("loop")).unwrap();

        let located = |path, follow_last| locate(store.as_ref(), &root.join(path), follow_last);
        assert_eq!(located("result/link/../file", false), Ok(root.join(&b).join("file")));
        assert_eq!(located("result/link", true), Ok(root.join(&b).join("lib")));
        assert_eq!(located("result/link", false), Ok(root.join(&a).join("link")));
        assert!(located("loop", true).is_err());
        assert_eq!(follow_to_store(store.as_ref(), &root.join("result/link")).unwrap().name(), "a");
        assert!(follow_to_store(store.as_ref(), &root).is_err());
    }
}
