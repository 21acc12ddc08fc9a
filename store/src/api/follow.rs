//! From what a user types to the store object that it means.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::io::Errno;

use crate::api::Store;
use crate::format::StorePath;
use nix_exec_base::bail;
use nix_exec_base::links::{LastLink, resolve_path};
use nix_exec_base::{Context, Result};

/// The first store object that `path` enters, by its name or where it lies, as links such as
/// `result` are followed. The object need not exist.
pub fn follow_to_store(store: &dyn Store, path: &Path) -> Result<StorePath> {
    let real =
        |folder| resolve_path(folder, LastLink::Follow, |it| Ok::<_, ()>(it.read_link().ok()));
    let folders = [Path::new(store.dir().as_str())].into_iter().chain(store.real_dir());
    let folders: Vec<_> = folders.filter_map(|folder| real(folder).ok()?).collect();
    let absolute = std::path::absolute(path).at("locating", path)?;
    // The walk is ended at the first object.
    let walked = resolve_path(&absolute, LastLink::Follow, |step| {
        match folders.iter().find_map(|folder| step.strip_prefix(folder).ok()?.iter().next()) {
            Some(name) => Err(StorePath::from_base_name(name.as_bytes())),
            None => Ok(step.read_link().ok()),
        }
    });
    match walked {
        Err(object) => object,
        Ok(Some(outside)) => bail!("path '{}' is not in the Nix store", outside.display()),
        Ok(None) => Err(Errno::LOOP).at("locating", path),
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
            crate::backend::open_uri(&root.to_str().unwrap().parse().unwrap(), &Arc::default())
                .unwrap();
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
