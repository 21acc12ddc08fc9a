//! Binary caches, `file://` and `http(s)://`: a `.narinfo` for each path, and compressed NARs.

mod build;
mod closure;
mod misses;
pub(super) mod narinfo;
mod source;
mod substituters;
mod upload;

use std::collections::BTreeMap;
use std::io::{self, BufReader, Read, Write};
use std::sync::{Arc, Once, OnceLock};
use std::time::Duration;

use narinfo::NarInfo;
pub(crate) use substituters::substituter;

use crate::api::invalid_path;
use crate::api::{NarSource, OutputPaths, Store, Trust, parameters};
use crate::backend::targets;
use crate::format::derivation::Instantiator;
use crate::format::{
    HashAlgo, Hasher, OutputId, OutputName, PathInfo, Realisation, StoreDir, StorePath,
    StorePathSet, StoreUri, Target,
};
use nix_exec_base::bail;
use nix_exec_base::settings::Stage;
use nix_exec_base::{Cancel, Config, Context, Error, ErrorKind, Result, Settings, threads};
use nix_exec_transfer::compression::Format;
use nix_exec_transfer::http::{self, Client, Request};

const CACHE_INFO: &str = "nix-cache-info";
/// How long a cache gets to show that it is there, unless `connect-timeout` says otherwise.
const PROBE_TIMEOUT: Duration = Duration::from_secs(4);

pub(crate) struct BinaryCache {
    uri: StoreUri,
    /// With no slash at the end.
    url: String,
    dir: StoreDir,
    config: Arc<Config>,
    client: Client,
    description: OnceLock<Result<Option<Description>>>,
    /// The removal of what killed uploads have left.
    tidying: Once,
}

/// What `nix-cache-info` says.
#[derive(Clone, Copy)]
struct Description {
    priority: Option<i64>,
}

/// The kind of error for a request that got no answer at all.
const UNANSWERED: ErrorKind = ErrorKind::Io(io::ErrorKind::HostUnreachable);

/// How many requests may be under way at once.
fn connections(settings: &Settings) -> Result<usize> {
    settings.http_connections().map(|wanted| if wanted == 0 { 100 } else { wanted as usize })
}

fn narinfo_name(path: &StorePath) -> String {
    format!("{}.narinfo", path.hash_part())
}

/// Of the characters in the name of an output, only one means something in a URL.
fn in_url(name: &str) -> String {
    name.replace('?', "%3F")
}

fn realisation_name(id: &OutputId) -> String {
    format!("realisations/{id}.doi")
}

impl BinaryCache {
    /// A cache of paths that are named in `dir`.
    pub fn new(uri: &StoreUri, dir: StoreDir, config: &Arc<Config>) -> Result<Self> {
        parameters::check(uri, config)?;
        if uri.scheme != "file" {
            config.check(Stage::Download)?;
        }
        let mut location = uri.location.trim_end_matches('/').to_owned();
        if uri.scheme == "file" && !uri.location.starts_with('/') {
            location = format!("{}/{location}", std::env::current_dir()?.display());
        }
        Ok(Self {
            uri: uri.clone(),
            url: format!("{}://{location}", uri.scheme),
            dir,
            config: config.clone(),
            client: Client::new(config.settings.http()?),
            description: OnceLock::new(),
            tidying: Once::new(),
        })
    }

    fn is_folder(&self) -> bool {
        self.uri.scheme == "file"
    }

    /// A small file of the cache, if it is there.
    fn read(&self, client: &Client, name: &str) -> Result<Option<Vec<u8>>> {
        let response = client.send(Request::get(format!("{}/{name}", self.url)))?;
        // S3 answers 403 for what is not in a bucket that may not be listed.
        if matches!(response.status(), 403 | 404 | 410) {
            // Reading to the end lets the connection be used again.
            let _ = response.bytes(narinfo::MAX_SIZE);
            return Ok(None);
        }
        response
            .success()
            .and_then(|body| body.bytes(narinfo::MAX_SIZE))
            .map(Some)
            .map_err(Error::from)
    }

