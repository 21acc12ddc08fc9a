//! The tracked files of a working tree, as `fetchGit` takes them when it is given no revision.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use bstr::{BStr, BString, ByteSlice};
use gix::ObjectId;
use gix::filter::plumbing::Pipeline;
use gix::filter::plumbing::pipeline::CrlfRoundTripCheck;
use gix::index::entry::{Flags, Mode, Stat};
use nix_exec_store::Context;

use super::attributes::{self, Export};
use super::{Explain, export, find_commit, open_local};
use crate::progress::Progress;
use crate::tree::{self, Folder, Node, Spool};
use crate::{Error, Result};

pub(super) struct Worktree {
    pub repository: gix::Repository,
    /// `None` before the first commit.
    pub head: Option<ObjectId>,
    /// Whether a tracked file differs from the head commit's.
    pub dirty: bool,
    root: PathBuf,
    /// The tracked files that exist.
    files: Vec<BString>,
    submodules: Vec<(BString, Option<Worktree>)>,
}

impl Worktree {
    pub fn scan(root: &Path, with_submodules: bool) -> Result<Self> {
        let repository = open_local(root)?;
        let head = repository.head().explain()?.id().map(gix::Id::detach);
        let index = repository.index_or_empty().explain()?;
        let mut dirty = differs_from_head(&repository, head, &index)?;
        let trust_modes = repository.config_snapshot().boolean("core.fileMode").unwrap_or(true);
        let (mut files, mut submodules) = (Vec::new(), Vec::new());
        let mut comparer = Comparer { repository: &repository, index: &index, filters: None };
        let mut real_folder = PathBuf::new();
        for entry in index.entries() {
            let name = entry.path(&index);
            name.split_str("/").try_for_each(|part| export::check_name(part.as_bstr()))?;
            let path = root.join(OsStr::from_bytes(name));
            if entry.flags.contains(Flags::SKIP_WORKTREE) && !path.exists() {
                return Err(Error::new(
                    "it is a sparse checkout; name a 'rev' or a 'ref' to fetch",
                ));
            }
            let metadata = fs::symlink_metadata(&path).ok();
            let metadata = metadata.filter(|_| lies_in_real_folders(root, name, &mut real_folder));
            if entry.mode.is_submodule() {
                if with_submodules {
                    let present =
                        metadata.is_some_and(|it| it.is_dir()) && path.join(".git").exists();
                    let inner = present.then(|| Self::scan(&path, true)).transpose()?;
                    dirty |= inner.as_ref().is_some_and(|inner| inner.dirty);
                    submodules.push((name.to_owned(), inner));
                }
            } else if let Some(metadata) = metadata.filter(|it| it.is_file() || it.is_symlink()) {
                let mode = match metadata.is_symlink() {
                    true => Mode::SYMLINK,
                    false if !trust_modes && entry.mode != Mode::SYMLINK => entry.mode,
                    false if is_executable(&metadata) => Mode::FILE_EXECUTABLE,
                    false => Mode::FILE,
                };
                dirty = dirty
                    || mode != entry.mode
                    || comparer.is_modified(&path, entry).at("reading", &path)?;
                files.push(name.to_owned());
            } else {
                dirty = true;
            }
        }
        drop(comparer);
        Ok(Self { repository, head, dirty, root: root.to_owned(), files, submodules })
    }

    pub fn has_submodules(&self) -> bool {
        !self.submodules.is_empty()
    }

    pub fn read(
        &self,
        export: Export,
        spool: &mut Spool,
        progress: &mut Progress,
    ) -> Result<Folder> {
        let mut root = Folder::new();
        for name in &self.files {
            let path = self.root.join(OsStr::from_bytes(name));
            let node = read_file(&path, spool, progress).at("reading", &path)?;
            tree::insert(&mut root, spool, name, node)?;
        }
        attributes::apply(export, None, &mut root, spool)?;
        for (name, inner) in &self.submodules {
            let folder =
                inner.as_ref().map(|inner| inner.read(export, spool, progress)).transpose()?;
            tree::insert(&mut root, spool, name, Node::Folder(folder.unwrap_or_default()))?;
        }
        Ok(root)
    }
}

