//! The folder that a local flake is edited in, and writing its lock file.

use std::ffi::OsStr;
use std::fs::Permissions;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};

use nix_exec_base::{Context, Log};
use nix_exec_store::StoreDir;

use super::below;
use crate::input::Source;
use crate::{FlakeRef, Input, Result};

/// The folder of a flake whose files are taken as they lie on disk, unless that is in the store.
pub(super) fn folder_of(flake: &FlakeRef, store: &StoreDir) -> Option<Vec<u8>> {
    let Input { source, reference, pins, .. } = &flake.input;
    let root = match source {
        Source::Path(path) => path,
        Source::Git(git) if git.url.scheme == "file" && pins.rev.is_none() => &git.url.path,
        _ => return None,
    };
    let is_free = reference.is_none() && pins.nar_hash.is_none() && store.split(root).is_err();
    is_free.then(|| below(root, &flake.dir))
}

/// Replaces the `flake.lock` in `folder` all at once. `in_git`, it also gets git to track it.
pub fn write_lock_file(folder: &[u8], text: &str, in_git: bool, log: &Log) -> Result<()> {
    let folder = Path::new(OsStr::from_bytes(folder));
    let named = folder.join("flake.lock");
    let path = named.canonicalize().unwrap_or(named);
    let write = || {
        let mut file = tempfile::Builder::new()
            .prefix(".flake.lock")
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(path.parent().unwrap_or(folder))?;
        if let Ok(old) = path.metadata() {
            file.as_file().set_permissions(old.permissions())?;
        }
        file.write_all(text.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist(&path).map_err(|failed| failed.error)
    };
    write().at("writing", &path)?;

    // The index is the user's, and only git itself keeps all of its extensions right.
    let git = |arguments: &[&str]| {
        let mut git = Command::new("git");
        git.args(arguments).args(["--", "flake.lock"]).current_dir(folder);
        for variable in ["GIT_DIR", "GIT_INDEX_FILE", "GIT_WORK_TREE"] {
            git.env_remove(variable);
        }
        git.stdin(Stdio::null()).output().is_ok_and(|output| output.status.success())
    };
    if in_git && !git(&["check-ignore"]) && !git(&["add", "--intent-to-add"]) {
        log.warn(format_args!("could not tell git of '{}'; run 'git add' on it", path.display()));
    }
    Ok(())
}
