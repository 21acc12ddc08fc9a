//! Finds files behind links that use the names of a store which lies elsewhere.

use std::path::{Path, PathBuf};

use nix_exec_store::Store;

/// The kernel's limit too.
const MAX_LINKS: usize = 40;

/// Where the file named `path` lies, without links, if there is one.
pub(crate) fn locate(store: &dyn Store, path: &Path) -> Option<PathBuf> {
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        if let Ok(found) = path.canonicalize() {
            return Some(found);
        }
        path = match path.strip_prefix(store.dir().as_str()) {
            Ok(inside) if store.real_dir()? != store.dir().as_str() => {
                store.real_dir()?.join(inside)
            }
            // The deepest part that is there at all must be the link that dangles.
            _ => {
                let link = path.ancestors().find(|part| part.symlink_metadata().is_ok())?;
                let target = link.parent()?.join(link.read_link().ok()?);
                target.components().chain(path.strip_prefix(link).ok()?.components()).collect()
            }
        };
    }
    None
}
