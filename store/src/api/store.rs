//! What every kind of store can be asked.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io::{self, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::api::{Missing, Upkeep};
use crate::format::{
    CaMethod, ContentAddress, Derivation, HashAlgo, Hasher, OutputId, OutputName, PathInfo,
    Realisation, StoreDir, StorePath, StorePathSet, Target, Text, nar,
};
use nix_exec_base::bail;
use nix_exec_base::{Cancel, Context, Error, ErrorKind, Result};

/// The largest `.drv` file that is read.
pub const MAX_DERIVATION_SIZE: usize = 256 << 20;

/// The paths of a derivation's outputs.
pub type OutputPaths = BTreeMap<OutputName, StorePath>;

/// Whether paths being added must be vouched for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trust {
    /// Each must be content-addressed or signed with a trusted key, if the store demands that.
    Signed,
    /// The caller vouches for them. A daemon may still disagree.
    Caller,
}

/// Writes the NAR of the path it is asked for.
pub type NarSource<'a> = &'a mut dyn FnMut(&PathInfo, &mut dyn Write) -> Result<()>;

/// A local store, a daemon or a binary cache. What one cannot do fails with
/// [`ErrorKind::Unsupported`].
pub trait Store: Send + Sync {
    /// Its address, for messages.
    fn uri(&self) -> String;

    /// The folder its paths are named in.
    fn dir(&self) -> &StoreDir;

    /// The folder its paths lie in, if they are on this machine.
    fn real_dir(&self) -> Option<&Path> {
        None
    }

    /// Itself, if it is a local store, which can do more.
    fn as_local(&self) -> Option<&crate::released::Local> {
        None
    }

    /// Itself, if it can be collected, verified and optimised from here.
    #[doc(hidden)]
    fn upkeep(&self) -> Option<&dyn Upkeep> {
        None
    }

    /// Where `path` lies, if it is on this machine.
    fn real_path(&self, path: &StorePath) -> Option<PathBuf> {
        Some(self.real_dir()?.join(path.as_str()))
    }

    /// If its files are on another machine: a store on this one, to which those of `paths` that
    /// are valid have been copied with their closures.
    fn mirror(&self, _paths: &StorePathSet) -> Result<Option<&dyn Store>> {
        Ok(None)
    }

    /// The record of `path`, if it is valid.
    fn path_info(&self, path: &StorePath) -> Result<Option<PathInfo>>;

    /// The record of `path`, which must be valid.
    fn require(&self, path: &StorePath) -> Result<PathInfo> {
        self.path_info(path)?.ok_or_else(|| invalid_path(self.dir(), path))
    }

    /// Whether `path` is valid.
    fn is_valid(&self, path: &StorePath) -> Result<bool> {
        Ok(!self.valid_paths(&[path.clone()].into())?.is_empty())
    }

    /// Those of `paths` that are valid.
    fn valid_paths(&self, paths: &StorePathSet) -> Result<StorePathSet> {
        let infos = paths.iter().filter_map(|path| self.path_info(path).transpose());
        infos.map(|info| Ok(info?.path)).collect()
    }

    /// The records of `roots` and all they refer to, each after its references.
    fn closure(&self, roots: &StorePathSet) -> Result<Vec<PathInfo>> {
        let mut found = BTreeMap::new();
        let mut wanted: Vec<_> = roots.iter().cloned().collect();
        while let Some(path) = wanted.pop() {
            if let Entry::Vacant(slot) = found.entry(path) {
                let info = self.require(slot.key())?;
                wanted.extend(info.dependencies().cloned());
                slot.insert(info);
            }
        }
        sort_references_first(found.into_values())
    }

    /// Every valid path.
    fn all_paths(&self) -> Result<StorePathSet> {
        Err(self.unsupported("list its paths"))
    }

    /// The valid paths that refer to `path`.
    fn referrers(&self, _path: &StorePath) -> Result<StorePathSet> {
        Err(self.unsupported("find referrers"))
    }

    /// The valid derivations that have `path` as an output.
    fn derivers(&self, _path: &StorePath) -> Result<StorePathSet> {
        Err(self.unsupported("find derivers"))
    }

    /// Every output of `derivation`, with its path where that is known by now.
    fn derivation_outputs(
        &self,
        derivation: &StorePath,
    ) -> Result<BTreeMap<OutputName, Option<StorePath>>> {
        let outputs = self.read_derivation(derivation)?.outputs;
        Ok(outputs.into_iter().map(|(name, output)| (name, output.path().cloned())).collect())
    }

    /// What it knows the output `id` to be.
    #[doc(hidden)]
    fn realisation(&self, _id: &OutputId) -> Result<Option<Realisation>> {
        Ok(None)
    }

    /// The outputs that it knows to be among `paths`.
    #[doc(hidden)]
    fn realisations_of(&self, _paths: &StorePathSet) -> Result<Vec<Realisation>> {
        Ok(Vec::new())
    }

