//! From a commit, and those of its submodules, to a tree.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use bstr::{BStr, BString, ByteSlice};
use gix::ObjectId;
use gix::objs::tree::EntryKind;
use nix_exec_base::Context;

use super::attributes::{self, Export, Source};
use super::local::explain_missing;
use super::location::Location;
use super::mirror::{History, Mirror};
use super::{Explain, Repository, find_commit, open_local};
use crate::cache::Cache;
use crate::progress::Progress;
use crate::tree::{self, Folder, Node, Spool, Tree};
use crate::{Error, Fetcher, Result};

pub(super) struct Exporter<'a> {
    pub fetcher: &'a Fetcher,
    /// Where submodules are mirrored.
    pub cache: &'a Cache,
    pub export: Export,
    pub submodules: bool,
}

/// A place in a tree that holds a commit of another repository.
struct Gitlink {
    path: BString,
    commit: ObjectId,
}

/// A submodule that `.gitmodules` declares and that is exported.
struct Submodule {
    link: Gitlink,
    url: BString,
}

impl Exporter<'_> {
    pub fn tree(&self, repository: &mut Repository, at: &Location, id: ObjectId) -> Result<Tree> {
        let mut spool = Spool::new()?;
        let root = self.commit(repository, at, id, &mut spool, 0)?;
        spool.finish(Node::Folder(root))
    }

    fn commit(
        &self,
        repository: &mut Repository,
        at: &Location,
        id: ObjectId,
        spool: &mut Spool,
        depth: usize,
    ) -> Result<Folder> {
        let progress = self.fetcher.progress(format!("reading '{at}'"));
        let (mut root, submodules) = repository.with(|repository| {
            self.own_files(Reader { repository, spool, progress, gitlinks: Vec::new() }, id, depth)
        })?;
        for Submodule { link: Gitlink { path, commit }, url } in submodules {
            let depth = depth + tree::components(&path).count();
            let folder = self
                .open_submodule(repository, at, path.as_ref(), &url, commit)
                .and_then(|(mut inner, at)| self.commit(&mut inner, &at, commit, spool, depth))
                .context(|| format!("in the submodule '{path}'"))?;
            tree::mount(&mut root, &path, folder);
        }
        Ok(root)
    }

    /// Reads a commit, and returns the submodules that are yet to be filled in.
    fn own_files(
        &self,
        mut reader: Reader,
        id: ObjectId,
        depth: usize,
    ) -> Result<(Folder, Vec<Submodule>)> {
        let commit = find_commit(reader.repository, id)?;
        let mut root = reader.folder(commit.tree_id().explain()?.detach(), b"".into(), depth)?;
        let Reader { gitlinks, spool, .. } = reader;
        let urls = match tree::lookup(&root, b".gitmodules") {
            Some(Node::File { contents, .. }) if self.submodules => {
                submodule_urls(&spool.read(*contents)?)?
            }
            _ => Vec::new(),
        };
        attributes::apply(self.export, Source::Commit(&commit), &mut root, spool)?;
        let declared = |link: Gitlink| {
            tree::lookup(&root, &link.path)?;
            let is_it = |path: &[u8]| tree::components(path).eq(tree::components(&link.path));
            let (_, url) = urls.iter().find(|(path, _)| is_it(path))?;
            Some(Submodule { link, url: url.clone() })
        };
        let submodules = gitlinks.into_iter().filter_map(declared).collect();
        Ok((root, submodules))
    }

    fn open_submodule(
        &self,
        parent: &mut Repository,
        parent_at: &Location,
        path: &BStr,
        url: &[u8],
        commit: ObjectId,
    ) -> Result<(Repository, Location)> {
        let gate = &self.fetcher.gate;
        let (checked_out, origin) = parent.with(|parent| {
            let folder = parent.workdir().map(|root| root.join(OsStr::from_bytes(path)));
            Ok((folder, parent.config_snapshot().string("remote.origin.url")))
        })?;
        if let Some(folder) = checked_out.filter(|folder| folder.symlink_metadata().is_ok()) {
            let at = Location::Local(folder.clone()).admitted(gate)?;
            if let Ok(mut repository) = open_local(&folder, gate)
                && repository.with(|repository| Ok(repository.has_object(commit)))?
            {
                return Ok((repository, at));
            }
        }
        // A clone's submodules lie beside its origin; a mirror has none.
        let origin = origin.filter(|_| matches!(parent_at, Location::Local(_)));
        let base = origin.map_or_else(|| Ok(parent_at.clone()), |url| Location::parse(&url))?;
        let at = base.join(url)?;
        let repository = match (&at, parent_at) {
            (Location::Local(_), Location::Remote(_)) => {
                let why = "a remote repository may not take a submodule from this machine";
                return Err(Error::new(format!("refusing to read '{at}': {why}")));
            }
            _ => match at.clone().admitted(gate)? {
                Location::Local(path) => open_local(&path, gate)?,
                Location::Remote(url) => {
                    Mirror::with_commit(self.fetcher, self.cache, &url, History::Shallow, commit)
                        .context(|| format!("fetching '{at}'"))?
                }
            },
        };
        Ok((repository, at))
    }
}

