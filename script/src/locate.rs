//! Finds files behind links that use the names of a store which lies elsewhere.

use std::path::{Path, PathBuf};

use nix_exec_base::links::{LastLink, resolve_path};
use nix_exec_store::Store;

/// The real path of the file named `path`, if there is one.
pub(crate) fn locate(store: &dyn Store, path: &Path) -> Option<PathBuf> {
    let real = |path: &Path| match (path.strip_prefix(store.dir().as_str()), store.real_dir()) {
        (Ok(inside), Some(folder)) => folder.join(inside),
        _ => path.to_owned(),
    };
    path.canonicalize().ok().or_else(|| {
        let read_link = |path: &Path| Ok::<_, ()>(real(path).read_link().ok());
        let resolved = resolve_path(&std::path::absolute(path).ok()?, LastLink::Follow, read_link);
        real(&resolved.ok()??).canonicalize().ok()
    })
}