    /// Learns which outputs some valid paths are, if it keeps such records. Earlier ones stand.
    #[doc(hidden)]
    fn add_realisations(&self, _realisations: &[Realisation]) -> Result<()> {
        Ok(())
    }

    /// Writes the NAR of `path`.
    fn write_nar(&self, path: &StorePath, out: &mut dyn Write) -> Result<()>;

    /// Reads and parses a `.drv` file.
    fn read_derivation(&self, path: &StorePath) -> Result<Derivation> {
        read_derivation(self, path)
    }

    /// Makes paths valid. Each comes after its references; `nar` may be spared those that are valid.
    fn add_paths(&self, _infos: &[PathInfo], _trust: Trust, _nar: NarSource<'_>) -> Result<()> {
        Err(self.unsupported("add paths"))
    }

    /// Makes `texts` valid, in one batch. Each comes after its references.
    fn add_texts(&self, texts: &[Text]) -> Result<()> {
        let paths: StorePathSet = texts.iter().map(|text| text.path.clone()).collect();
        self.add_temp_roots(&paths)?;
        let mut present = self.valid_paths(&paths)?;
        let missing: Vec<_> =
            texts.iter().filter(|text| present.insert(text.path.clone())).collect();
        if missing.is_empty() {
            return Ok(());
        }
        let infos = missing.iter().map(|text| text.info()).collect::<Result<Vec<_>>>()?;
        let by_path: BTreeMap<_, _> =
            missing.iter().map(|text| (&text.path, &text.contents)).collect();
        self.add_paths(&infos, Trust::Signed, &mut |info, out| {
            nar::dump_bytes(by_path[&info.path], out)
        })
    }

    /// Adds the NAR that `write` writes, once, under the path that its contents give it.
    /// The path is kept from collection while this store is open.
    fn add_nar(
        &self,
        name: &str,
        method: CaMethod,
        algo: HashAlgo,
        write: &mut dyn FnMut(&mut dyn Write) -> Result<()>,
    ) -> Result<PathInfo> {
        add_nar(self, name, method, algo, write)
    }

    /// Adds the file or tree at `source`, as [`add_nar`](Self::add_nar) does.
    fn add_file(
        &self,
        name: &str,
        method: CaMethod,
        algo: HashAlgo,
        source: &Path,
    ) -> Result<PathInfo> {
        self.add_nar(name, method, algo, &mut |out| match method {
            CaMethod::Nar => nar::dump(source, out),
            CaMethod::Flat | CaMethod::Text => nar::dump_flat(source, out),
        })
    }

    /// Makes every target valid, by substituting or building, and yields the paths of the wanted
    /// outputs of each; none for a [`Target::Path`]. They are kept while this store is open.
    fn realise(&self, targets: &[Target], _cancel: &Cancel) -> Result<Vec<OutputPaths>> {
        let realise = |target: &Target| match target {
            Target::Path(path) => self.require(path).map(|_| OutputPaths::new()),
            Target::Outputs(..) => Err(self.unsupported("build derivations")),
        };
        targets.iter().map(realise).collect()
    }

    /// Builds once more the derivations of `targets`, whose outputs must be valid, and fails if
    /// those come out differently. They stay as they are.
    #[doc(hidden)]
    fn rebuild(&self, _targets: &[Target], _cancel: &Cancel) -> Result<Vec<OutputPaths>> {
        Err(self.unsupported("check a build"))
    }

    /// If it only holds derivations: the store that builds them, ready to be asked for `targets`.
    #[doc(hidden)]
    fn build_store(&self, _targets: &[Target], _cancel: &Cancel) -> Result<Option<Arc<dyn Store>>> {
        Ok(None)
    }

    /// What [`realise`](Self::realise) would have to do.
    fn missing(&self, _targets: &[Target], _cancel: &Cancel) -> Result<Missing> {
        Err(self.unsupported("tell what is missing"))
    }

    /// Writes the log of the last build of `derivation`, and says whether there is one.
    fn write_log(&self, _derivation: &StorePath, _out: &mut dyn Write) -> Result<bool> {
        Ok(false)
    }

    /// Keeps `paths`, valid or not yet, from collection while this store is open.
    fn add_temp_roots(&self, _paths: &StorePathSet) -> Result<()> {
        Ok(())
    }

    /// Lets the program that replaces this process inherit its temporary roots.
    fn keep_roots_across_exec(&self) -> Result<()> {
        Ok(())
    }

    /// Keeps whatever the symbolic link at the absolute path `link` names, for as long as it exists.
    fn add_indirect_root(&self, _link: &Path) -> Result<()> {
        Err(self.unsupported("keep roots"))
    }

