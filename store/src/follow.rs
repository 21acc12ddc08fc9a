//! From what a user types to the store object that it means.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use rustix::io::Errno;

use crate::{Store, StorePath};
use nix_exec_base::bail;
use nix_exec_base::{Context, Result};

/// The kernel's limit too.
const MAX_LINKS: usize = 40;

/// The first store object that `path` enters, by its name or where it lies, as links such as
/// `result` are followed. The object need not exist.
pub fn follow_to_store(store: &dyn Store, path: &Path) -> Result<StorePath> {
    let folders: Vec<_> =
        [Path::new(store.dir().as_str())].into_iter().chain(store.real_dir()).collect();
    let mut current = std::path::absolute(path).at("locating", path)?;
    for _ in 0..=MAX_LINKS {
        if let Some(name) =
            folders.iter().find_map(|folder| current.strip_prefix(folder).ok()?.iter().next())
        {
            return StorePath::from_base_name(name.as_bytes());
        }
        current = match step(&current) {
            Some(next) => next,
            None => bail!("path '{}' is not in the Nix store", current.display()),
        };
    }
    Err(Errno::LOOP).at("locating", path)
}

/// `path` with its first link or `..` resolved, if it has one.
fn step(path: &Path) -> Option<PathBuf> {
    let (mut done, mut rest) = (PathBuf::new(), path.components());
    loop {
        let component = rest.next()?;
        let target = match component {
            Component::ParentDir => PathBuf::new(),
            _ => {
                done.push(component);
                let Ok(target) = done.read_link() else { continue };
                target
            }
        };
        done.pop();
        return Some(done.join(target).join(rest));
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;
    use std::sync::Arc;

    use super::*;

    #[test]
    fn links_lead_to_an_object_that_lies_elsewhere() {
        let root = tempfile::tempdir().unwrap();
        let root = root.path();
        let store =
            crate::open_uri(&root.to_str().unwrap().parse().unwrap(), &Arc::default()).unwrap();
        let object = format!("nix/store/{}-a", "a".repeat(32));
        symlink(format!("/{object}"), root.join("result")).unwrap();
        symlink("result", root.join("alias")).unwrap();
        symlink("loop", root.join("loop")).unwrap();

        let follow = |path| follow_to_store(store.as_ref(), &root.join(path));
        for path in ["result", "alias/bin/a", "nix/../alias/", &object] {
            assert_eq!(follow(path).unwrap().name(), "a");
        }
        assert!(follow("loop").is_err() && follow("nix/store").is_err());
    }
}
