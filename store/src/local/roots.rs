//! What keeps paths from collection: links, the temporary roots of processes that use the store,
//! and whatever any process has open.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bstr::ByteSlice;
use rustc_hash::FxHashSet;
use rustix::fs::FileType;

use super::layout::Layout;
use super::locks::{acquired, open_lock_file, retire};
use super::{LocalStore, late_roots, processes};
use crate::api::{Root, Store};
use crate::format::{StorePath, StorePathSet};
use crate::fs::walk::{Cursor, Visit, Walk};
use crate::fs::{if_found, with_real_folders};
use nix_exec_base::{Context, Log, Result};

/// How often to look again whether a collector that does not listen has ended.
const RETRY: Duration = Duration::from_millis(20);

/// This handle's file under `temproots/`, which counts for as long as it is locked.
pub(super) struct TempRoots {
    path: PathBuf,
    file: File,
    len: u64,
    collector_lock: File,
    listed: FxHashSet<StorePath>,
}

impl TempRoots {
    pub fn create(layout: &Layout) -> Result<Self> {
        let folder = layout.state.join("temproots");
        // Files of processes that were killed would pile up until the next collection.
        for entry in fs::read_dir(&folder).at("listing", &folder)?.flatten() {
            let _ = open_if_alive(&entry.path());
        }
        let collector_lock = open_lock_file(&layout.state.join("gc.lock"))?;
        loop {
            let prefix = format!("{}-", std::process::id());
            let draft = tempfile::Builder::new().prefix(&prefix).append(true).tempfile_in(&folder);
            let (file, path) =
                draft.and_then(|draft| Ok(draft.keep()?)).at("creating a file in", &folder)?;
            file.lock().at("locking", &path)?;
            if file.metadata().at("locking", &path)?.nlink() > 0 {
                return Ok(Self {
                    path,
                    file,
                    len: 0,
                    collector_lock,
                    listed: FxHashSet::default(),
                });
            }
        }
    }

    pub fn keep_across_exec(&self) -> Result<()> {
        Ok(rustix::io::fcntl_setfd(&self.file, rustix::io::FdFlags::empty())?)
    }

    /// A collector reads the file once. One that starts later finds the paths there, and one that
    /// is running is told.
    pub fn add(&mut self, layout: &Layout, paths: &StorePathSet, log: &Log) -> Result<()> {
        let new: Vec<_> = paths.iter().filter(|path| !self.listed.contains(path)).collect();
        if new.is_empty() {
            return Ok(());
        }
        let mut entries = Vec::new();
        for path in &new {
            layout.dir.print_into(path, &mut entries);
            entries.push(0);
        }
        // On a full disk, half an entry must not spoil the next.
        let written =
            self.file.write_all(&entries).inspect_err(|_| _ = self.file.set_len(self.len));
        written.at("writing", &self.path)?;
        self.len += entries.len() as u64;

        let (mut attempts, mut waiting) = (0, None);
        while self.is_collector_running()? && late_roots::announce(layout, &new).is_err() {
            attempts += 1;
            // The first may have come just before it listened, or just after.
            if attempts > 1 {
                waiting.get_or_insert_with(|| log.activity("waiting for the garbage collector"));
            }
            std::thread::sleep(RETRY);
        }
        self.listed.extend(new.into_iter().cloned());
        Ok(())
    }

    fn is_collector_running(&self) -> io::Result<bool> {
        match acquired(self.collector_lock.try_lock_shared())? {
            true => self.collector_lock.unlock().map(|()| false),
            false => Ok(true),
        }
    }
}

impl Drop for TempRoots {
    fn drop(&mut self) {
        retire(&self.path, &self.file);
    }
}

/// Opens a file of temporary roots, or removes it if its owner is gone.
fn open_if_alive(path: &Path) -> io::Result<Option<File>> {
    let Some(file) = if_found(File::options().read(true).append(true).open(path))? else {
        return Ok(None);
    };
    if acquired(file.try_lock())? {
        // Nix names its file after its process, so by now the name may belong to a new file.
        if file.metadata()?.nlink() > 0 {
            retire(path, &file);
        }
        return Ok(None);
    }
    Ok(Some(file))
}

