//! The folder that store paths are named in, and how a path follows from what it stands for.

use std::fmt::{self, Display};
use std::sync::Arc;

use bstr::ByteSlice;

use crate::format::hash::base16;
use crate::format::{
    CaMethod, ContentAddress, Hash, HashAlgo, Hasher, OutputName, StorePath, StorePathSet,
};
use nix_exec_base::bail;
use nix_exec_base::settings::{utf8, variable};
use nix_exec_base::{Context, Result};

/// The folder in which paths are *named*, `/nix/store` by default. It feeds every path's hash.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StoreDir(Option<Arc<str>>);

impl StoreDir {
    /// `$NIX_STORE_DIR`, else `$NIX_STORE`, else `/nix/store`.
    pub fn from_environment() -> Result<Self> {
        let dir = variable("NIX_STORE_DIR").or_else(|| variable("NIX_STORE"));
        dir.map_or(Ok(Self::default()), |dir| Self::new(utf8(dir.as_os_str())?))
            .context(|| "reading NIX_STORE_DIR or NIX_STORE")
    }

    const DEFAULT: &str = "/nix/store";

    /// Takes an absolute path without `..`. Quotes and backslashes are refused, since a `.drv`
    /// has no way to escape them in a path.
    pub fn new(dir: &str) -> Result<Self> {
        let parts: Vec<_> = dir.split('/').filter(|part| !matches!(*part, "" | ".")).collect();
        if !dir.starts_with('/') || parts.is_empty() || parts.contains(&"..") {
            bail!("the store directory '{dir}' must be an absolute path below '/', without '..'");
        }
        if dir.contains(|c: char| c == '"' || c == '\\' || c.is_control()) {
            bail!("the store directory {dir:?} must not hold quotes, backslashes or control codes");
        }
        let dir = format!("/{}", parts.join("/"));
        Ok(Self((dir != Self::DEFAULT).then(|| dir.into())))
    }

    /// The folder, with no slash at the end.
    pub fn as_str(&self) -> &str {
        self.0.as_deref().unwrap_or(Self::DEFAULT)
    }

    /// The full name of `path`.
    pub fn print(&self, path: &StorePath) -> String {
        [self.as_str(), "/", path.as_str()].concat()
    }

    /// Appends the full name of `path` to `out`.
    pub fn print_into(&self, path: &StorePath, out: &mut Vec<u8>) {
        out.extend_from_slice(self.as_str().as_bytes());
        out.push(b'/');
        out.extend_from_slice(path.as_str().as_bytes());
    }

