//! Inputs and flake references from URLs.

use bstr::{BString, ByteSlice};

use super::url::{self, Url};
use super::{Attr, Attrs, FlakeRef, ForgeKind, Input, Rev, attrs};
use super::{is_flake_id, is_plain_ref, is_rev};
use crate::{Error, Result};

impl Input {
    /// Reads the string form of `builtins.fetchTree`'s argument.
    pub fn parse(text: &[u8]) -> Result<Self> {
        Self::from_url(Url::parse(text)?)
    }

    fn from_url(url: Url) -> Result<Self> {
        let application = url.scheme.split_once('+').map(|(application, _)| application);
        let (type_name, mut attrs) = match (application, url.transport()) {
            (None, "flake") => ("indirect", indirect(&url)?),
            (None, "path") => ("path", path(&url)?),
            (None, "git") | (Some("git"), "http" | "https" | "ssh" | "file") => {
                let mut names = vec!["rev", "ref"];
                names.extend(attrs::SIGNING);
                (
                    "git",
                    download(&url, &names, &["shallow", "submodules", "exportIgnore", "allRefs"]),
                )
            }
            (Some("hg"), "http" | "https" | "ssh" | "file") => {
                ("hg", download(&url, &["rev", "ref"], &[]))
            }
            (Some("file"), "http" | "https" | "file") => ("file", archive(&url)),
            (Some("tarball") | None, "http" | "https" | "file") => ("tarball", archive(&url)),
            (None, name) if ForgeKind::from_name(name).is_some() => (name, forge(&url)?),
            _ => return Err(Error::new(format!("input '{url}' is unsupported"))),
        };
        attrs.insert("type".into(), Attr::String(type_name.into()));
        Self::from_attrs(&attrs)
    }
}

impl FlakeRef {
    /// Reads the argument of `builtins.parseFlakeRef`: a registry name, a URL or an absolute path.
    pub fn parse(text: &[u8]) -> Result<Self> {
        match without_fragment(text)? {
            Written::Path(url) if !url.path.starts_with(b"/") => Err(Error::new(format!(
                "flake reference '{}' is not an absolute path",
                text.as_bstr()
            ))),
            Written::Path(url) | Written::Url(url) => Self::from_url(url, true),
        }
    }

    /// Reads the `url` of an input in `flake.nix`, which may also be a relative path.
    pub fn parse_input(text: &[u8], is_flake: bool) -> Result<Self> {
        let (Written::Path(url) | Written::Url(url)) = without_fragment(text)?;
        Self::from_url(url, is_flake)
    }

    /// A download that need not be a flake is unpacked only if its name says so.
    pub(crate) fn from_url(mut url: Url, is_flake: bool) -> Result<Self> {
        const ARCHIVES: [&str; 7] =
            [".zip", ".tar", ".tgz", ".tar.gz", ".tar.xz", ".tar.bz2", ".tar.zst"];
        if !is_flake
            && matches!(&*url.scheme, "http" | "https" | "file")
            && !ARCHIVES.iter().any(|end| url.path.ends_with_str(end))
        {
            url.scheme.insert_str(0, "file+");
        }
        let dir = url.query.remove("dir").unwrap_or_default();
        url.fragment.clear();
        Ok(Self { input: Input::from_url(url)?, dir })
    }
}

/// The form of a flake reference.
pub(crate) enum Written {
    Url(Url),
    /// A bare path, as a `path:` URL.
    Path(Url),
}

/// A flake reference, and what follows its `#`.
pub(crate) fn parse_written(text: &[u8]) -> (Written, BString) {
    let (body, fragment) = text.split_once_str("#").unwrap_or((text, b""));
    let written = match (body.to_str(), Url::parse(body)) {
        (Ok(name), _) if is_shorthand(name) => Written::Url(Url::new("flake", name)),
        (_, Ok(url)) => Written::Url(url),
        (_, Err(_)) => {
            let (path, query) = body.split_once_str("?").unwrap_or((body, b""));
            let query = url::decode_query(&query.to_str_lossy());
            Written::Path(Url { authority: Some(String::new()), query, ..Url::new("path", path) })
        }
    };
    (written, url::decode(&fragment.to_str_lossy()))
}

fn without_fragment(text: &[u8]) -> Result<Written> {
    match parse_written(text) {
        (written, fragment) if fragment.is_empty() => Ok(written),
        (_, fragment) => Err(Error::new(format!(
            "unexpected fragment '{fragment}' in flake reference '{}'",
            text.as_bstr()
        ))),
    }
}

/// `nixpkgs` or `nixpkgs/branch`.
fn is_shorthand(text: &str) -> bool {
    match text.split_once('/') {
        Some((id, rest)) => is_flake_id(id) && is_plain_ref(rest),
        None => is_flake_id(text),
    }
}

