//! Inputs and flake references as URLs. Like Nix's, these leave some attributes out.

use std::fmt;

use nix_exec_transfer::http::redact;

use super::{FlakeRef, Input, Source, Url};
use crate::{Error, Result};

impl Input {
    /// The input as a URL. It fails if an attribute that belongs in it is malformed.
    pub fn to_url(&self) -> Result<String> {
        Ok(self.url()?.to_string())
    }

    fn url(&self) -> Result<Url> {
        let Self { source, reference, pins, .. } = self;
        let nar_hash = || Ok::<_, Error>(pins.nar_hash()?.map(|hash| hash.to_sri()));
        let versioned = |base: &str| {
            let rev = pins.rev()?.map(|rev| rev.to_string());
            let parts = [Some(base), reference.as_deref(), rev.as_deref()];
            Ok::<_, Error>(parts.into_iter().flatten().collect::<Vec<_>>().join("/"))
        };
        let repository = |url: &Url, scheme: String| {
            let mut url = Url { scheme, ..url.clone() };
            url.set("rev", pins.rev()?);
            url.set("ref", reference.as_ref());
            Ok::<_, Error>(url)
        };
        let mut url;
        match source {
            Source::Indirect(id) => url = Url::new("flake", versioned(id)?),
            Source::Path(path) => {
                url = Url::new("path", path.clone());
                url.set("rev", pins.rev.as_ref());
                url.set("narHash", pins.nar_hash.as_ref());
                url.set("revCount", pins.rev_count);
                url.set("lastModified", pins.last_modified);
            }
            Source::Git(git) => {
                let prefix = if git.url.scheme == "git" { "" } else { "git+" };
                url = repository(&git.url, format!("{prefix}{}", git.url.scheme))?;
                let if_on = |switch| (switch == Some(true)).then_some(1);
                url.set("shallow", if_on(git.shallow));
                url.set("submodules", if_on(git.submodules));
                url.set("exportIgnore", if_on(git.export_ignore));
            }
            Source::Mercurial(own) => url = repository(own, format!("hg+{}", own.scheme))?,
            Source::Forge(forge) => {
                let path = versioned(&format!("{}/{}", forge.owner, forge.repo))?;
                url = Url::new(forge.kind.name(), path);
                if reference.is_some() && pins.rev.is_some() {
                    let why = "has both a commit hash and a branch/tag name; give only one";
                    return Err(Error::new(format!("input '{url}' {why}")));
                }
                url.set("narHash", nar_hash()?);
            }
            Source::Tarball(text) | Source::File(text) => {
                url = Url::parse(text.as_bytes())?;
                url.set("narHash", nar_hash()?);
            }
        }
        Ok(url)
    }
}

impl FlakeRef {
    /// The result of `builtins.flakeRefToString`.
    pub fn to_url(&self) -> Result<String> {
        let mut url = self.input.url()?;
        if !self.dir.is_empty() {
            url.query.entry("dir".into()).or_insert_with(|| self.dir.clone());
        }
        Ok(url.to_string())
    }
}

impl fmt::Display for FlakeRef {
    /// Its URL for messages, without any password.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.to_url().map_or_else(|_| self.input.type_name().into(), |it| redact(&it)))
    }
}
