//! The tracked files of a working tree, as `fetchGit` takes them when it is given no revision.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use bstr::{BStr, BString};
use gix::ObjectId;
use gix::filter::plumbing::Pipeline;
use gix::filter::plumbing::pipeline::CrlfRoundTripCheck;
use gix::index::entry::stat::Time;
use gix::index::entry::{Flags, Mode, Stat};
use nix_exec_base::Context;
use nix_exec_base::gate::Gate;
use nix_exec_base::links::LastLink;
use nix_exec_store::Stamp;
use rustix::fs::{FileType, Stat as Status};

use super::attributes::{self, Export, Source, WorktreeRules};
use super::confined::Confined;
use super::local::{UserSettings, open_worktree};
use super::tracked::{self, Finder};
use super::{Explain, export, find_commit, parts};
use crate::cache::{Cache, Key};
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
    root: PathBuf,
    rules: WorktreeRules,
    index: gix::worktree::Index,
    /// What lies at each entry of the index, in batches.
    statuses: Vec<Vec<Option<Status>>>,
    submodules: Vec<(BString, Worktree)>,
}

impl Worktree {
    pub fn open(
        root: &Path,
        with_submodules: bool,
        cache: &Cache,
        gate: &Gate,
    ) -> Result<Confined<Self>> {
        let settings = gate.is_kept().then(UserSettings::read).transpose()?;
        if gate.is_kept() {
            parts::admit_worktree(root, with_submodules, gate)?;
        }
        let also_readable = settings.iter().flat_map(UserSettings::attribute_files).collect();
        let scan = || Self::scan(root, with_submodules, cache, settings.as_ref());
        Confined::open(gate, also_readable, scan)
    }

    fn scan(
        root: &Path,
        with_submodules: bool,
        cache: &Cache,
        settings: Option<&UserSettings>,
    ) -> Result<Self> {
        let repository = open_worktree(root, settings)?;
        let head = repository.head().explain()?.id().map(gix::Id::detach);
        let staged = Staged::before_reading(&repository, head);
        let index = repository.index_or_empty().explain();
        let index =
            index.context(|| "the index is damaged, or has a path of 4095 bytes or more")?;
        let mut dirty = staged.differs(cache, || differs_from_head(&repository, head, &index))?;
        let [trust_modes, has_symlinks] = ["core.fileMode", "core.symlinks"]
            .map(|key| repository.config_snapshot().boolean(key).unwrap_or(true));
        let (statuses, mut sparse) = (tracked::statuses(root, &index)?, false);
        let mut comparer = Comparer { repository: &repository, index: &index, filters: None };
        let entries = index.entries().iter().zip(statuses.iter().flatten());
        for (entry, status) in entries.filter(|(entry, _)| !entry.mode.is_submodule()) {
            let Some(status) = status.as_ref().filter(|status| is_trackable(status)) else {
                sparse |= entry.flags.contains(Flags::SKIP_WORKTREE);
                dirty |= !entry.flags.contains(Flags::ASSUME_VALID);
                continue;
            };
            let mode = match (is_symlink(status), entry.mode == Mode::SYMLINK) {
                (true, _) => Mode::SYMLINK,
                (false, true) if !has_symlinks => entry.mode,
                (false, false) if !trust_modes => entry.mode,
                _ if is_executable(status.st_mode) => Mode::FILE_EXECUTABLE,
                _ => Mode::FILE,
            };
            if !dirty && !entry.flags.intersects(Flags::ASSUME_VALID | Flags::SKIP_WORKTREE) {
                dirty = mode != entry.mode || comparer.is_modified(root, entry, status)?;
            }
        }
        drop(comparer);
        let rules = WorktreeRules::read(&repository, &index)?;
        let submodules = if with_submodules {
            scan_submodules(root, &index, cache, settings)?
        } else {
            Vec::new()
        };
        for (_, inner) in &submodules {
            dirty |= inner.dirty;
            sparse |= inner.sparse;
        }
        let root = root.to_owned();
        Ok(Self { repository, head, dirty, sparse, root, rules, index, statuses, submodules })
    }

    /// The tracked files that exist.
    fn files(&self) -> impl Iterator<Item = (&BStr, &Status)> {
        let entries = self.index.entries().iter().zip(self.statuses.iter().flatten());
        entries.filter_map(|(entry, status)| {
            Some((entry.path(&self.index), status.as_ref().filter(|it| is_trackable(it))?))
        })
    }