    /// The first request to a cache. It is impatient, so that a dead one costs only seconds.
    fn description(&self) -> Result<Option<Description>> {
        let fetch = || {
            let settings = &self.config.settings;
            let timeout = settings.connect_timeout()?.unwrap_or(PROBE_TIMEOUT);
            let usual = settings.http()?;
            let client = Client::new(http::Settings {
                connect_timeout: timeout,
                stall_timeout: timeout,
                attempts: usual.attempts.min(2),
                ..usual
            });
            let Some(text) = self.read(&client, CACHE_INFO)? else { return Ok(None) };
            let text = String::from_utf8_lossy(&text);
            let field = |key| text.lines().find_map(|line| line.strip_prefix(key)).map(str::trim);
            if let Some(dir) = field("StoreDir:").filter(|&dir| dir != self.dir.as_str()) {
                bail!("the cache '{}' holds paths in {dir:?}, not in \"{}\"", self.uri(), self.dir);
            }
            Ok(Some(Description {
                priority: field("Priority:").and_then(|text| text.parse().ok()),
            }))
        };
        self.description.get_or_init(fetch).clone()
    }

    fn narinfo_text(&self, path: &StorePath) -> Result<Option<Vec<u8>>> {
        self.description()?;
        self.read(&self.client, &narinfo_name(path))
    }

    fn parse_narinfo(&self, path: &StorePath, text: &[u8]) -> Result<NarInfo> {
        let file = || format!("'{}/{}'", self.uri(), narinfo_name(path));
        let narinfo =
            NarInfo::parse(&self.dir, text).context(|| format!("{} is corrupt", file()))?;
        if narinfo.info.path != *path {
            bail!("{} describes '{}', not '{path}'", file(), narinfo.info.path);
        }
        Ok(narinfo)
    }

    fn narinfo(&self, path: &StorePath) -> Result<Option<NarInfo>> {
        self.narinfo_text(path)?.map(|text| self.parse_narinfo(path, &text)).transpose()
    }

    fn realisation_text(&self, id: &OutputId) -> Result<Option<Vec<u8>>> {
        self.description()?;
        self.read(&self.client, &in_url(&realisation_name(id)))
    }

    fn parse_realisation(&self, id: &OutputId, text: &[u8]) -> Result<Realisation> {
        let file = || format!("'{}/{}'", self.uri(), realisation_name(id));
        let realisation =
            Realisation::from_json(text).context(|| format!("{} is corrupt", file()))?;
        if realisation.id != *id {
            bail!("{} describes '{}'", file(), realisation.id);
        }
        Ok(realisation)
    }

    /// No signature covers a NAR's address, so it may not lead to this machine's other files.
    fn nar_url(&self, url: &str) -> Result<String> {
        if !self.is_folder() && (url.starts_with("http://") || url.starts_with("https://")) {
            return Ok(url.to_owned());
        }
        let decoded = percent_encoding::percent_decode_str(url).decode_utf8_lossy();
        if url.contains("://") || decoded.split('/').any(|part| matches!(part, "" | "..")) {
            bail!("the NAR's address {url:?} leads out of the cache");
        }
        Ok(format!("{}/{url}", self.url))
    }

    /// The decompressed NAR, which fails unless it has the promised size.
    fn open_nar(&self, narinfo: &NarInfo) -> Result<impl Read + use<>> {
        let compression: Format =
            narinfo.compression.parse().map_err(|unknown| Error::new(format!("{unknown}")))?;
        let answer = self.client.send(Request::get(self.nar_url(&narinfo.url)?));
        let answer = answer.map_err(|error| Error::with_kind(UNANSWERED, error.to_string()))?;
        let nar = compression.decoder(answer.success().and_then(http::Response::decoded)?);
        Ok(BufReader::new(Download { nar, compression, size: narinfo.info.nar_size, received: 0 }))
    }
}

struct Download<R> {
    nar: R,
    compression: Format,
    size: u64,
    received: u64,
}

impl<R: Read> Read for Download<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self { size, received, .. } = *self;
        let problem = match self.nar.read(buffer) {
            Ok(0) if received < size && !buffer.is_empty() => {
                format!("the NAR is cut off after {received} of {size} bytes")
            }
            Ok(count) if count as u64 > size - received => {
                format!("the NAR is longer than the promised {size} bytes")
            }
            Ok(count) => {
                self.received += count as u64;
                return Ok(count);
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Err(error),
            Err(error) if error.get_ref().is_some_and(|cause| cause.is::<http::Error>()) => {
                format!("the download was cut off: {error}")
            }
            Err(error) => {
                format!("the {} data is corrupt or cut off: {error}", self.compression.name())
            }
        };
        Err(Error::new(problem).into())
    }
}

