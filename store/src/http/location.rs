//! URLs as the client needs them: checked, split, and joined with a redirect's target.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use ureq::http::Uri;

use super::ErrorKind;

/// What people and servers put into URLs although a request line cannot hold it.
const UNSENDABLE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

/// An `http` or `https` URL, with its `user:password` kept apart.
#[derive(Clone, Debug)]
pub(super) struct Location {
    uri: Uri,
    userinfo: Option<String>,
}

impl Location {
    pub fn parse(url: &str) -> Result<Self, ErrorKind> {
        let bad = |why: &str| ErrorKind::Lasting(why.to_owned());
        let (scheme, userinfo, rest) = split(url).ok_or_else(|| bad("it is not a URL"))?;
        let scheme = scheme.to_ascii_lowercase();
        if scheme != "http" && scheme != "https" {
            return Err(bad(&format!("'{scheme}' URLs are not supported here; use http or https")));
        }
        let rest = rest.split('#').next().unwrap_or_default();
        let uri: Uri = format!("{scheme}://{}", percent_encode(rest.as_bytes(), UNSENDABLE))
            .parse()
            .map_err(|error| bad(&format!("it is not a valid URL: {error}")))?;
        // `Uri` takes a port that is no number for no port at all.
        let port = uri.authority().and_then(|all| all.as_str().strip_prefix(all.host()));
        if uri.port().is_none() && !matches!(port, Some("" | ":")) {
            return Err(bad("its port is not a number up to 65535"));
        }
        Ok(Self { uri, userinfo: userinfo.map(str::to_owned) })
    }

    /// Resolves a redirect's target, as in RFC 3986, section 5.2.
    pub fn join(&self, target: &[u8]) -> Result<Self, ErrorKind> {
        let target = percent_encode(target, UNSENDABLE).to_string();
        let scheme = self.uri.scheme_str().unwrap_or_default();
        let mut next = if split(&target).is_some() {
            Self::parse(&target)
        } else if target.starts_with("//") {
            Self::parse(&format!("{scheme}:{target}"))
        } else {
            let (path, query) = target.split_at(target.find(['?', '#']).unwrap_or(target.len()));
            let authority = self.uri.authority().map_or("", |authority| authority.as_str());
            let path = join_paths(self.uri.path(), path);
            Self::parse(&format!("{scheme}://{authority}{path}{query}"))
        }
        .map_err(|why| ErrorKind::Lasting(format!("redirected to '{}': {why}", redact(&target))))?;
        if next.userinfo.is_none() && next.same_origin(self) {
            next.userinfo.clone_from(&self.userinfo);
        }
        Ok(next)
    }

    pub fn uri(&self) -> &Uri {
        &self.uri
    }

    pub fn host(&self) -> &str {
        self.uri.host().unwrap_or_default().trim_matches(['[', ']'])
    }

    pub fn is_https(&self) -> bool {
        self.uri.scheme_str() == Some("https")
    }

    pub fn same_origin(&self, other: &Self) -> bool {
        self.uri.scheme() == other.uri.scheme() && self.uri.authority() == other.uri.authority()
    }

    /// `user:password`, decoded.
    pub fn login(&self) -> Option<Vec<u8>> {
        let userinfo = self.userinfo.as_ref()?;
        let colon = (!userinfo.contains(':')).then_some(b':');
        Some(percent_decode_str(userinfo).chain(colon).collect())
    }
}

/// The scheme, the user information, and the rest from the host on.
fn split(url: &str) -> Option<(&str, Option<&str>, &str)> {
    let (scheme, rest) = url.split_once("://")?;
    if !scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte)) {
        return None;
    }
    let authority = &rest[..rest.find(['/', '?', '#']).unwrap_or(rest.len())];
    Some(match authority.rfind('@') {
        Some(at) => (scheme, Some(&rest[..at]), &rest[at + 1..]),
        None => (scheme, None, rest),
    })
}

fn join_paths(base: &str, path: &str) -> String {
    let joined = match path.chars().next() {
        None => return base.to_owned(),
        Some('/') => path.to_owned(),
        Some(_) => format!("{}/{path}", base.rsplit_once('/').map_or("", |(folder, _)| folder)),
    };
    let mut segments = Vec::new();
    for segment in joined.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(segments.pop()),
            _ => segments.push(segment),
        }
    }
    if joined.ends_with("/.") || joined.ends_with("/..") {
        segments.push("");
    }
    format!("/{}", segments.join("/"))
}

/// The file that a `file:` URL names.
pub(super) fn file_path(url: &str) -> Option<PathBuf> {
    let rest = url.strip_prefix("file:")?;
    let path = match rest.strip_prefix("//") {
        Some(rest) => rest.strip_prefix("localhost").unwrap_or(rest),
        None => rest,
    };
    let path = path.split(['?', '#']).next().filter(|path| path.starts_with('/'))?;
    Some(OsString::from_vec(percent_decode_str(path).collect()).into())
}

/// `url` without the password or token before its host, for messages.
pub fn redact(url: &str) -> String {
    match split(url) {
        Some((scheme, Some(userinfo), rest))
            if scheme.contains("http") || userinfo.contains(':') =>
        {
            format!("{scheme}://***@{rest}")
        }
        _ => url.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn redirect_targets_resolve_as_in_rfc_3986() {
        let base = Location::parse("http://a/b/c/d?q").unwrap();
        for (target, expected) in [
            ("g", "http://a/b/c/g"),
            ("../g?x=http://y", "http://a/b/g?x=http://y"),
            ("../../../g", "http://a/g"),
            ("..", "http://a/b/"),
            ("?y", "http://a/b/c/d?y"),
            ("/g h#s", "http://a/g%20h"),
            ("//g/h", "http://g/h"),
            ("HTTPS://g/h", "https://g/h"),
        ] {
            assert_eq!(base.join(target.as_bytes()).unwrap().uri().to_string(), expected);
        }
        assert!(base.join(b"file:///secret").is_err());
    }

    #[test]
    fn bad_urls_are_refused() {
        for url in ["", "a/b", "ftp://a/b", "http://", "http://a:99999/", "http://a:b/"] {
            assert!(Location::parse(url).is_err(), "{url}");
        }
    }
}