/// The path and URL of each entry in `.gitmodules`.
pub(super) fn submodule_urls(text: &[u8]) -> Result<Vec<(BString, BString)>> {
    let source = gix::config::file::Metadata::api();
    let file = gix::config::File::from_bytes_no_includes(text, source, Default::default());
    let file = file.explain().context(|| "reading .gitmodules")?;
    let sections = file.sections_by_name("submodule").into_iter().flatten();
    Ok(sections.filter_map(|entry| Some((entry.value("path")?, entry.value("url")?))).collect())
}

/// Refuses a name that git would take for its own folder, on this file system or another.
pub(super) fn check_name(name: &BStr) -> Result<()> {
    let options = gix::validate::path::component::Options {
        protect_windows: false,
        protect_hfs: true,
        protect_ntfs: true,
    };
    gix::validate::path::component(name, None, options)
        .map(drop)
        .map_err(|_| Error::new(format!("{name:?} is not allowed as a file name")))
}

struct Reader<'a> {
    repository: &'a gix::Repository,
    spool: &'a mut Spool,
    progress: Progress,
    gitlinks: Vec<Gitlink>,
}

impl Reader<'_> {
    /// `prefix` is empty or ends in `/`.
    fn folder(&mut self, id: ObjectId, prefix: &BStr, depth: usize) -> Result<Folder> {
        let mut folder = Folder::new();
        let tree = self.repository.find_tree(id).explain();
        for entry in tree.map_err(|error| explain_missing(self.repository, id, error))?.iter() {
            let entry = entry.explain()?;
            let (name, id) = (entry.filename(), entry.object_id());
            let path = || BString::from([&**prefix, &**name].concat());
            let checked = check_name(name).and_then(|()| self.spool.admit(name, depth));
            checked.context(|| format!("refusing the tree's entry '{}'", path()))?;
            let node = match entry.kind() {
                EntryKind::Tree => {
                    let prefix = [&**prefix, &**name, b"/"].concat();
                    Node::Folder(self.folder(id, prefix.as_bstr(), depth + 1)?)
                }
                EntryKind::Commit => {
                    self.gitlinks.push(Gitlink { path: path(), commit: id });
                    Node::Folder(Folder::new())
                }
                kind => self.blob(id, kind).context(|| format!("reading '{}'", path()))?,
            };
            // A symlink and a folder of one name are how a tree would write through a link.
            if folder.insert(name.into(), node).is_some() {
                return Err(Error::new(format!("refusing a tree that has '{}' twice", path())));
            }
        }
        Ok(folder)
    }

    fn blob(&mut self, id: ObjectId, kind: EntryKind) -> Result<Node> {
        let blob = self.repository.find_blob(id).explain();
        let blob = blob.map_err(|error| explain_missing(self.repository, id, error))?;
        self.progress.advance(blob.data.len() as u64)?;
        if kind == EntryKind::Link {
            return Node::symlink(&blob.data[..]);
        }
        let contents = self.spool.append(&blob.data[..])?;
        Ok(Node::File { executable: kind == EntryKind::BlobExecutable, contents })
    }
}