impl LocalStore {
    /// Every root. Those of a running process may name paths that are not valid yet.
    pub fn roots(&self) -> Result<BTreeSet<Root>> {
        // A process hands a path from its temporary roots to a link or a child, and then ends.
        // Looking in the same order cannot miss the path.
        let mut roots = self.temp_roots()?;
        let mut others = BTreeSet::new();
        for folder in ["gcroots", "profiles"] {
            self.find_links(&self.layout().state.join(folder), &mut others)?;
        }
        processes::find_roots(self.layout(), &mut others);
        let valid = self.db()?.valid_paths(others.iter().map(|root| &root.path))?;
        roots.extend(others.into_iter().filter(|root| valid.contains(&root.path)));
        Ok(roots)
    }

    pub(super) fn temp_roots(&self) -> Result<BTreeSet<Root>> {
        // Looking for roots removes the stale ones.
        self.check_writable()?;
        drop(self.db()?);
        let folder = self.layout().state.join("temproots");
        let mut roots = BTreeSet::new();
        for entry in fs::read_dir(&folder).at("listing", &folder)? {
            let entry = entry.at("listing", &folder)?;
            let Some(mut file) = open_if_alive(&entry.path()).at("opening", &entry.path())? else {
                continue;
            };
            let mut text = Vec::new();
            file.read_to_end(&mut text).at("reading", &entry.path())?;
            let name = entry.file_name().into_vec();
            let process = name.split_str("-").next().unwrap_or_default().as_bstr();
            let holder = PathBuf::from(format!("{{temp:{process}}}"));
            let paths = text.split_str("\0").filter_map(|entry| self.dir().parse(entry).ok());
            roots.extend(paths.map(|path| Root { holder: holder.clone(), path }));
        }
        Ok(roots)
    }

    /// Links into the store count, and links to such links, and files named as store paths are.
    fn find_links(&self, folder: &Path, roots: &mut BTreeSet<Root>) -> Result<()> {
        // The folder itself may have been moved elsewhere, and a link left in its place.
        let Some(mut walk) = if_found(Walk::new(&folder.join("."))).at("reading", folder)? else {
            return Ok(());
        };
        while let Some(visit) = walk.advance()? {
            let holder = || walk.at.path().components().collect();
            match visit {
                Visit::Entry(FileType::Directory) => {
                    if_found(walk.enter()).at("listing the roots in", walk.at.path())?;
                }
                Visit::Entry(FileType::Symlink) => roots.extend(self.follow(&walk.at, holder())?),
                Visit::Entry(_) => {
                    let path = StorePath::from_base_name(walk.at.name().as_bytes());
                    roots.extend(path.map(|path| Root { holder: holder(), path }));
                }
                Visit::Left => {}
            }
        }
        Ok(())
    }

    /// The root that the link at `place` makes. If that is gone, the link may be removed.
    fn follow(&self, link: &Cursor, place: PathBuf) -> Result<Option<Root>> {
        let Some(target) = if_found(link.read_link()).at("reading the root", &place)? else {
            return Ok(None);
        };
        let target = place.with_file_name(target);
        if let Some(path) = self.object_at(&target) {
            return Ok(Some(Root { holder: place, path }));
        }
        let log = &self.config().log;
        match Cursor::new(&target).and_then(|target| target.read_link()) {
            Ok(next) => {
                let path = self.object_at(&target.with_file_name(next));
                return Ok(path.map(|path| Root { holder: target, path }));
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                if place.starts_with(self.layout().state.join("gcroots/auto")) {
                    let (from, to) = (place.display(), target.display());
                    log.info(format_args!("removing stale link from '{from}' to '{to}'"));
                    if let Err(error) = if_found(fs::remove_file(&place)).at("removing", &place) {
                        log.warn(error);
                    }
                }
            }
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                log.info(format_args!("cannot read potential root '{}'", target.display()));
            }
            Err(_not_a_link) => {}
        }
        Ok(None)
    }

    /// The object that `place` is in, by its name or by its real path.
    fn object_at(&self, place: &Path) -> Option<StorePath> {
        let below = |place: &Path, folder: &Path| {
            StorePath::from_base_name(place.strip_prefix(folder).ok()?.iter().next()?.as_bytes())
                .ok()
        };
        let real = &self.layout().real;
        below(place, self.dir().as_str().as_ref())
            .or_else(|| below(place, real))
            .or_else(|| below(&with_real_folders(place).ok()?, &real.canonicalize().ok()?))
    }
}