    /// Adds all that [`read`](Self::read) depends on.
    pub fn add_to(&self, stamp: &mut Stamp) {
        stamp.add_bytes(format!("{:?}", self.rules).as_bytes());
        for (name, status) in self.files() {
            stamp.add_file(&self.root.join(OsStr::from_bytes(name)), status);
        }
        for (name, inner) in &self.submodules {
            stamp.add_bytes(name);
            inner.add_to(stamp);
        }
    }

    pub fn read(
        &self,
        export: Export,
        spool: &mut Spool,
        progress: &mut Progress,
    ) -> Result<Folder> {
        let mut root = Folder::new();
        for (name, _) in self.files() {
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
fn scan_submodules(
    root: &Path,
    index: &gix::index::State,
    cache: &Cache,
    settings: Option<&UserSettings>,
) -> Result<Vec<(BString, Worktree)>> {
    let list = root.join(".gitmodules");
    let text = if list.exists() { fs::read(&list).at("reading", &list)? } else { Vec::new() };
    let mut submodules = Vec::new();
    for (name, _) in export::submodule_urls(&text)? {
        let name = BString::from(bstr::join("/", tree::components(&name)));
        let path = root.join(OsStr::from_bytes(&name));
        let found = Finder::new(root)?.find(name.as_ref())?;
        let is_folder = found.is_some_and(|it| FileType::from_raw_mode(it.st_mode).is_dir());
        if is_folder && path.join(".git").exists() {
            let inner = Worktree::scan(&path, true, cache, settings);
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

fn read_file(path: &Path, spool: &mut Spool, progress: &mut Progress) -> Result<Node> {
    let metadata = fs::symlink_metadata(path)?;
    progress.advance(metadata.len())?;
    if metadata.is_symlink() {
        return Node::symlink(fs::read_link(path)?.as_os_str().as_bytes());
    }
    Ok(Node::File {
        executable: is_executable(metadata.mode()),
        contents: spool.append(File::open(path)?)?,
    })
}

fn is_executable(mode: u32) -> bool {
    mode & 0o100 != 0
}

fn is_symlink(status: &Status) -> bool {
    FileType::from_raw_mode(status.st_mode).is_symlink()
}

fn is_trackable(status: &Status) -> bool {
    is_symlink(status) || FileType::from_raw_mode(status.st_mode).is_file()
}

/// Remembers whether the index differs from the head commit, for as long as neither is replaced.
struct Staged {
    key: Key,
    state: Option<String>,
}

impl Staged {
    fn before_reading(repository: &gix::Repository, head: Option<ObjectId>) -> Self {
        let path = repository.index_path();
        let state = Stamp::of(&path, LastLink::Follow).map(|stamp| format!("{head:?} {stamp}"));
        Self { key: Key::new(("staged", path.as_os_str().as_bytes())), state }
    }

    fn differs(self, cache: &Cache, compare: impl FnOnce() -> Result<bool>) -> Result<bool> {
        let Some(state) = self.state else { return compare() };
        match cache.recall::<(String, bool)>(&self.key) {
            Some((known, differs)) if known == state => Ok(differs),
            _ => compare().inspect(|differs| cache.remember(&self.key, &(state, differs))),
        }
    }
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
    fn is_modified(
        &mut self,
        root: &Path,
        entry: &gix::index::Entry,
        status: &Status,
    ) -> Result<bool> {
        let options = gix::index::entry::stat::Options { use_nsec: true, ..Default::default() };
        let stat = Stat {
            mtime: Time { secs: status.st_mtime as u32, nsecs: status.st_mtime_nsec as u32 },
            ctime: Time { secs: status.st_ctime as u32, nsecs: status.st_ctime_nsec as u32 },
            dev: status.st_dev as u32,
            ino: status.st_ino as u32,
            uid: status.st_uid,
            gid: status.st_gid,
            size: status.st_size as u32,
        };
        if stat.matches(&entry.stat, options)
            && !entry.stat.is_racy(self.index.timestamp(), options)
        {
            return Ok(false);
        } else if ![0, stat.size].contains(&entry.stat.size) {
            return Ok(true);
        }
        let path = root.join(OsStr::from_bytes(entry.path(self.index)));
        self.has_other_contents(&path, entry, is_symlink(status)).at("reading", &path)
    }

    fn has_other_contents(
        &mut self,
        path: &Path,
        entry: &gix::index::Entry,
        is_symlink: bool,
    ) -> Result<bool> {
        let differs = |contents: &[u8]| {
            let id = gix::objs::compute_hash(entry.id.kind(), gix::objs::Kind::Blob, contents);
            id.explain().map(|id| id != entry.id)
        };
        if is_symlink {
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
