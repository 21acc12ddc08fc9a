//! Writing to a binary cache. A NAR goes before its `.narinfo`, and that after those of its
//! references, so a cache that is interrupted at any moment is still whole.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, BufWriter, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::thread;

use tempfile::{NamedTempFile, SpooledTempFile};

use super::misses::Misses;
use super::{BinaryCache, CACHE_INFO, Hashing, NarInfo, in_url, narinfo_name, realisation_name};
use crate::api::{NarSource, Store};
use crate::format::signature::SecretKey;
use crate::format::{PathInfo, Realisation, StorePathSet};
use crate::fs::create_folders;
use nix_exec_base::bail;
use nix_exec_base::{Context, Error, Result, threads};
use nix_exec_transfer::compression::Compression;
use nix_exec_transfer::http::{Body, Request, Response};

/// A NAR that waits to be compressed stays in memory up to this size.
const SPOOL_SIZE: usize = 4 << 20;
const TEMP_PREFIX: &str = ".tmp";
const TEMP_LETTERS: usize = 6;

/// Removes the temporary files in `folder` that no process has locked.
fn remove_abandoned(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name();
        if name
            .as_bytes()
            .strip_prefix(TEMP_PREFIX.as_bytes())
            .is_some_and(|rest| rest.len() == TEMP_LETTERS)
            && entry.file_type().is_ok_and(|kind| kind.is_file())
            && let Ok(file) = File::options().write(true).open(entry.path())
            && file.try_lock().is_ok()
        {
            let _ = fs::remove_file(entry.path());
        }
    }
}

