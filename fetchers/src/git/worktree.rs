//! The tracked files of a working tree, as `fetchGit` takes them when it is given no revision.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use bstr::{BStr, BString, ByteSlice};
use gix::ObjectId;
use gix::filter::plumbing::Pipeline;
use gix::filter::plumbing::pipeline::CrlfRoundTripCheck;
use gix::index::entry::{Flags, Mode, Stat};
use nix_exec_base::Context;
use nix_exec_store::{Hash, HashAlgo, Hasher};

use super::attributes::{self, Export, Source, WorktreeRules};
use super::local::open_worktree;
use super::{Explain, export, find_commit};
use crate::progress::Progress;
use crate::tree::{self, Folder, Node, Spool};
use crate::{Error, Result};

pub(super) struct Worktree {
    pub repository: gix::Repository,
    /// `None` before the first commit.
    pub head: Option<ObjectId>,
    /// Whether a tracked file differs from the head commit's.
    pub dirty: bool,
    /// Whether a tracked file is left out on purpose. Nix takes that for a deletion.
    pub sparse: bool,
    /// Tells apart clean trees of one commit, whose modes, line ends or unwatched files may differ.
    pub fingerprint: Hash,
    root: PathBuf,
    rules: WorktreeRules,
    /// The tracked files that exist.
    files: Vec<BString>,
    submodules: Vec<(BString, Worktree)>,
}

impl Worktree {
    pub fn scan(root: &Path, with_submodules: bool) -> Result<Self> {
        let repository = open_worktree(root)?;
        let head = repository.head().explain()?.id().map(gix::Id::detach);
        let index = repository.index_or_empty().explain();
        let index =
            index.context(|| "the index is damaged, or has a path of 4095 bytes or more")?;
        let mut dirty = differs_from_head(&repository, head, &index)?;
        let [trust_modes, has_symlinks] = ["core.fileMode", "core.symlinks"]
            .map(|key| repository.config_snapshot().boolean(key).unwrap_or(true));
        let (mut files, mut sparse) = (Vec::new(), false);
        let mut fingerprint = Hasher::new(HashAlgo::Sha256);
        let mut comparer = Comparer { repository: &repository, index: &index, filters: None };
        let mut real_folder = PathBuf::new();
        for entry in index.entries().iter().filter(|entry| !entry.mode.is_submodule()) {
            let name = entry.path(&index);
            let metadata = match entry.mode.is_sparse() {
                true => None,
                false => find(root, name, &mut real_folder)?,
            };
            let Some(metadata) = metadata.filter(|it| it.is_file() || it.is_symlink()) else {
                sparse |= entry.flags.contains(Flags::SKIP_WORKTREE);
                dirty |= !entry.flags.contains(Flags::ASSUME_VALID);
                continue;
            };
            let mode = match (metadata.is_symlink(), entry.mode == Mode::SYMLINK) {
                (true, _) => Mode::SYMLINK,
                (false, true) if !has_symlinks => entry.mode,
                (false, false) if !trust_modes => entry.mode,
                _ if is_executable(&metadata) => Mode::FILE_EXECUTABLE,
                _ => Mode::FILE,
            };
            write!(fingerprint, "{} {}\0", metadata.mode(), metadata.len())?;
            if entry.flags.intersects(Flags::ASSUME_VALID | Flags::SKIP_WORKTREE) {
                write!(fingerprint, "{name} {}.{}\0", metadata.ctime(), metadata.ctime_nsec())?;
            } else if !dirty {
                let path = root.join(OsStr::from_bytes(name));
                dirty = mode != entry.mode
                    || comparer.is_modified(&path, entry).at("reading", &path)?;
            }
            files.push(name.to_owned());
        }
        drop(comparer);
        let rules = WorktreeRules::read(&repository, &index)?;
        write!(fingerprint, "{rules:?}")?;
        let submodules = if with_submodules { scan_submodules(root, &index)? } else { Vec::new() };
        for (name, inner) in &submodules {
            dirty |= inner.dirty;
            sparse |= inner.sparse;
            write!(fingerprint, "{name} {:?} {}\0", inner.head, inner.fingerprint.to_nix32())?;
        }
        let (fingerprint, root) = (fingerprint.finish(), root.to_owned());
        Ok(Self { repository, head, dirty, sparse, fingerprint, root, rules, files, submodules })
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
        attributes::apply(export, Source::Worktree(&self.rules), &mut root, spool)?;
        for (name, inner) in &self.submodules {
            let folder = inner.read(export, spool, progress)?;
            tree::insert(&mut root, spool, name, Node::Folder(folder))?;
        }
        Ok(root)
    }
}

/// As in Nix, `.gitmodules` says which there are, not the index.
fn scan_submodules(root: &Path, index: &gix::index::State) -> Result<Vec<(BString, Worktree)>> {
    let list = root.join(".gitmodules");
    let text = if list.exists() { fs::read(&list).at("reading", &list)? } else { Vec::new() };
    let mut submodules = Vec::new();
    for (name, _) in export::submodule_urls(&text)? {
        let name = BString::from(bstr::join("/", tree::components(&name)));
        let path = root.join(OsStr::from_bytes(&name));
        let is_folder =
            find(root, name.as_ref(), &mut PathBuf::new())?.is_some_and(|it| it.is_dir());
        if is_folder && path.join(".git").exists() {
            let inner = Worktree::scan(&path, true);
            submodules
                .push((name.clone(), inner.context(|| format!("in the submodule '{name}'"))?));
        } else if index.entry_by_path(name.as_ref()).is_some_and(|it| it.mode.is_submodule()) {
            return Err(Error::new(format!(
                "the submodule '{name}' is not checked out; run 'git submodule update --init', \
                 or name a 'rev' or a 'ref' to fetch"
            )));
        }
    }
    Ok(submodules)
}

/// What lies at a tracked path. A file that cannot be looked at is an error, not a deleted one.
fn find(root: &Path, name: &BStr, real_folder: &mut PathBuf) -> Result<Option<fs::Metadata>> {
    name.split_str("/").try_for_each(|part| export::check_name(part.as_bstr()))?;
    if !lies_in_real_folders(root, name, real_folder) {
        return Ok(None);
    }
    let path = root.join(OsStr::from_bytes(name));
    match fs::symlink_metadata(&path) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(None)
        }
        other => other.map(Some).at("reading", &path),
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
    /// As git does it: a file whose times and size are those in the index is not read, nor is
    /// one of another size.
    fn is_modified(&mut self, path: &Path, entry: &gix::index::Entry) -> Result<bool> {
        let options = gix::index::entry::stat::Options { use_nsec: true, ..Default::default() };
        let metadata = gix::index::fs::Metadata::from_path_no_follow(path)?;
        if Stat::from_fs(&metadata).is_ok_and(|stat| stat.matches(&entry.stat, options))
            && !entry.stat.is_racy(self.index.timestamp(), options)
        {
            return Ok(false);
        } else if ![0, metadata.len() as u32].contains(&entry.stat.size) {
            return Ok(true);
        }
        let differs = |contents: &[u8]| {
            let id = gix::objs::compute_hash(entry.id.kind(), gix::objs::Kind::Blob, contents);
            id.explain().map(|id| id != entry.id)
        };
        if metadata.is_symlink() {
            return differs(fs::read_link(path)?.as_os_str().as_bytes());
        }
        let contents = fs::read(path)?;
        // What cannot be converted is not what was committed.
        Ok(differs(&contents)?
            && self
                .as_committed(&contents, entry.path(self.index))
                .map_or(Ok(true), |it| differs(&it))?)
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
