//! Opening a repository on this machine, and saying so if it is in a format that cannot be read.

use std::path::{Path, PathBuf};

use bstr::{BString, ByteSlice};
use gix::ObjectId;
use gix::sec::Permission;
use nix_exec_base::Context;
use nix_exec_base::gate::Gate;

use super::{Explain, Repository};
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
pub(super) fn open_local(path: &Path, gate: &Gate) -> Result<Repository> {
    Repository::open(gate, Vec::new(), || open(path, gix::open::Options::isolated()))
}

/// Those of the user's and the system's settings that decide how files are checked out.
///
/// They are read ahead for a confined repository. If it could read their files, which may hold
/// tokens, it could also have them quoted in an error.
pub(super) struct UserSettings(Vec<(&'static str, BString)>);

impl UserSettings {
    const ATTRIBUTES: &str = "core.attributesFile";
    const KEYS: [&str; 6] = [
        Self::ATTRIBUTES,
        "core.autocrlf",
        "core.eol",
        "core.fileMode",
        "core.ignoreCase",
        "core.symlinks",
    ];

    pub fn read() -> Result<Self> {
        let settings = gix::config::File::from_globals().explain()?;
        Ok(Self(Self::KEYS.iter().filter_map(|&key| Some((key, settings.string(key)?))).collect()))
    }

    /// Returns the files with the user's and the system's attributes.
    pub fn attribute_files(&self) -> Vec<PathBuf> {
        let named = self.0.iter().filter(|(key, _)| *key == Self::ATTRIBUTES).map(|(_, name)| {
            match name.strip_prefix(b"~/").zip(std::env::home_dir()) {
                Some((rest, home)) => home.join(rest.to_path_lossy()),
                None => name.to_path_lossy().into_owned(),
            }
        });
        let usual = [default_attribute_file(), Some("/etc/gitattributes".into())];
        named.chain(usual.into_iter().flatten()).filter(|file| file.is_file()).collect()
    }
}

pub(super) fn default_attribute_file() -> Option<PathBuf> {
    gix::path::env::xdg_config("attributes", &mut |name| std::env::var_os(name))
}

/// Opens a repository for its working tree. The user's and the system's settings and attributes
/// apply, since they decided how the files were checked out. gix reads those unless they are `given`.
pub(super) fn open_worktree(path: &Path, given: Option<&UserSettings>) -> Result<gix::Repository> {
    let mut allowed = gix::open::Permissions::isolated();
    let gix::open::Permissions { env, config, attributes } = &mut allowed;
    (env.home, env.xdg_config_home) = (Permission::Allow, Permission::Allow);
    [config.system, config.git, config.user] = [given.is_none(); 3];
    config.includes = true;
    (attributes.system, attributes.git) = (true, true);
    // Like git, we do not verify the index's checksum, which takes longer than reading it.
    let options = gix::open::Options::isolated().config_overrides(["index.skipHash=true"]);
    let mut repository = open(path, options.permissions(allowed))?;
    if let Some(UserSettings(given)) = given {
        let mut settings = repository.config_snapshot_mut();
        for &(key, ref value) in given {
            if settings.string(key).is_none() {
                settings.set_raw_value(key, value.as_bstr()).explain()?;
            }
        }
        settings.commit().explain()?;
    }
    check_refs(&repository)?;
    match repository.workdir() {
        Some(other) if other.canonicalize().ok() != path.canonicalize().ok() => {
            Err(Error::new(format!("core.worktree puts its files in '{}'", other.display())))
        }
        _ => Ok(repository),
    }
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
