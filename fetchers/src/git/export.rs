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
use super::{Explain, find_commit, open_local};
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

impl Exporter<'_> {
    pub fn tree(&self, repository: &gix::Repository, at: &Location, id: ObjectId) -> Result<Tree> {
        let mut spool = Spool::new()?;
        let root = self.commit(repository, at, id, &mut spool, 0)?;
        spool.finish(Node::Folder(root))
    }

    fn commit(
        &self,
        repository: &gix::Repository,
        at: &Location,
        id: ObjectId,
        spool: &mut Spool,
        depth: usize,
    ) -> Result<Folder> {
        let commit = find_commit(repository, id)?;
        let progress = self.fetcher.progress(format!("reading '{at}'"));
        let mut reader = Reader { repository, spool, progress, gitlinks: Vec::new() };
        let mut root = reader.folder(commit.tree_id().explain()?.detach(), b"".into(), depth)?;
        let Reader { gitlinks, .. } = reader;
        let urls = match tree::lookup(&root, b".gitmodules") {
            Some(Node::File { contents, .. }) if self.submodules => {
                submodule_urls(&spool.read(*contents)?)?
            }
            _ => Vec::new(),
        };
        attributes::apply(self.export, Source::Commit(&commit), &mut root, spool)?;

        for Gitlink { path, commit } in gitlinks {
            let declared =
                urls.iter().find(|(own, _)| tree::components(own).eq(tree::components(&path)));
            let (Some((_, url)), Some(_)) = (declared, tree::lookup(&root, &path)) else {
                continue;
            };
            let depth = depth + tree::components(&path).count();
            let folder = self
                .open_submodule(repository, at, path.as_ref(), url, commit)
                .and_then(|(repository, at)| self.commit(&repository, &at, commit, spool, depth))
                .context(|| format!("in the submodule '{path}'"))?;
            tree::mount(&mut root, &path, folder);
        }
        Ok(root)
    }

    fn open_submodule(
        &self,
        parent: &gix::Repository,
        parent_at: &Location,
        path: &BStr,
        url: &[u8],
        commit: ObjectId,
    ) -> Result<(gix::Repository, Location)> {
        if let Some(folder) = parent.workdir().map(|root| root.join(OsStr::from_bytes(path)))
            && let Ok(repository) = open_local(&folder)
            && repository.has_object(commit)
        {
            return Ok((repository, Location::Local(folder).admitted(&self.fetcher.gate)?));
        }
        // A clone's submodules lie beside its origin; a mirror has none.
        let origin = match parent_at {
            Location::Local(_) => parent.config_snapshot().string("remote.origin.url"),
            Location::Remote(_) => None,
        };
        let base = origin.map_or_else(|| Ok(parent_at.clone()), |url| Location::parse(&url))?;
        let at = base.join(url)?.admitted(&self.fetcher.gate)?;
        let repository = match (&at, parent_at) {
            (Location::Remote(url), _) => {
                Mirror::with_commit(self.fetcher, self.cache, url, History::Shallow, commit)
                    .context(|| format!("fetching '{at}'"))?
            }
            (Location::Local(path), Location::Local(_)) => open_local(path)?,
            (Location::Local(_), Location::Remote(_)) => {
                let why = "a remote repository may not take a submodule from this machine";
                return Err(Error::new(format!("refusing to read '{at}': {why}")));
            }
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
