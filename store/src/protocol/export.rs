//! The stream of `nix-store --export`, and the text of `nix-store --dump-db`.
//!
//! ```text
//! export = {1 NAR MAGIC path references deriver 0} 0
//! ```

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufWriter, Read, Seek, SeekFrom, Write};

use crate::api::{Store, Trust, sort_references_first};
use crate::format::stream::TeeWriter;
use crate::format::wire::{MAX_PATH, WireRead, WireWrite};
use crate::format::{Hash, HashAlgo, Hasher, PathInfo, StoreDir, StorePath, StorePathSet, nar};
use nix_exec_base::bail;
use nix_exec_base::{Context, Error, Result};

const MAGIC: u64 = 0x4558_494e;

/// Writes `paths`, though not their closure, each after those it refers to.
pub fn export(store: &dyn Store, paths: &StorePathSet, out: &mut dyn Write) -> Result<()> {
    let dir = store.dir();
    let infos = paths.iter().map(|path| store.require(path)).collect::<Result<Vec<_>>>()?;
    for info in sort_references_first(infos)? {
        out.write_u64(1)?;
        let mut hasher = Hasher::new(HashAlgo::Sha256);
        store.write_nar(&info.path, &mut TeeWriter(&mut *out, &mut hasher))?;
        let hash = hasher.finish();
        if hash != info.nar_hash {
            bail!(
                "hash of path '{}' has changed from '{}' to '{hash}'!",
                dir.print(&info.path),
                info.nar_hash
            );
        }
        out.write_u64(MAGIC)?;
        out.write_path(dir, &info.path)?;
        out.write_paths(dir, &info.references)?;
        out.write_optional_path(dir, info.deriver.as_ref())?;
        out.write_u64(0)?;
    }
    out.write_u64(0)
}

/// Reads one export, and not a byte more, and yields its paths. Nothing is added unless all of it
/// is sound; meanwhile it waits in a temporary file.
pub fn import(store: &dyn Store, input: &mut dyn Read) -> Result<Vec<StorePath>> {
    let mut spool = BufWriter::new(tempfile::spooled_tempfile(1 << 20));
    let mut infos = Vec::new();
    let mut offsets = BTreeMap::new();
    let mut offset = 0;
    while let Some(info) =
        read_entry(store.dir(), input, &mut spool).context(|| "reading an export")?
    {
        if offsets.insert(info.path.clone(), offset).is_some() {
            bail!("the export holds '{}' twice", store.dir().print(&info.path));
        }
        offset += info.nar_size;
        infos.push(info);
    }
    spool.flush()?;
    let spool = spool.get_mut();
    let paths = infos.iter().map(|info| info.path.clone()).collect();
    store.add_paths(&sort_references_first(infos)?, Trust::Caller, &mut |info, out| {
        spool.seek(SeekFrom::Start(offsets[&info.path]))?;
        io::copy(&mut spool.take(info.nar_size), out)?;
        Ok(())
    })?;
    Ok(paths)
}

pub(crate) fn read_entry(
    dir: &StoreDir,
    input: &mut dyn Read,
    spool: &mut dyn Write,
) -> Result<Option<PathInfo>> {
    match input.read_u64()? {
        0 => return Ok(None),
        1 => {}
        _ => bail!("input doesn't look like something created by 'nix-store --export'"),
    }
    let mut hasher = Hasher::new(HashAlgo::Sha256);
    nar::copy(input, &mut TeeWriter(spool, &mut hasher))?;
    if input.read_u64()? != MAGIC {
        bail!("Nix archive cannot be imported; wrong format");
    }
    let size = hasher.size();
    let mut info = PathInfo::new(input.read_path(dir)?, hasher.finish(), size);
    info.references = input.read_paths(dir)?;
    info.deriver = input.read_optional_path(dir)?;
    if input.read_bool()? {
        let _obsolete_signature = input.read_bytes(MAX_PATH)?;
    }
    Ok(Some(info))
}

/// One record of `--dump-db`. Without `details`, as in `exportReferencesGraph`, it has no hash or
/// size, and an empty deriver.
pub fn registration(dir: &StoreDir, info: &PathInfo, details: bool) -> String {
    let mut lines = vec![dir.print(&info.path)];
    if details {
        lines.extend([info.nar_hash.to_base16(), info.nar_size.to_string()]);
    }
    lines.push(
        info.deriver.as_ref().filter(|_| details).map(|path| dir.print(path)).unwrap_or_default(),
    );
    lines.push(info.references.len().to_string());
    lines.extend(info.references.iter().map(|path| dir.print(path)));
    lines.join("\n") + "\n"
}

/// Reads all that `--dump-db` wrote.
pub fn read_registrations(dir: &StoreDir, input: &mut dyn BufRead) -> Result<Vec<PathInfo>> {
    read_records(dir, input, true)
}

/// Reads what [`registration`] writes. Without `details` each hash and size is zero.
#[doc(hidden)]
pub fn read_records(
    dir: &StoreDir,
    input: &mut dyn BufRead,
    details: bool,
) -> Result<Vec<PathInfo>> {
    let mut lines = input.lines();
    let mut infos = Vec::new();
    while let Some(path) = lines.next().transpose()? {
        let mut line = || lines.next().transpose()?.ok_or_else(crate::format::wire::cut_off);
        let number = |text: String| {
            text.parse::<u64>().map_err(|_| Error::new(format!("'{text}' is not a number")))
        };
        let mut record = || {
            let path = dir.parse(&path)?;
            let mut info = PathInfo::new(path, Hash::zero(HashAlgo::Sha256), 0);
            if details {
                info.nar_hash = Hash::parse(&line()?, Some(HashAlgo::Sha256))?;
                info.nar_size = number(line()?)?;
            }
            info.deriver = Some(line()?)
                .filter(|text| !text.is_empty())
                .map(|text| dir.parse(text))
                .transpose()?;
            info.references =
                (0..number(line()?)?).map(|_| dir.parse(line()?)).collect::<Result<_>>()?;
            Ok::<_, Error>(info)
        };
        infos.push(record().context(|| format!("reading the record of '{path}'"))?);
    }
    Ok(infos)
}