fn read_file(path: &Path, spool: &mut Spool, progress: &mut Progress) -> Result<Node> {
    let metadata = fs::symlink_metadata(path)?;
    progress.advance(metadata.len())?;
    if metadata.is_symlink() {
        return Node::symlink(fs::read_link(path)?.as_os_str().as_bytes());
    }
    Ok(Node::File {
        executable: is_executable(&metadata),
        contents: spool.append(File::open(path)?)?,
    })
}

fn is_executable(metadata: &fs::Metadata) -> bool {
    metadata.permissions().mode() & 0o100 != 0
}

/// Whether no folder above `name` has become a symlink. `last` saves checking a folder twice.
fn lies_in_real_folders(root: &Path, name: &BStr, last: &mut PathBuf) -> bool {
    let folder = Path::new(OsStr::from_bytes(name)).parent().unwrap_or(Path::new(""));
    let mut unchecked = folder.ancestors().take_while(|above| !last.starts_with(above));
    let real = !unchecked.any(|above| root.join(above).is_symlink());
    if real {
        folder.clone_into(last);
    }
    real
}

fn differs_from_head(
    repository: &gix::Repository,
    head: Option<ObjectId>,
    index: &gix::index::State,
) -> Result<bool> {
    fn files(index: &gix::index::State) -> impl Iterator<Item = (&BStr, ObjectId, Mode, u32)> {
        let entries = index.entries().iter().filter(|entry| !entry.mode.is_submodule());
        entries.map(|entry| (entry.path(index), entry.id, entry.mode, entry.stage_raw()))
    }
    let Some(head) = head else { return Ok(files(index).next().is_some()) };
    let tree = find_commit(repository, head)?.tree_id().explain()?;
    Ok(!files(index).eq(files(&repository.index_from_tree(&tree).explain()?.into())))
}

/// Compares files with their entries in the index.
struct Comparer<'a> {
    repository: &'a gix::Repository,
    index: &'a gix::index::State,
    /// The attributes, and what undoes `eol` and `ident`. Few scans need them.
    filters: Option<(gix::AttributeStack<'a>, Pipeline)>,
}

impl Comparer<'_> {
    /// As git does it: a file whose times and size are those in the index is not read.
    fn is_modified(&mut self, path: &Path, entry: &gix::index::Entry) -> Result<bool> {
        let options = gix::index::entry::stat::Options { use_nsec: true, ..Default::default() };
        let metadata = gix::index::fs::Metadata::from_path_no_follow(path)?;
        if Stat::from_fs(&metadata).is_ok_and(|stat| stat.matches(&entry.stat, options))
            && !entry.stat.is_racy(self.index.timestamp(), options)
        {
            return Ok(false);
        }
        let differs = |contents: &[u8]| {
            let id = gix::objs::compute_hash(entry.id.kind(), gix::objs::Kind::Blob, contents);
            id.explain().map(|id| id != entry.id)
        };
        if metadata.is_symlink() {
            return differs(fs::read_link(path)?.as_os_str().as_bytes());
        }
        let contents = fs::read(path)?;
        Ok(differs(&contents)? && differs(&self.as_committed(&contents, entry.path(self.index))?)?)
    }

    /// What `git add` would store, were it to run no filter program.
    fn as_committed(&mut self, contents: &[u8], name: &BStr) -> Result<Vec<u8>> {
        let (attributes, pipeline) = match &mut self.filters {
            Some(filters) => filters,
            none => {
                let source = gix::worktree::stack::state::attributes::Source::WorktreeThenIdMapping;
                let attributes = self.repository.attributes_only(self.index, source).explain()?;
                let mut options = gix::filter::Pipeline::options(self.repository).explain()?;
                (options.drivers, options.crlf_roundtrip_check) =
                    (Vec::new(), CrlfRoundTripCheck::Skip);
                none.insert((
                    attributes,
                    Pipeline::new(Default::default(), gix::hash::Kind::Sha1, options),
                ))
            }
        };
        let name = Path::new(OsStr::from_bytes(name));
        let file = attributes.at_path(name, None).explain()?;
        let mut find = |_: &BStr, found: &mut _| _ = file.matching_attributes(found);
        let mut stored = Vec::new();
        pipeline
            .convert_to_git(contents, name, &mut find, &mut |_| Ok(None))
            .explain()?
            .read_to_end(&mut stored)?;
        Ok(stored)
    }
}