    fn relative<'a>(&self, path: &'a [u8]) -> Option<&'a [u8]> {
        path.strip_prefix(self.as_str().as_bytes())?
            .strip_prefix(b"/")
            .filter(|rest| !rest.is_empty())
    }

    /// Whether `path` names something below this folder.
    pub fn contains(&self, path: impl AsRef<[u8]>) -> bool {
        self.relative(path.as_ref()).is_some()
    }

    /// Reads the full name of a store object; slashes at its end are dropped.
    pub fn parse(&self, path: impl AsRef<[u8]>) -> Result<StorePath> {
        let path = path.as_ref();
        match self.split(path)? {
            (object, rest) if rest.iter().all(|&byte| byte == b'/') => Ok(object),
            _ => bail!("path '{}' is not in the Nix store", path.as_bstr()),
        }
    }

    /// Splits a path into its store object and the rest, which is empty or starts with a slash.
    pub fn split<'a>(&self, path: &'a [u8]) -> Result<(StorePath, &'a [u8])> {
        let Some(relative) = self.relative(path) else {
            bail!("path '{}' is not in the Nix store", path.as_bstr());
        };
        let (base, rest) = relative.split_at(relative.find_byte(b'/').unwrap_or(relative.len()));
        Ok((StorePath::from_base_name(base)?, rest))
    }

    /// The store objects whose full names stand anywhere in `text`.
    pub fn mentioned_in<'a>(&'a self, text: &'a [u8]) -> impl Iterator<Item = StorePath> {
        text.find_iter(self.as_str()).filter_map(|start| {
            let rest = self.relative(&text[start..])?;
            let len = rest.iter().take_while(|&&byte| StorePath::is_name_byte(byte)).count();
            StorePath::from_base_name(&rest[..len]).ok()
        })
    }

    /// The path of a file added as text: a `toFile` or a `.drv`.
    pub fn text_path(
        &self,
        name: &str,
        text: &[u8],
        references: &StorePathSet,
    ) -> Result<StorePath> {
        self.referring_path("text", references, false, &Hash::sha256(text), name)
    }

    /// The path of a source tree whose NAR has the SHA-256 hash `nar_hash`.
    pub fn source_path(&self, name: &str, nar_hash: &Hash) -> Result<StorePath> {
        self.fixed_path(name, &ContentAddress { method: CaMethod::Nar, hash: *nar_hash })
    }

    /// The path of a content-addressed object that refers to nothing, such as a fixed output.
    pub fn fixed_path(&self, name: &str, address: &ContentAddress) -> Result<StorePath> {
        self.content_path(name, address, &StorePathSet::new(), false)
    }

    /// The path of any content-addressed object. `others` are its references without itself.
    pub fn content_path(
        &self,
        name: &str,
        address: &ContentAddress,
        others: &StorePathSet,
        refers_to_itself: bool,
    ) -> Result<StorePath> {
        let hash = &address.hash;
        match (address.method, hash.algo()) {
            (CaMethod::Nar, HashAlgo::Sha256) => {
                self.referring_path("source", others, refers_to_itself, hash, name)
            }
            (CaMethod::Text, _) if refers_to_itself => {
                bail!("'{name}' is hashed as text, so it is not allowed to refer to itself")
            }
            (CaMethod::Text, HashAlgo::Sha256) => {
                self.referring_path("text", others, false, hash, name)
            }
            (CaMethod::Text, algo) => {
                bail!("'{name}' is hashed as text, which takes sha256, not {algo}")
            }
            _ if refers_to_itself || !others.is_empty() => {
                bail!("fixed output '{name}' is not allowed to refer to other store paths")
            }
            _ => {
                let hash = Hash::sha256(address.fixed_output_fingerprint());
                self.path(["output:out"], hash.digest(), name)
            }
        }
    }

    /// The path of an input-addressed output, from its derivation's masked hash.
    pub(crate) fn output_path(
        &self,
        derivation: &str,
        output: &OutputName,
        hash: &Hash,
    ) -> Result<StorePath> {
        self.path(["output:", output.as_str()], hash.digest(), &output.path_name(derivation))
    }

    fn referring_path(
        &self,
        kind: &str,
        others: &StorePathSet,
        refers_to_itself: bool,
        hash: &Hash,
        name: &str,
    ) -> Result<StorePath> {
        let others = others.iter().flat_map(|path| [":", self.as_str(), "/", path.as_str()]);
        let kind = [kind].into_iter().chain(others).chain(refers_to_itself.then_some(":self"));
        self.path(kind, hash.digest(), name)
    }

    /// Every path is the folded hash of `KIND:sha256:DIGEST:DIR:NAME`.
    pub(crate) fn path<'a>(
        &self,
        kind: impl IntoIterator<Item = &'a str>,
        sha256: &[u8],
        name: &str,
    ) -> Result<StorePath> {
        let mut hex = [0; 64];
        hex.iter_mut().zip(base16(sha256)).for_each(|(slot, digit)| *slot = digit);
        let mut hasher = Hasher::new(HashAlgo::Sha256);
        kind.into_iter().for_each(|part| hasher.update(part.as_bytes()));
        for part in [b":sha256:", &hex[..], b":", self.as_str().as_bytes(), b":", name.as_bytes()] {
            hasher.update(part);
        }
        StorePath::from_digest(&hasher.finish().fold(), name)
    }
}

impl Display for StoreDir {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
