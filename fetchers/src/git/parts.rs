//! Asks for the grants that a local repository needs, so that a refusal can name them.
//!
//! Nothing rests on this list being complete: a part that it misses cannot be opened, since the
//! repository is used only while it is [confined](super::confined).

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use nix_exec_base::gate::{Admitted, Gate};
use nix_exec_base::links::LastLink;
use nix_exec_base::{Context, ErrorKind};
use rustix::fs::FileType;

use crate::Result;

/// Asks about the repository at `path`, and about all the places that it takes objects and refs from.
pub(super) fn admit_repository(path: &Path, gate: &Gate) -> Result<()> {
    gate.read(path, LastLink::Follow).at("opening the Git repository", path)?;
    let dot_git = path.join(".git");
    let has_dot_git = dot_git.symlink_metadata().is_ok();
    let mut places = vec![if has_dot_git { dot_git } else { path.to_owned() }];
    let mut seen = BTreeSet::new();
    while let Some(place) = places.pop() {
        let Some(admitted) = if_there(&place, gate)? else { continue };
        let pinned: &Path = (*admitted).as_ref();
        let status = pinned.metadata()?;
        if !seen.insert((status.dev(), status.ino())) {
            continue;
        }
        if !status.is_dir() {
            let text = if place.ends_with(".git") { read(&place, gate)? } else { Vec::new() };
            places.extend(paths_in(text.strip_prefix(b"gitdir: ").unwrap_or_default(), path));
            continue;
        }
        // Hooks are often links, and are never read.
        let hooks = pinned.join("hooks");
        nix_exec_store::fs::for_each_status(pinned, |entry, status| {
            if FileType::from_raw_mode(status.st_mode).is_symlink() && !entry.starts_with(&hooks) {
                places.extend(entry.strip_prefix(pinned).map(|below| place.join(below)));
            }
        })?;
        if_there(&place.join("objects"), gate)?;
        for (list, base) in
            [("commondir", ""), ("objects/info/alternates", "objects"), ("info/alternates", "")]
        {
            places.extend(paths_in(&read(&place.join(list), gate)?, &place.join(base)));
        }
    }
    Ok(())
}

/// Asks about the files that only a working tree's settings and submodules lead to.
pub(super) fn admit_worktree(root: &Path, with_submodules: bool, gate: &Gate) -> Result<()> {
    let git_directory = root.join(".git");
    let settings = read(&git_directory.join("config"), gate)?;
    let source = gix::config::file::Metadata::api();
    if let Ok(settings) =
        gix::config::File::from_bytes_no_includes(&settings, source, Default::default())
    {
        let includes = settings.strings("include.path").unwrap_or_default();
        let named = includes.into_iter().map(|name| (name, &*git_directory));
        for (name, base) in
            named.chain(settings.string("core.attributesFile").map(|name| (name, root)))
        {
            let in_home = name.strip_prefix(b"~/").zip(std::env::home_dir());
            let (name, base) = in_home.unwrap_or((&name, base.to_owned()));
            paths_in(name, &base).try_for_each(|file| if_there(&file, gate).map(drop))?;
        }
    }
    if !with_submodules {
        return Ok(());
    }
    let submodules = super::export::submodule_urls(&read(&root.join(".gitmodules"), gate)?)?;
    for (name, _) in submodules {
        let path = root.join(name.to_path_lossy());
        let is_below = root.canonicalize().is_ok_and(|root| {
            path.canonicalize().is_ok_and(|path| path != root && path.starts_with(root))
        });
        if is_below && path.join(".git").symlink_metadata().is_ok() {
            admit_repository(&path, gate)?;
            admit_worktree(&path, true, gate)?;
        }
    }
    Ok(())
}

/// Yields the path on each line of a text.
fn paths_in<'a>(text: &'a [u8], base: &'a Path) -> impl Iterator<Item = PathBuf> + 'a {
    let lines = text.lines().filter(|line| !matches!(line, [] | [b'#', ..]));
    lines.map(|line| base.join(line.to_path_lossy()))
}

/// Only a refusal is an error here. gix reports the others, if they matter.
fn if_there(path: &Path, gate: &Gate) -> Result<Option<Admitted>> {
    match gate.read(path, LastLink::Follow) {
        Err(error) if error.kind() == ErrorKind::Refused => Err(error),
        outcome => Ok(outcome.ok()),
    }
}

/// Returns the contents of a regular file, or none if it is anything else.
fn read(path: &Path, gate: &Gate) -> Result<Vec<u8>> {
    let file = if_there(path, gate)?.filter(|file| (**file).as_ref().is_file());
    Ok(file.and_then(|file| std::fs::read(&*file).ok()).unwrap_or_default())
}
