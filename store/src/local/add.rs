//! Making paths valid.
//!
//! Files come first and the record last, under the path's lock. So a crash leaves at worst files
//! that no record names, which the next writer or the collector removes.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::LocalStore;
use super::db::{Record, missing_reference};
use super::locks::{PathLocks, Scratch};
use crate::api::{
    MAX_DERIVATION_SIZE, NarSource, OutputPaths, Store, Trust, sort_references_first,
};
use crate::format::references::content_hash;
use crate::format::signature::{SecretKey, TrustedKeys};
use crate::format::stream::{TeeReader, connect};
use crate::format::{
    CaMethod, ContentAddress, Derivation, Hash, HashAlgo, Hasher, PathInfo, StorePath,
    StorePathSet, Text, nar,
};
use crate::fs::{STORE_TIME, canonicalise, move_tree, remove_tree, replace_tree, set_mode};
use nix_exec_base::bail;
use nix_exec_base::{Cancel, Context, Result, lock};

/// How many paths are registered at once. Each holds a file open meanwhile.
const BATCH: usize = 256;

/// A tree that is unpacked and checked, but not yet valid. Dropping it removes it.
pub struct Staged {
    info: PathInfo,
    tree: Tree,
}

/// A canonical tree in a scratch folder.
struct Tree {
    path: PathBuf,
    _scratch: Arc<Scratch>,
}

impl Staged {
    /// `path` must be canonical, and inside `scratch`.
    pub(crate) fn new(info: PathInfo, path: PathBuf, scratch: Arc<Scratch>) -> Self {
        Self { info, tree: Tree { path, _scratch: scratch } }
    }

    /// The record that it will have.
    pub fn info(&self) -> &PathInfo {
        &self.info
    }
}

impl LocalStore {
    /// Fails unless `info` may be added on the word of its signatures or its content address.
    pub(crate) fn check_trust(&self, info: &PathInfo) -> Result<()> {
        TrustedKeys::new(self.config())?.check(self.dir(), info)
    }

    /// Unpacks one NAR and checks it against `info`, though not whether `info` is to be trusted.
    /// It reads no more than `info.nar_size` bytes, unless that is 0 for unknown.
    pub fn stage(&self, mut info: PathInfo, nar: &mut dyn Read) -> Result<Staged> {
        let name = self.dir().print(&info.path);
        let unpacked = match info.nar_size {
            0 => self.unpack(nar),
            size => self.unpack(&mut BufReader::new(nar.take(size))),
        };
        let (tree, hash, size) = unpacked.context(|| format!("importing path '{name}'"))?;
        let mismatch = |what, wanted: &dyn std::fmt::Display, got: &dyn std::fmt::Display| {
            bail!(
                "{what} mismatch importing path '{name}';\n  specified: {wanted}\n  got:       {got}"
            )
        };
        if hash != info.nar_hash {
            return mismatch("hash", &info.nar_hash, &hash);
        }
        if info.nar_size != 0 && size != info.nar_size {
            return mismatch("size", &info.nar_size, &size);
        }
        info.nar_size = size;
        if let Some(ContentAddress { method, hash: wanted }) = info.ca {
            // Nix writes such entries to caches. The hash vouches for the bytes alone.
            if method == CaMethod::Flat && is_program(&tree.path) {
                set_mode(&tree.path, 0o444).at("making read-only", &tree.path)?;
                (info.nar_hash, info.nar_size) = nar::hash(&tree.path, HashAlgo::Sha256)?;
                info.signatures.clear();
            }
            let itself = info.references.get(&info.path);
            let got = address(&tree.path, &hash, method, wanted.algo(), itself)
                .context(|| format!("importing path '{name}'"))?;
            if got != wanted {
                return mismatch("ca hash", &wanted, &got);
            }
        }
        Ok(Staged { info, tree })
    }

    /// Makes staged paths valid, in whatever order they come. Each reference must be among them or
    /// valid already, or nothing is added.
    pub fn commit(&self, staged: Vec<Staged>) -> Result<()> {
        let trees: std::collections::BTreeMap<_, _> =
            staged.iter().map(|it| (&it.info.path, &it.tree.path)).collect();
        let infos = sort_references_first(staged.iter().map(|it| it.info.clone()))?;
        let outside: StorePathSet = infos
            .iter()
            .flat_map(PathInfo::dependencies)
            .filter(|it| !trees.contains_key(it))
            .cloned()
            .collect();
        self.add_temp_roots(&outside.iter().chain(trees.keys().copied()).cloned().collect())?;
        let valid = self.db()?.valid_paths(&outside)?;
        let mut records = Vec::with_capacity(infos.len());
        for info in infos {
            if let Some(missing) =
                info.dependencies().find(|it| outside.contains(it) && !valid.contains(it))
            {
                return Err(missing_reference(self.dir(), &info.path, missing));
            }
            records.push(self.record(trees[&info.path], info)?);
        }
        self.optimise_new(trees.values().map(|tree| tree.as_path()))?;
        self.install(records, |path, place| {
            if self.is_damaged(path) {
                return replace_tree(trees[path], place);
            }
            remove_tree(place)?;
            move_tree(trees[path], place)
        })
    }

