//! Opening a repository on this machine, and saying so if it is in a format that cannot be read.

use std::path::Path;

use bstr::ByteSlice;
use gix::ObjectId;
use gix::sec::Permission;
use nix_exec_base::Context;
use nix_exec_base::gate::Gate;
use nix_exec_base::links::LastLink;
use rustix::fs::FileType;

use super::Explain;
use crate::{Error, Result};

/// The extensions that change nothing that is read, or that are checked where they matter.
const KNOWN_EXTENSIONS: [&str; 9] = [
    "compatObjectFormat",
    "noop",
    "noop-v1",
    "objectFormat",
    "partialClone",
    "preciousObjects",
    "refStorage",
    "relativeWorktrees",
    "worktreeConfig",
];

/// Opens a repository for its commits. Neither the user's settings nor git's variables, nor
/// `refs/replace`, can change what is read from it.
pub(super) fn open_local(path: &Path) -> Result<gix::Repository> {
    open(path, gix::open::Options::isolated())
}

/// Opens a repository for its working tree. The user's and the system's settings and attributes
/// apply, since they decided how the files were checked out.
pub(super) fn open_worktree(path: &Path) -> Result<gix::Repository> {
    let mut allowed = gix::open::Permissions::isolated();
    let gix::open::Permissions { env, config, attributes } = &mut allowed;
    (env.home, env.xdg_config_home) = (Permission::Allow, Permission::Allow);
    (config.system, config.git, config.user, config.includes) = (true, true, true, true);
    (attributes.system, attributes.git) = (true, true);
    // Like git, we do not verify the index's checksum, which takes longer than reading it.
    let options = gix::open::Options::isolated().config_overrides(["index.skipHash=true"]);
    let repository = open(path, options.permissions(allowed))?;
    check_refs(&repository)?;
    match repository.workdir() {
        Some(other) if other.canonicalize().ok() != path.canonicalize().ok() => {
            Err(Error::new(format!("core.worktree puts its files in '{}'", other.display())))
        }
        _ => Ok(repository),
    }
}

/// Asks `gate` about the repository at `path`, and about all the places that it borrows from.
pub(super) fn admit(path: &Path, gate: &Gate) -> Result<()> {
    gate.read(path, LastLink::Follow).at("opening the Git repository", path)?;
    let Ok(repository) = open_local(path) else { return Ok(()) };
    let mut places = repository.objects.store_ref().alternate_db_paths().explain()?;
    places.extend([repository.git_dir(), repository.common_dir()].map(Path::to_owned));
    let mut seen = std::collections::BTreeSet::new();
    while let Some(place) = places.pop() {
        if let Some(place) = place.canonicalize().ok().filter(|it| seen.insert(it.clone())) {
            gate.read(&place, LastLink::Follow)?;
            nix_exec_store::fs::for_each_status(&place, |entry, status| {
                // Hooks are often links, and are never read.
                if FileType::from_raw_mode(status.st_mode) == FileType::Symlink
                    && !entry.starts_with(place.join("hooks"))
                {
                    places.push(entry.into());
                }
            })?;
        }
    }
    Ok(())
}

fn open(path: &Path, options: gix::open::Options) -> Result<gix::Repository> {
    path.metadata().at("opening the Git repository", path)?;
    let opened = gix::open_opts(path, options).explain().and_then(check_extensions);
    let mut repository = opened.at("opening the Git repository", path)?;
    repository.objects.ignore_replacements = true;
    Ok(repository)
}

/// As git, which reads no repository of format 1 that has an extension unknown to it.
fn check_extensions(repository: gix::Repository) -> Result<gix::Repository> {
    let config = repository.config_snapshot();
    if config.integer("core.repositoryFormatVersion") == Some(1) {
        for section in config.plumbing().sections_by_name("extensions").into_iter().flatten() {
            for name in section.value_names().map(|name| name.to_string()) {
                if !KNOWN_EXTENSIONS.iter().any(|known| known.eq_ignore_ascii_case(&name)) {
                    return Err(Error::new(format!("extensions.{name} is not supported")));
                }
            }
        }
    }
    Ok(repository)
}

/// Fails if the repository's refs cannot be read. Its commits still can.
pub(super) fn check_refs(repository: &gix::Repository) -> Result<()> {
    match repository.config_snapshot().string("extensions.refStorage") {
        Some(format) if format != "files" => Err(Error::new(format!(
            "its refs are in the {} format, which is not supported; give a whole commit name as \
             'rev', or run 'git refs migrate --ref-format=files'",
            format.as_bstr()
        ))),
        _ => Ok(()),
    }
}

/// Gives the cause if an object could not be read because a partial clone left it out.
pub(super) fn explain_missing(repository: &gix::Repository, id: ObjectId, error: Error) -> Error {
    let config = repository.config_snapshot();
    let mut remotes = config.plumbing().sections_by_name("remote").into_iter().flatten();
    let is_partial = config.string("extensions.partialClone").is_some()
        || remotes.any(|remote| remote.value("promisor").is_some());
    match is_partial && !repository.has_object(id) {
        true => Error::new(format!(
            "the repository is a partial clone that lacks the object {id}; check the commit out \
             with git once, or fetch it from the origin"
        )),
        false => error,
    }
}
