//! A file or an archive from a URL into the store, unless what was fetched before still holds.

use nix_exec_base::links::LastLink;
use nix_exec_base::{Context, ErrorKind};
use nix_exec_store::{CaMethod, ContentAddress, Hash, Stamp, Store, StorePath};
use nix_exec_transfer::http::{Request, Response, file_path, redact};
use serde::{Deserialize, Serialize};

use crate::cache::{Key, sri};
use crate::tree::{self, Node, Spool};
use crate::{Error, Fetcher, Result, archive};

/// What [`Fetcher::download`] is to fetch.
#[derive(Clone, Copy, Debug)]
pub struct Download<'a> {
    /// An `http`, `https` or `file` URL; or for an archive, `channel:NAME`.
    pub url: &'a str,
    /// The name in the store.
    pub name: &'a str,
    /// Whether it is an archive to unpack, as for `fetchTarball`.
    pub unpack: bool,
    /// The SHA-256 of the file, or of the unpacked tree's NAR.
    pub hash: Option<Hash>,
}

/// How a download becomes a store path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub(crate) enum Form {
    /// A file, addressed by its bytes.
    Flat,
    /// A file, addressed by its NAR.
    Nar,
    /// The number changes when an archive may give another tree, so that none is recalled.
    #[serde(rename = "Unpacked2")]
    Unpacked,
}

impl Form {
    fn method(self) -> CaMethod {
        if self == Self::Flat { CaMethod::Flat } else { CaMethod::Nar }
    }

    fn address(self, hash: Hash) -> ContentAddress {
        ContentAddress { method: self.method(), hash }
    }
}

pub(crate) struct Resource<'a> {
    pub url: &'a str,
    pub name: &'a str,
    pub form: Form,
    /// What it should hash to. An earlier download that does is good at any age.
    pub hash: Option<Hash>,
    /// Whether the URL names a commit, so that what is behind it never changes.
    pub immutable: bool,
    pub header: Option<(String, String)>,
}

/// What a URL gave.
#[derive(Serialize, Deserialize)]
pub(crate) struct Downloaded {
    #[serde(with = "sri")]
    pub hash: Hash,
    pub last_modified: u64,
    /// From `Link: <…>; rel="immutable"`.
    pub immutable_url: Option<String>,
    etag: Option<String>,
}

impl Fetcher {
    /// `builtins.fetchurl` and `builtins.fetchTarball`. If the hash is given and the store has
    /// the path, the URL is not opened.
    pub fn download(&self, store: &dyn Store, request: Download<'_>) -> Result<StorePath> {
        let Download { url, name, unpack, hash } = request;
        let form = if unpack { Form::Unpacked } else { Form::Flat };
        if let Some(hash) = hash
            && let Some(path) = tree::find_in(store, name, form.address(hash))?
        {
            return Ok(path);
        }
        let url = &match url.strip_prefix("channel:").filter(|_| unpack) {
            Some(channel) => format!("https://nixos.org/channels/{channel}/nixexprs.tar.xz"),
            None => url.to_owned(),
        };
        let resource = Resource { url, name, form, hash, immutable: false, header: None };
        let got = self.get(store, &resource)?.hash;
        if let Some(specified) = hash.filter(|hash| *hash != got) {
            let message = format!(
                "hash mismatch in file downloaded from '{}':\n  specified: sha256:{}\n  got:       sha256:{}",
                redact(url),
                specified.to_nix32(),
                got.to_nix32()
            );
            return Err(Error::with_kind(ErrorKind::HashMismatch, message));
        }
        store.dir().fixed_path(name, &form.address(got))
    }

    /// Makes sure that `store` has what is behind a URL.
    pub(crate) fn get(&self, store: &dyn Store, resource: &Resource<'_>) -> Result<Downloaded> {
        let Resource { url, name, form, hash, .. } = *resource;
        self.http.admit(url)?;
        // A change to a local file is seen at once.
        let version = file_path(url).map(|file| Stamp::of(&file, LastLink::Follow));
        let is_cacheable = version != Some(None);
        let key = Key::new(("download", url, form, version.flatten().map(|stamp| stamp.to_sri())));
        let mut known = self.cache.recall::<Downloaded>(&key).filter(|_| is_cacheable);
        if let Some(got) = known.as_ref().map(|known| known.hash)
            && (hash.is_some_and(|hash| hash != got)
                || tree::find_in(store, name, form.address(got))?.is_none())
        {
            known = None;
        }
        let holds = resource.immutable
            || hash.is_some()
            || self.cache.is_fresh(&key, self.settings.tarball_ttl);
        if let Some(known) = known.take_if(|_| holds) {
            return Ok(known);
        }

        let mut request = Request::get(url);
        if let Some((name, value)) = &resource.header {
            request = request.header(name, &**value);
        }
        if let Some(etag) = known.as_ref().and_then(|known| known.etag.as_deref()) {
            request = request.header("If-None-Match", etag);
        }
        let downloaded = match (self.http.send(request), known) {
            (Ok(response), Some(known)) if response.status() == 304 => known,
            (answer, known) => match (answer.and_then(Response::success), known) {
                (Ok(response), _) => self.receive(store, resource, response)?,
                (Err(error), Some(known)) if !error.is_refusal() => {
                    self.log.warn(format!("{error}; using cached version"));
                    return Ok(known);
                }
                (Err(error), _) => return Err(error.into()),
            },
        };
        if is_cacheable {
            self.cache.remember(&key, &downloaded);
        }
        Ok(downloaded)
    }

    fn receive(
        &self,
        store: &dyn Store,
        resource: &Resource<'_>,
        response: Response,
    ) -> Result<Downloaded> {
        let Resource { url, name, form, .. } = *resource;
        let url = redact(url);
        let etag = response.header("etag").map(str::to_owned);
        let links =
            response.header_history("link").chain(response.header_history("x-amz-meta-link"));
        let immutable_url = links.filter_map(immutable_link).last().map(str::to_owned);
        let size =
            response.content_length().filter(|_| response.header("content-encoding").is_none());
        let body = response.decoded()?;
        let body = self.progress(format!("downloading '{url}'")).watch(body, size);
        let (tree, last_modified) = if form == Form::Unpacked {
            let unpacked =
                archive::unpack(body, resource.url).context(|| format!("unpacking '{url}'"))?;
            (unpacked.tree, unpacked.last_modified)
        } else {
            let mut spool = Spool::new()?;
            let contents = spool.append(body).context(|| format!("saving '{url}'"))?;
            (spool.finish(Node::File { executable: false, contents })?, 0)
        };
        let hash = tree.add_to(store, name, form.method())?;
        Ok(Downloaded { hash, last_modified, immutable_url, etag })
    }
}

fn immutable_link(header: &str) -> Option<&str> {
    let (url, relation) = header.strip_prefix('<')?.split_once('>')?;
    relation.eq_ignore_ascii_case("; rel=\"immutable\"").then_some(url)
}