    /// Makes valid the paths of `infos`, which are in place already: `nix-store --load-db`.
    pub fn register(&self, infos: Vec<PathInfo>) -> Result<()> {
        self.add_temp_roots(&infos.iter().map(|info| info.path.clone()).collect())?;
        let record = |mut info: PathInfo| {
            let place = self.layout().path(&info.path);
            fs::symlink_metadata(&place).at("registering", &place)?;
            // The text form has no room for these, so what is known of the same contents stays.
            if let Some(old) =
                self.path_info(&info.path)?.filter(|old| old.nar_hash == info.nar_hash)
            {
                (info.ca, info.signatures, info.ultimate) = (old.ca, old.signatures, old.ultimate);
            }
            self.record(&place, info)
        };
        let records =
            sort_references_first(infos)?.into_iter().map(record).collect::<Result<Vec<_>>>()?;
        Ok(self.db()?.register(&records)?)
    }

    /// Makes valid the paths of `infos`, which somebody has put in place, after making them read-only.
    /// Those of size zero are hashed.
    #[doc(hidden)]
    pub fn adopt(&self, mut infos: Vec<PathInfo>) -> Result<()> {
        self.check_writable()?;
        self.add_temp_roots(&infos.iter().map(|info| info.path.clone()).collect())?;
        for info in &mut infos {
            let place = self.layout().path(&info.path);
            canonicalise(&place)?;
            if info.nar_size == 0 {
                (info.nar_hash, info.nar_size) = nar::hash(&place, HashAlgo::Sha256)?;
            }
        }
        self.register(infos)
    }

    /// Notes that this store has built the valid `path` itself, and signs it.
    pub(crate) fn vouch_for(&self, path: &StorePath) -> Result<()> {
        let mut info = PathInfo { ultimate: true, ..self.require(path)? };
        for key in SecretKey::for_builds(&self.config().settings)? {
            key.sign(self.dir(), &mut info);
        }
        Ok(self.db()?.register(&[Record { info, outputs: OutputPaths::new() }])?)
    }

    pub(super) fn import_paths(
        &self,
        infos: &[PathInfo],
        trust: Trust,
        nar: NarSource<'_>,
    ) -> Result<()> {
        let paths = infos.iter().map(|info| info.path.clone()).collect();
        self.add_temp_roots(&paths)?;
        let mut present = self.valid_paths(&paths)?;
        // Making room for them must not cost what they refer to.
        self.add_temp_roots(&infos.iter().flat_map(|info| &info.references).cloned().collect())?;
        let mut staged = Vec::new();
        for info in infos.iter().filter(|info| present.insert(info.path.clone())) {
            if trust == Trust::Signed {
                self.check_trust(info)?;
            }
            let record = PathInfo { registration_time: 0, ultimate: false, ..info.clone() };
            staged.push(connect(|out| nar(info, out), |nar| self.stage(record.clone(), nar))?);
        }
        self.commit(staged)
    }

    pub(super) fn import_nar(
        &self,
        name: &str,
        method: CaMethod,
        algo: HashAlgo,
        write: &mut dyn FnMut(&mut dyn Write) -> Result<()>,
    ) -> Result<PathInfo> {
        StorePath::check_name(name.as_bytes())?;
        let (tree, nar_hash, nar_size) = connect(write, |nar| self.unpack(nar))?;
        let address =
            ContentAddress { method, hash: address(&tree.path, &nar_hash, method, algo, None)? };
        let path = self.dir().fixed_path(name, &address)?;
        let info = PathInfo { ca: Some(address), ..PathInfo::new(path, nar_hash, nar_size) };
        self.commit(vec![Staged { info: info.clone(), tree }])?;
        Ok(info)
    }