impl BinaryCache {
    pub(super) fn upload(&self, infos: &[PathInfo], nar: NarSource<'_>) -> Result<()> {
        let method = self.uri.param("compression").unwrap_or("xz").parse::<Compression>();
        let method = method.map_err(|unknown| Error::new(unknown.to_string()))?;
        let level = match self.uri.param("compression-level") {
            None | Some("-1") => None,
            Some(text) => match text.parse() {
                Ok(level) => Some(level),
                Err(_) => bail!("the compression level '{text}' is not a number"),
            },
        };
        let key = self.secret_key()?;
        for key in ["write-nar-listing", "index-debug-info"] {
            if self.uri.flag(key)? {
                crate::api::parameters::ignore(&self.uri, key, &self.config);
            }
        }
        self.check_references(infos)?;
        self.prepare()?;

        let publish = |job: thread::ScopedJoinHandle<'_, Result<NarInfo>>| {
            let mut narinfo = threads::join(job)?;
            if let Some(key) = &key {
                key.sign(&self.dir, &mut narinfo.info);
            }
            let name = narinfo_name(&narinfo.info.path);
            self.put_text(&name, &narinfo.print(&self.dir), "text/x-nix-narinfo")
        };
        let processors = threads::processors();
        thread::scope(|scope| {
            let mut compressing = VecDeque::new();
            for info in infos {
                let mut spool = BufWriter::new(Hashing::new(SpooledTempFile::new(SPOOL_SIZE)));
                nar(info, &mut spool)?;
                let spool = spool.into_inner().map_err(io::IntoInnerError::into_error)?;
                let spool = spool.expect(info).context(|| self.dir.print(&info.path))?;
                if compressing.len() == processors {
                    compressing.pop_front().map(publish).transpose()?;
                }
                let job = move || self.put_nar(info, spool, method, level);
                compressing.push_back(thread::Builder::new().spawn_scoped(scope, job)?);
            }
            compressing.into_iter().try_for_each(publish)
        })
    }

    /// Their paths must be in the cache already.
    pub(super) fn upload_realisations(&self, realisations: &[Realisation]) -> Result<()> {
        for realisation in realisations {
            if self.realisation_text(&realisation.id)?.is_none() {
                let mut signed = realisation.clone();
                self.secret_key()?.iter().for_each(|key| key.sign_realisation(&mut signed));
                self.folder().map(|it| create_folders(&it.join("realisations"))).transpose()?;
                self.put_text(
                    &realisation_name(&signed.id),
                    &signed.to_json(),
                    "application/json",
                )?;
            }
        }
        Ok(())
    }

    fn secret_key(&self) -> Result<Option<SecretKey>> {
        self.uri.param("secret-key").map(|file| SecretKey::read(Path::new(file))).transpose()
    }

    fn check_references(&self, infos: &[PathInfo]) -> Result<()> {
        let mut outside: StorePathSet =
            infos.iter().flat_map(PathInfo::dependencies).cloned().collect();
        infos.iter().for_each(|info| _ = outside.remove(&info.path));
        match outside.difference(&self.valid_paths(&outside)?).next() {
            Some(absent) => bail!("the reference '{}' is not in it", self.dir.print(absent)),
            None => Ok(()),
        }
    }

    fn prepare(&self) -> Result<()> {
        match self.folder() {
            Some(folder) => {
                fs::create_dir_all(folder.join("nar")).at("creating", &folder)?;
                self.tidying.call_once(|| remove_abandoned(&folder));
            }
            None => Misses::forget(&self.url),
        }
        if self.description()?.is_none() {
            self.put_text(
                CACHE_INFO,
                &format!("StoreDir: {}\n", self.dir),
                "text/x-nix-cache-info",
            )?;
        }
        Ok(())
    }

    fn put_nar(
        &self,
        info: &PathInfo,
        mut nar: SpooledTempFile,
        method: Compression,
        level: Option<u32>,
    ) -> Result<NarInfo> {
        let mut encoder = method.encoder(Hashing::new(self.temp_file()?), level)?;
        nar.rewind()?;
        io::copy(&mut nar, &mut encoder)?;
        let Hashing { out: file, hasher } = encoder.finish()?;
        let (size, hash) = (hasher.size(), hasher.finish());
        let url = format!("nar/{}.nar{}", hash.to_nix32(), method.extension());
        self.put(&url, file, "application/x-nix-nar")?;
        Ok(NarInfo {
            info: info.clone(),
            url,
            compression: method.name().to_owned(),
            file_hash: Some(hash),
            file_size: Some(size),
        })
    }

    fn folder(&self) -> Option<PathBuf> {
        let path = percent_encoding::percent_decode_str(self.url.strip_prefix("file://")?);
        Some(OsStr::from_bytes(&path.collect::<Vec<_>>()).into())
    }

    /// In a folder cache it is locked, which tells it from what a killed upload has left.
    fn temp_file(&self) -> Result<NamedTempFile> {
        let Some(folder) = self.folder() else { return Ok(NamedTempFile::new()?) };
        let mut builder = tempfile::Builder::new();
        // The umask decides who may read a cache, as for any other file.
        builder
            .prefix(TEMP_PREFIX)
            .rand_bytes(TEMP_LETTERS)
            .permissions(Permissions::from_mode(0o666));
        loop {
            let file = builder.tempfile_in(&folder)?;
            // Where there are no locks, nobody else gets one either.
            if file.as_file().lock().is_err() || file.as_file().metadata()?.nlink() > 0 {
                return Ok(file);
            }
        }
    }

    fn put_text(&self, name: &str, text: &str, media_type: &str) -> Result<()> {
        let mut file = self.temp_file()?;
        file.write_all(text.as_bytes())?;
        self.put(name, file, media_type)
    }

    fn put(&self, name: &str, file: NamedTempFile, media_type: &str) -> Result<()> {
        if let Some(folder) = self.folder() {
            let target = folder.join(name);
            return file.persist(&target).map(drop).map_err(|it| it.error).at("writing", &target);
        }
        let request = Request::new("PUT", format!("{}/{}", self.url, in_url(name)))
            .header("content-type", media_type)
            .body(Body::File(file.path().to_owned()));
        self.client.send(request).and_then(Response::success).map(drop).map_err(Error::from)
    }
}
