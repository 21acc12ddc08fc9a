//! Where a repository is.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bstr::ByteSlice;
use gix::url::Scheme;
use nix_exec_base::gate::Gate;
use nix_exec_transfer::http::redact;
use percent_encoding::percent_decode;

use super::Explain;
use crate::{Error, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Location {
    /// An absolute path.
    Local(PathBuf),
    /// An `http`, `https`, `ssh` or `git` URL, or `host:path`.
    Remote(String),
}

impl Location {
    /// Reads a URL as `git clone` does.
    pub fn parse(url: &[u8]) -> Result<Self> {
        if let Some(path) = url.strip_prefix(b"file://") {
            return Self::local(&percent_decode(path).collect::<Vec<_>>());
        }
        if url.split_once_str(":").is_none_or(|(before, _)| before.contains(&b'/')) {
            return Self::local(url);
        }
        // git lets a URL have spaces; gix does not.
        let url = if url.contains_str("://") { url.replace(" ", "%20") } else { url.to_vec() };
        // Its own error would show a password.
        let parsed = gix::url::parse(url.as_bstr());
        match parsed.map_err(|_| Error::new("it is not a valid URL of a repository"))?.scheme {
            Scheme::Http | Scheme::Https | Scheme::Ssh | Scheme::Git => {
                Ok(Self::Remote(url.to_str_lossy().into_owned()))
            }
            _ => Err(Error::new("only https, http, ssh, git and local URLs are supported")),
        }
    }

    pub fn local(path: &[u8]) -> Result<Self> {
        Ok(Self::Local(std::path::absolute(OsStr::from_bytes(path))?.components().collect()))
    }

    /// Where a submodule's `url` points. It is relative if it starts with `./` or `../`.
    pub fn join(&self, url: &[u8]) -> Result<Self> {
        if !url.starts_with(b"./") && !url.starts_with(b"../") {
            return Self::parse(url);
        }
        let base = self.as_bytes();
        let host_end = match (self, base.find("://")) {
            (Self::Local(_), _) => 0,
            (_, Some(at)) => base[at + 3..].find("/").map_or(base.len(), |slash| at + 3 + slash),
            (_, None) => base.find(":").map_or(0, |colon| colon + 1),
        };
        let (host, path) = base.split_at(host_end);
        let mut parts: Vec<_> = crate::tree::components(path).collect();
        for part in crate::tree::components(url) {
            if part != b".." {
                parts.push(part);
            } else if parts.pop().is_none() {
                return Err(Error::new(format!("'{}' leads out of '{self}'", url.as_bstr())));
            }
        }
        let root: &[u8] = if host.ends_with(b":") && !path.starts_with(b"/") { b"" } else { b"/" };
        Self::parse(&[host, root, &parts.join(&b'/')].concat())
    }

    /// Fails unless `gate` admits it.
    pub fn admitted(self, gate: &Gate) -> Result<Self> {
        match &self {
            _ if !gate.is_kept() => {}
            Self::Local(path) => super::parts::admit_repository(path, gate)?,
            Self::Remote(url) => {
                let url = gix::url::parse(url.as_bytes().as_bstr()).explain()?;
                gate.connect(
                    url.host().unwrap_or_default(),
                    url.port_or_default().unwrap_or_default(),
                )?;
            }
        }
        Ok(self)
    }

    pub fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Local(path) => path.as_os_str().as_bytes(),
            Self::Remote(url) => url.as_bytes(),
        }
    }

    /// The folder that `git clone` would make, or `source` if a store path cannot be so named.
    pub fn folder_name(&self) -> &str {
        let mut parts = self.as_bytes().rsplit(|byte| b"/:".contains(byte));
        let last = parts.find(|part| !matches!(*part, b"" | b".git")).unwrap_or_default();
        let name = last.strip_suffix(b".git").unwrap_or(last);
        nix_exec_store::StorePath::check_name(name).unwrap_or("source")
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&redact(&self.as_bytes().to_str_lossy()))
    }
}

#[test]
fn relative_submodule_urls_resolve_as_in_git() {
    for (base, url, expected) in [
        ("https://host/a/b.git", "../c.git", Some("https://host/a/c.git")),
        ("https://host/a/b/", "./c", Some("https://host/a/b/c")),
        ("https://host/a", "../../other/c", None),
        ("me@host:a/b", "../../c/d", Some("me@host:c/d")),
        ("me@host:/a/b", "../c", Some("me@host:/a/c")),
        ("file:///a/b%20c/d", "../e", Some("/a/b c/e")),
        ("/a/b", "git://host/c", Some("git://host/c")),
        ("/a/b", "ext::sh -c true", None),
    ] {
        let joined = Location::parse(base.as_bytes()).unwrap().join(url.as_bytes());
        assert_eq!(joined.ok().map(|it| it.to_string()).as_deref(), expected, "{base} + {url}");
    }
}