    /// Small files are written straight into place; nobody looks there until they are valid.
    pub(super) fn import_texts(&self, texts: &[Text]) -> Result<()> {
        let paths = texts.iter().map(|text| text.path.clone()).collect();
        self.add_temp_roots(&paths)?;
        let mut present = self.valid_paths(&paths)?;
        // A collector may be running, which must not take what they are about to refer to.
        let new = texts.iter().filter(|text| !present.contains(&text.path));
        self.add_temp_roots(&new.flat_map(|text| &text.references).cloned().collect())?;
        let mut contents = rustc_hash::FxHashMap::default();
        let mut records = Vec::new();
        for text in texts.iter().filter(|text| present.insert(text.path.clone())) {
            records.push(Record {
                info: text.info()?,
                outputs: self.declared_outputs(&text.path, &text.contents)?,
            });
            contents.insert(&text.path, &text.contents);
        }
        self.install(records, |path, place| {
            let create = || File::options().write(true).create_new(true).mode(0o444).open(place);
            let mut file = match create() {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                    remove_tree(place).map(|()| create())?
                }
                other => other,
            }
            .at("creating", place)?;
            file.write_all(contents[path]).at("writing", place)?;
            file.set_permissions(fs::Permissions::from_mode(0o444)).at("writing", place)?;
            rustix::fs::futimens(&file, &STORE_TIME).at("writing", place)
        })
    }

    /// Has `put` create the files of those `records` that are not valid, and registers them.
    /// References come first.
    fn install(
        &self,
        mut records: Vec<Record>,
        put: impl Fn(&StorePath, &Path) -> Result<()>,
    ) -> Result<()> {
        while !records.is_empty() {
            let mut batch: Vec<_> = records.drain(..records.len().min(BATCH)).collect();
            let paths: StorePathSet = batch.iter().map(|record| record.info.path.clone()).collect();
            let unlocked: Vec<_> =
                paths.difference(&self.locked).map(|path| self.layout().path(path)).collect();
            self.check_writable()?;
            let _locks = PathLocks::acquire(&unlocked)?;
            let valid = self.valid_paths(&paths)?;
            batch.retain(|record| !valid.contains(&record.info.path));
            let places =
                || batch.iter().map(|it| (&it.info.path, self.layout().path(&it.info.path)));
            let installed =
                places().try_for_each(|(path, place)| put(path, &place)).and_then(|()| {
                    let settings = &self.config().settings;
                    if settings.fsync_store_paths()? || settings.sync_before_registering()? {
                        rustix::fs::syncfs(File::open(&self.layout().real)?)?;
                    }
                    Ok(self.db()?.register(&batch)?)
                });
            if installed.is_err() {
                places()
                    .filter(|(path, _)| !self.is_damaged(path))
                    .for_each(|(_, place)| _ = remove_tree(&place));
                return installed;
            }
            lock(&self.inner.condition).damaged.retain(|path| !paths.contains(path));
        }
        Ok(())
    }

    /// `place` holds the files of `info` for now.
    fn record(&self, place: &Path, info: PathInfo) -> Result<Record> {
        let mut text = Vec::new();
        if info.path.is_derivation() {
            nar::open_flat(place)?
                .take(MAX_DERIVATION_SIZE as u64)
                .read_to_end(&mut text)
                .at("reading", place)?;
            Derivation::from_aterm(self.dir(), info.path.derivation_name(), &text)?;
        }
        Ok(Record { outputs: self.declared_outputs(&info.path, &text)?, info })
    }

    fn declared_outputs(&self, path: &StorePath, text: &[u8]) -> Result<OutputPaths> {
        if !path.is_derivation() {
            return Ok(OutputPaths::new());
        }
        let outputs = Derivation::outputs_from_aterm(self.dir(), text)
            .context(|| format!("parsing '{path}'"))?;
        Ok(outputs
            .into_iter()
            .filter_map(|(name, output)| Some((name, output.path()?.clone())))
            .collect())
    }

    /// Yields the tree with the hash and the size of its NAR.
    fn unpack(&self, nar: &mut dyn Read) -> Result<(Tree, Hash, u64)> {
        self.make_room(&Cancel::default())?;
        let scratch = self.shared_scratch()?;
        let path =
            scratch.path().join(self.inner.unpacked.fetch_add(1, Ordering::Relaxed).to_string());
        let mut hasher = Hasher::new(HashAlgo::Sha256);
        nar::restore(&mut TeeReader(nar, &mut hasher), &path)?;
        canonicalise(&path)?;
        let size = hasher.size();
        Ok((Tree { path, _scratch: scratch }, hasher.finish(), size))
    }

    /// One folder, and one lock, serves all trees that are staged at a time.
    fn shared_scratch(&self) -> Result<Arc<Scratch>> {
        let mut shared = lock(&self.inner.scratch);
        let scratch = shared.upgrade().map_or_else(|| self.new_scratch(), Ok)?;
        *shared = Arc::downgrade(&scratch);
        Ok(scratch)
    }

    pub(crate) fn new_scratch(&self) -> Result<Arc<Scratch>> {
        self.check_writable()?;
        drop(self.db()?);
        Scratch::new(&self.layout().real).map(Arc::new)
    }
}

fn is_program(tree: &Path) -> bool {
    fs::symlink_metadata(tree).is_ok_and(|it| it.is_file() && it.mode() & 0o100 != 0)
}

/// The hash that addresses `tree`, whose NAR is known to have `nar_hash`.
pub(crate) fn address(
    tree: &Path,
    nar_hash: &Hash,
    method: CaMethod,
    algo: HashAlgo,
    itself: Option<&StorePath>,
) -> Result<Hash> {
    if method == CaMethod::Nar && algo == nar_hash.algo() && itself.is_none() {
        return Ok(*nar_hash);
    }
    let metadata = fs::symlink_metadata(tree).at("reading", tree)?;
    if method != CaMethod::Nar && (!metadata.is_file() || metadata.mode() & 0o100 != 0) {
        bail!(
            "it should be a non-executable regular file, since its hash mode is '{}'",
            method.name()
        );
    }
    content_hash(tree, method, algo, itself)
}
