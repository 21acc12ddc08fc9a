//! URLs as Nix reads and prints them: stricter than a browser, and with a sorted query.

use std::collections::BTreeMap;
use std::fmt;

use bstr::{BString, ByteSlice};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::{Error, Result};

const IN_FRAGMENT: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const IN_PATH: &AsciiSet = &IN_FRAGMENT.remove(b':').remove(b'@').remove(b'/');
const IN_QUERY: &AsciiSet = &IN_PATH.remove(b'?');

pub(crate) type Query = BTreeMap<String, BString>;

/// A URL whose path, query values and fragment are decoded.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Url {
    pub scheme: String,
    pub authority: Option<String>,
    pub path: BString,
    pub query: Query,
    pub fragment: BString,
}

impl Url {
    pub fn new(scheme: &str, path: impl Into<BString>) -> Self {
        Self { scheme: scheme.into(), path: path.into(), ..Self::default() }
    }

    pub fn parse(text: &[u8]) -> Result<Self> {
        let url = text.to_str().ok().and_then(Self::split);
        let mut url =
            url.ok_or_else(|| Error::new(format!("'{}' is not a valid URL", text.as_bstr())))?;
        if url.transport() == "file" {
            if let Some(authority) = url.authority.as_ref().filter(|text| !text.is_empty()) {
                return Err(Error::new(format!(
                    "file:// URL '{}' has unexpected authority '{authority}'",
                    text.as_bstr()
                )));
            }
            if url.path.is_empty() {
                url.path = "/".into();
            }
        }
        Ok(url)
    }

    /// Also takes what git takes: `user@host:path` and plain paths.
    pub fn parse_git(text: &[u8]) -> Result<Self> {
        let is_scp = |at: usize| !text[..at].contains(&b'/') && text[at..].contains(&b':');
        if text.find_byte(b'@').is_some_and(is_scp)
            && let Some((login, path)) = text.rsplit_once_str(":")
        {
            Self::parse(&[b"ssh://", login, b"/", path].concat())
        } else if text.starts_with(b"file:") || text.contains_str("://") {
            Self::parse(text)
        } else {
            // After `file://`, the start of a relative path would be read back as a host.
            let authority = text.first().is_none_or(|first| *first == b'/').then(String::new);
            Ok(Self { authority, ..Self::new("file", text) })
        }
    }

    fn split(text: &str) -> Option<Self> {
        let (text, fragment) = text.split_once('#').unwrap_or((text, ""));
        let (text, query) = text.split_once('?').unwrap_or((text, ""));
        let (scheme, rest) = text.split_once(':')?;
        let (authority, path) = rest
            .strip_prefix("//")
            .map(|rest| rest.split_at(rest.find('/').unwrap_or(rest.len())))
            .filter(|(authority, _)| is_authority(authority))
            .map_or((None, rest), |(authority, path)| (Some(authority.to_owned()), path));
        let valid = scheme.starts_with(|c: char| c.is_ascii_lowercase())
            && scheme.chars().all(|c| matches!(c, 'a'..='z' | '0'..='9' | '+' | '.' | '-'))
            && is_escaped(path, ":@/")
            && is_escaped(query, ":@/? ")
            && is_fragment(fragment);
        valid.then(|| Self {
            scheme: scheme.into(),
            authority,
            path: decode(path),
            query: decode_query(query),
            fragment: decode(fragment),
        })
    }

    /// `https` for both `https` and `git+https`.
    pub fn transport(&self) -> &str {
        self.scheme.split_once('+').map_or(&self.scheme, |(_, transport)| transport)
    }

    pub fn set(&mut self, name: &str, value: Option<impl ToString>) {
        if let Some(value) = value {
            self.query.insert(name.into(), value.to_string().into());
        }
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:", self.scheme)?;
        if let Some(authority) = &self.authority {
            write!(f, "//{authority}")?;
        }
        write!(f, "{}", percent_encode(&self.path, IN_PATH))?;
        for (index, (name, value)) in self.query.iter().enumerate() {
            let separator = if index == 0 { '?' } else { '&' };
            let name = percent_encode(name.as_bytes(), IN_QUERY);
            write!(f, "{separator}{name}={}", percent_encode(value, IN_QUERY))?;
        }
        if !self.fragment.is_empty() {
            write!(f, "#{}", percent_encode(&self.fragment, IN_FRAGMENT))?;
        }
        Ok(())
    }
}

/// The first value of each name. A part without `=` is dropped.
pub(super) fn decode_query(text: &str) -> Query {
    let pairs = text.rsplit('&').filter_map(|pair| pair.split_once('='));
    pairs.map(|(name, value)| (name.to_owned(), decode(value))).collect()
}

pub(super) fn decode(text: &str) -> BString {
    percent_decode_str(text).collect::<Vec<_>>().into()
}

fn is_fragment(text: &str) -> bool {
    is_escaped(text, ":@/? ^")
}

/// Whether `text` holds only percent escapes, characters that need none, and `extra`.
fn is_escaped(text: &str, extra: &str) -> bool {
    text.char_indices().all(|(at, c)| match c {
        '%' => {
            text.get(at + 1..at + 3).is_some_and(|hex| hex.chars().all(|c| c.is_ascii_hexdigit()))
        }
        _ => c.is_ascii_alphanumeric() || "-._~!$&'\"()*+,;=".contains(c) || extra.contains(c),
    })
}

fn is_authority(text: &str) -> bool {
    let (user, address) = text.split_once('@').unwrap_or(("", text));
    let host = match address.rsplit_once(':') {
        Some((host, port)) if !port.is_empty() && port.bytes().all(|b| b.is_ascii_digit()) => host,
        _ => address,
    };
    let bare = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
    let (digits, zone) = bare.split_once('%').unwrap_or((bare, ""));
    let is_ipv6 = !digits.is_empty()
        && digits.chars().all(|c| c.is_ascii_hexdigit() || c == ':')
        && zone.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    is_escaped(user, ":") && (is_ipv6 || is_escaped(host, ""))
}