    /// Makes `link` a symbolic link to `path` that keeps it. Only such a link is ever replaced.
    fn add_root(&self, path: &StorePath, link: &Path) -> Result<()> {
        let link = crate::fs::with_real_folders(link)?;
        let in_store = |path: &Path| path.starts_with(self.dir().as_str());
        let real_dir = self.real_dir().and_then(|real| real.canonicalize().ok());
        if in_store(&link) || real_dir.is_some_and(|real| link.starts_with(real)) {
            bail!(
                "creating a garbage collector root ({}) in the Nix store is forbidden",
                link.display()
            );
        }
        if link.symlink_metadata().is_ok()
            && !link.read_link().is_ok_and(|target| in_store(&target))
        {
            bail!("cannot create symlink '{}'; already exists", link.display());
        }
        self.add_temp_roots(&[path.clone()].into())?;
        crate::fs::replace_symlink(Path::new(&self.dir().print(path)), &link)?;
        self.add_indirect_root(&link)
    }

    /// The error for something that this kind of store cannot do.
    fn unsupported(&self, what: &str) -> Error {
        let message = format!("the store '{}' cannot {what}; try '--store embedded'", self.uri());
        Error::with_kind(ErrorKind::Unsupported, message)
    }
}

/// Hashes a NAR in a temporary file, and sends it only if `store` lacks it.
pub(crate) fn add_nar(
    store: &(impl Store + ?Sized),
    name: &str,
    method: CaMethod,
    algo: HashAlgo,
    write: &mut dyn FnMut(&mut dyn Write) -> Result<()>,
) -> Result<PathInfo> {
    let mut spool = tempfile::spooled_tempfile(8 << 20);
    let mut out = BufWriter::new(&mut spool);
    write(&mut out)?;
    out.flush()?;
    drop(out);

    let mut nar_hasher = Hasher::new(HashAlgo::Sha256);
    spool.rewind()?;
    let nar_size = io::copy(&mut spool, &mut nar_hasher)?;
    let nar_hash = nar_hasher.finish();
    let hash = if (method, algo) == (CaMethod::Nar, HashAlgo::Sha256) {
        nar_hash
    } else {
        let mut hasher = Hasher::new(algo);
        spool.rewind()?;
        match method {
            CaMethod::Nar => _ = io::copy(&mut spool, &mut hasher)?,
            CaMethod::Flat | CaMethod::Text => nar::copy_file(&mut spool, &mut hasher)?,
        }
        hasher.finish()
    };
    let address = ContentAddress { method, hash };
    let path = store.dir().fixed_path(name, &address)?;
    let info = PathInfo { ca: Some(address), ..PathInfo::new(path, nar_hash, nar_size) };
    store.add_temp_roots(&[info.path.clone()].into())?;
    if !store.is_valid(&info.path)? {
        store.add_paths(std::slice::from_ref(&info), Trust::Signed, &mut |_, out| {
            spool.rewind()?;
            io::copy(&mut spool, out)?;
            Ok(())
        })?;
    }
    Ok(info)
}

/// Reads a `.drv` file through its NAR.
pub(crate) fn read_derivation(
    store: &(impl Store + ?Sized),
    path: &StorePath,
) -> Result<Derivation> {
    if !path.is_derivation() {
        bail!("'{}' is not a derivation", store.dir().print(path));
    }
    let size = store.require(path)?.nar_size;
    if size > MAX_DERIVATION_SIZE as u64 {
        bail!(
            "derivation '{}' is larger than {MAX_DERIVATION_SIZE} bytes",
            store.dir().print(path)
        );
    }
    // A slice takes no more than the record promised.
    let mut archive = vec![0; size as usize];
    let text = store
        .write_nar(path, &mut archive.as_mut_slice())
        .and_then(|()| nar::read_file(&mut archive.as_slice(), MAX_DERIVATION_SIZE))
        .context(|| format!("reading '{}'", store.dir().print(path)))?;
    Derivation::from_aterm(store.dir(), path.derivation_name(), &text)
}

/// The error for a path that is not valid.
pub(crate) fn invalid_path(dir: &StoreDir, path: &StorePath) -> Error {
    Error::with_kind(ErrorKind::InvalidPath, format!("path '{}' is not valid", dir.print(path)))
}

/// Puts each record after those it refers to, in the order that Nix's tools print.
pub fn sort_references_first(infos: impl IntoIterator<Item = PathInfo>) -> Result<Vec<PathInfo>> {
    let mut waiting: BTreeMap<_, _> =
        infos.into_iter().map(|info| (info.path.clone(), info)).collect();
    let mut sorted = Vec::with_capacity(waiting.len());
    let mut open = StorePathSet::new();
    let enter =
        |info: PathInfo| (info.dependencies().cloned().collect::<Vec<_>>().into_iter(), info);
    while let Some((root, info)) = waiting.pop_first() {
        open.insert(root);
        let mut stack = vec![enter(info)];
        while let Some((mut references, info)) = stack.pop() {
            let Some(reference) = references.next() else {
                open.remove(&info.path);
                sorted.push(info);
                continue;
            };
            if open.contains(&reference) {
                bail!("cycle detected in the references of '{reference}' from '{}'", info.path);
            }
            stack.push((references, info));
            if let Some(next) = waiting.remove(&reference) {
                open.insert(reference);
                stack.push(enter(next));
            }
        }
    }
    Ok(sorted)
}