/// Passes bytes on, and hashes them.
struct Hashing<W> {
    out: W,
    hasher: Hasher,
}

impl<W: Write> Hashing<W> {
    fn new(out: W) -> Self {
        Self { out, hasher: Hasher::new(HashAlgo::Sha256) }
    }

    /// Fails unless the bytes were the NAR that `info` describes.
    fn expect(self, info: &PathInfo) -> Result<W> {
        let got = self.hasher.finish();
        if got != info.nar_hash {
            bail!("hash mismatch in the NAR: wanted {}, got {got}", info.nar_hash);
        }
        Ok(self.out)
    }
}

impl<W: Write> Write for Hashing<W> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let count = self.out.write(data)?;
        self.hasher.update(&data[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

impl Store for BinaryCache {
    fn uri(&self) -> String {
        http::redact(&self.url).to_string()
    }

    fn dir(&self) -> &StoreDir {
        &self.dir
    }

    fn path_info(&self, path: &StorePath) -> Result<Option<PathInfo>> {
        Ok(self.narinfo(path)?.map(|narinfo| narinfo.info))
    }

    fn valid_paths(&self, paths: &StorePathSet) -> Result<StorePathSet> {
        let paths: Vec<_> = paths.iter().collect();
        let infos = threads::try_map(&paths, connections(&self.config.settings)?, |path| {
            self.path_info(path)
        })?;
        Ok(infos.into_iter().flatten().map(|info| info.path).collect())
    }

    fn derivation_outputs(
        &self,
        path: &StorePath,
    ) -> Result<BTreeMap<OutputName, Option<StorePath>>> {
        let derivation = self.read_derivation(path)?;
        let load = &mut |input: &StorePath| self.read_derivation(input);
        let hash = (!derivation.has_known_paths() && !derivation.is_impure())
            .then(|| Instantiator::new(self.dir.clone()).masked_hash(&derivation, load))
            .transpose()?;
        let mut outputs = BTreeMap::new();
        for (name, output) in derivation.outputs {
            let path = match &hash {
                Some(hash) => {
                    self.realisation(&OutputId::new(hash, name.clone()))?.map(|it| it.path)
                }
                None => output.path().cloned(),
            };
            outputs.insert(name, path);
        }
        Ok(outputs)
    }

    fn realisation(&self, id: &OutputId) -> Result<Option<Realisation>> {
        self.realisation_text(id)?.map(|text| self.parse_realisation(id, &text)).transpose()
    }

    fn add_realisations(&self, realisations: &[Realisation]) -> Result<()> {
        self.upload_realisations(realisations)
            .context(|| format!("writing to the cache '{}'", self.uri()))
    }

    fn realise(&self, targets: &[Target], cancel: &Cancel) -> Result<Vec<OutputPaths>> {
        if self.config.settings.repair()? {
            return Err(self.unsupported("repair paths"));
        }
        targets::realise_with(self, targets, |targets| self.build(targets, cancel))
    }

    fn write_nar(&self, path: &StorePath, out: &mut dyn Write) -> Result<()> {
        let narinfo = self.narinfo(path)?.ok_or_else(|| invalid_path(&self.dir, path))?;
        let mut out = Hashing::new(out);
        let copy = || {
            io::copy(&mut self.open_nar(&narinfo)?, &mut out)?;
            out.expect(&narinfo.info).map(drop)
        };
        copy().context(|| format!("reading '{}' from '{}'", self.dir.print(path), self.uri()))
    }

    fn add_paths(&self, infos: &[PathInfo], _: Trust, nar: NarSource<'_>) -> Result<()> {
        self.upload(infos, nar).context(|| format!("writing to the cache '{}'", self.uri()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nar_cannot_be_outside_its_cache() {
        let url = |cache: &str, nar| {
            let cache = BinaryCache::new(&cache.parse()?, StoreDir::default(), &Arc::default())?;
            cache.nar_url(nar)
        };
        assert_eq!(url("file:///c/", "nar/a.xz").as_deref(), Ok("file:///c/nar/a.xz"));
        assert_eq!(url("http://c", "https://d/a").as_deref(), Ok("https://d/a"));
        for outside in ["../a", "nar/%2e%2e/%2E./a", "/a", "file:///a"] {
            assert!(url("file:///c", outside).is_err() && url("http://c", outside).is_err());
        }
    }
}