fn string(name: &str, value: impl Into<BString>) -> (String, Attr) {
    (name.to_owned(), Attr::String(value.into()))
}

fn segments(url: &Url) -> Vec<String> {
    url.path.to_str_lossy().split('/').filter(|part| !part.is_empty()).map(str::to_owned).collect()
}

/// The `rev` or else the `ref` that a part of a URL's path names.
fn rev_or_ref(url: &Url, text: &str) -> Result<(String, Attr)> {
    if is_rev(text) {
        Ok(string("rev", text.to_ascii_lowercase()))
    } else if is_plain_ref(text) {
        Ok(string("ref", text))
    } else {
        let why = "is not a commit hash or branch/tag name";
        Err(Error::new(format!("in URL '{url}', '{text}' {why}")))
    }
}

fn indirect(url: &Url) -> Result<Attrs> {
    Ok(match &segments(url)[..] {
        [id] => [string("id", &**id)].into(),
        [id, version] => [string("id", &**id), rev_or_ref(url, version)?].into(),
        [id, name, rev] if is_plain_ref(name) && is_rev(rev) => {
            [string("id", &**id), string("ref", &**name), rev_or_ref(url, rev)?].into()
        }
        _ => return Err(Error::new(format!("flake URL '{url}' is invalid"))),
    })
}

fn path(url: &Url) -> Result<Attrs> {
    if let Some(authority) = url.authority.as_ref().filter(|text| !text.is_empty()) {
        let why = format!("should not have an authority ('{authority}')");
        return Err(Error::new(format!("path URL '{url}' {why}")));
    }
    let mut attrs = Attrs::from([string("path", url.path.clone())]);
    for (name, value) in &url.query {
        let bad = |how| Error::new(format!("path URL '{url}' has {how} parameter '{name}'"));
        let value = match &**name {
            "rev" | "narHash" => Attr::String(value.clone()),
            "revCount" | "lastModified" => number(value).ok_or_else(|| bad("invalid"))?,
            _ => return Err(bad("unsupported")),
        };
        attrs.insert(name.clone(), value);
    }
    Ok(attrs)
}

fn forge(url: &Url) -> Result<Attrs> {
    let bad = |why: &str| Error::new(format!("URL '{url}' {why}"));
    let segments = segments(url);
    let [owner, repo, version @ ..] = &segments[..] else { return Err(bad("is invalid")) };
    let mut attrs = Attrs::from([string("owner", &**owner), string("repo", &**repo)]);
    if !version.is_empty() {
        attrs.extend([rev_or_ref(url, &version.join("/"))?]);
    }
    for (name, value) in &url.query {
        let value = value.to_string();
        let is_host = || value.chars().all(|c| c.is_ascii_alphanumeric() || ".-".contains(c));
        let value = match &**name {
            "rev" | "ref" if attrs.contains_key("rev") || attrs.contains_key("ref") => {
                return Err(bad("contains more than one commit hash or branch/tag name"));
            }
            "rev" => value.parse::<Rev>()?.to_string(),
            "ref" if !is_plain_ref(&value) => {
                return Err(bad("contains an invalid branch/tag name"));
            }
            "host" if !is_host() => return Err(bad("contains an invalid instance host")),
            "ref" | "host" | "narHash" => value,
            _ => continue,
        };
        attrs.extend([string(name, value)]);
    }
    Ok(attrs)
}

/// Moves the parameters that are meant for us out of a URL whose rest is meant for the server.
fn download(url: &Url, strings: &[&str], switches: &[&str]) -> Attrs {
    let mut url = Url { scheme: url.transport().to_owned(), ..url.clone() };
    let mut attrs = Attrs::new();
    for &name in strings {
        attrs.extend(url.query.remove(name).map(|value| string(name, value)));
    }
    for &name in switches {
        attrs.extend(url.query.remove(name).map(|value| (name.into(), Attr::Bool(value == "1"))));
    }
    attrs.extend([string("url", url.to_string())]);
    attrs
}

fn archive(url: &Url) -> Attrs {
    let mut url = url.clone();
    let numbers = ["revCount", "lastModified"]
        .map(|name| Some((name.to_owned(), number(&url.query.remove(name)?)?)));
    url.query.retain(|name, _| !matches!(&**name, "type" | "url" | "name" | "unpack"));
    let mut attrs = download(&url, &["narHash", "rev"], &[]);
    attrs.extend(numbers.into_iter().flatten());
    attrs
}

fn number(text: &[u8]) -> Option<Attr> {
    text.to_str().ok()?.parse().ok().map(Attr::Int)
}
