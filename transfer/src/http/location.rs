//! URLs as the client needs them: checked, split, and joined with a redirect's target.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use ureq::http::Uri;
use url::Url;

use super::ErrorKind;

/// What is escaped before a URL is parsed. Like a browser, `url` would take `\` for `/` and drop tabs.
const ESCAPED: &AsciiSet = &CONTROLS.add(b'\\');

/// An `http` or `https` URL, with its `user:password` kept apart.
#[derive(Clone, Debug)]
pub(super) struct Location {
    url: Url,
    /// The same, as it is sent.
    uri: Uri,
    userinfo: Option<String>,
}

impl Location {
    pub fn parse(url: &str) -> Result<Self, ErrorKind> {
        Self::resolve(None, url.trim_ascii().as_bytes())
    }

    fn resolve(base: Option<&Url>, text: &[u8]) -> Result<Self, ErrorKind> {
        let invalid = |why: String| ErrorKind::Permanent(format!("it is not a valid URL: {why}"));
        let text = percent_encode(text, ESCAPED).to_string();
        let mut url =
            Url::options().base_url(base).parse(&text).map_err(|it| invalid(it.to_string()))?;
        if !matches!(url.scheme(), "http" | "https") {
            let why = format!("'{}' URLs are not supported here; use http or https", url.scheme());
            return Err(ErrorKind::Permanent(why));
        }
        let userinfo = match (url.username(), url.password()) {
            ("", None) => None,
            (user, None) => Some(user.to_owned()),
            (user, Some(password)) => Some(format!("{user}:{password}")),
        };
        // These fail only for a URL without a host.
        let _ = (url.set_username(""), url.set_password(None));
        url.set_fragment(None);
        // `url` escapes an apostrophe in the query, which would spoil a signed address.
        let sent =
            if text.contains("%27") { url.to_string() } else { url.as_str().replace("%27", "'") };
        let uri = sent.parse::<Uri>().map_err(|error| invalid(error.to_string()))?;
        Ok(Self { url, uri, userinfo })
    }

    /// Resolves a redirect's target.
    pub fn join(&self, target: &[u8]) -> Result<Self, ErrorKind> {
        let mut next = Self::resolve(Some(&self.url), target).map_err(|why| {
            ErrorKind::Permanent(format!(
                "redirected to '{}': {why}",
                redact(&String::from_utf8_lossy(target))
            ))
        })?;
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

    pub fn port(&self) -> u16 {
        self.url.port_or_known_default().unwrap_or_default()
    }

    pub fn is_https(&self) -> bool {
        self.uri.scheme_str() == Some("https")
    }

    pub fn same_origin(&self, other: &Self) -> bool {
        self.url.origin() == other.url.origin()
    }

    /// The user, if the URL names one and no password.
    pub fn lone_user(&self) -> Option<String> {
        let user = self.userinfo.as_ref().filter(|userinfo| !userinfo.contains(':'))?;
        Some(percent_decode_str(user).decode_utf8_lossy().into_owned())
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
    let (scheme, rest) = url.trim_ascii_start().split_once(":/")?;
    let rest = rest.trim_start_matches('/');
    if !scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte)) {
        return None;
    }
    let authority = &rest[..rest.find(['/', '?', '#']).unwrap_or(rest.len())];
    Some(match authority.rfind('@') {
        Some(at) => (scheme, Some(&rest[..at]), &rest[at + 1..]),
        None => (scheme, None, rest),
    })
}

/// The file that a `file:` URL names.
pub fn file_path(url: &str) -> Option<PathBuf> {
    let rest = url.split_once(':').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("file"))?.1;
    let path = match rest.strip_prefix("//") {
        Some(rest) => ["localhost", "127.0.0.1"]
            .iter()
            .find_map(|host| rest.strip_prefix(host))
            .unwrap_or(rest),
        None => rest,
    };
    let path = path.split(['?', '#']).next().filter(|path| path.starts_with('/'))?;
    Some(OsString::from_vec(percent_decode_str(path).collect()).into())
}

/// The host and the port of an `http` or `https` URL.
pub fn server_of(url: &str) -> Option<(String, u16)> {
    Location::parse(url).ok().map(|it| (it.host().into(), it.port()))
}

/// `url` without the password or token before its host, for messages.
pub fn redact(url: &str) -> String {
    match split(url) {
        Some((scheme, Some(userinfo), rest))
            if scheme.to_ascii_lowercase().contains("http")
                || userinfo.contains(':') && !scheme.ends_with("file") =>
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
            ("#s", "http://a/b/c/d?q"),
            ("g\\h?it's", "http://a/b/c/g%5Ch?it's"),
            ("//bücher.test:80", "http://xn--bcher-kva.test/"),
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
