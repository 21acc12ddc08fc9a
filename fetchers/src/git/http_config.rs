//! What git's configuration and variables say about reaching a repository over HTTP.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use bstr::{BString, ByteSlice};
use nix_exec_transfer::http::{self, Client};
use url::Url;

use crate::{Error, Fetcher, Result};

/// The variables that outrank a key.
const VARIABLES: &[(&str, &str)] = &[
    ("GIT_SSL_CAINFO", "sslcainfo"),
    ("GIT_SSL_CAPATH", "sslcapath"),
    ("GIT_SSL_CERT", "sslcert"),
    ("GIT_SSL_KEY", "sslkey"),
    ("GIT_HTTP_USER_AGENT", "useragent"),
];

/// The values of `http.KEY` and `http.URL.KEY` that apply to one URL, by key in lower case.
pub(super) struct HttpConfig(BTreeMap<String, (Closeness, Vec<BString>)>);

/// How well a section's URL fits: the lengths of its host and its path, and whether it has a user.
type Closeness = (usize, usize, bool);

impl HttpConfig {
    pub fn read(config: &gix::config::File, url: &str) -> Self {
        let url = Url::parse(url).ok();
        let mut keys = BTreeMap::<_, (Closeness, Vec<_>)>::new();
        for section in config.sections_by_name("http").into_iter().flatten() {
            let fit = match section.header().subsection_name() {
                None => Some(Closeness::default()),
                Some(pattern) => {
                    url.as_ref().and_then(|url| closeness(&pattern.to_str_lossy(), url))
                }
            };
            let Some(fit) = fit else { continue };
            let names = section.value_names().map(|name| name.to_ascii_lowercase());
            for name in names.collect::<std::collections::BTreeSet<_>>() {
                let values = match section.value_implicit(&name) {
                    Some(None) => vec!["true".into()],
                    _ => section.values(&name),
                };
                // As in git, a value is passed over only if a closer one came before it.
                let (best, all) = keys.entry(name).or_default();
                if fit >= *best {
                    *best = fit;
                    all.extend(values);
                }
            }
        }
        for (variable, key) in VARIABLES {
            let value = std::env::var_os(variable).map(|value| value.into_vec().into());
            keys.entry((*key).into()).or_default().1.extend(value);
        }
        Self(keys)
    }

    fn all(&self, key: &str) -> &[BString] {
        self.0.get(key).map_or(&[], |(_, values)| values)
    }

    fn path(&self, key: &str) -> Option<PathBuf> {
        let path = self.all(key).last().filter(|path| !path.is_empty())?;
        Some(match (path.strip_prefix(b"~/"), std::env::home_dir()) {
            (Some(rest), Some(home)) => home.join(OsStr::from_bytes(rest)),
            _ => OsStr::from_bytes(path).into(),
        })
    }

    fn is_off(&self, key: &str) -> bool {
        let is_false = |value: &BString| {
            matches!(&value.to_ascii_lowercase()[..], b"false" | b"no" | b"off" | b"0" | b"")
        };
        self.all(key).last().is_some_and(is_false)
    }

    /// `http.extraHeader`, in which an empty value drops those before it, and `http.userAgent`.
    pub fn headers(&self, fetcher: &Fetcher) -> Vec<(String, Vec<u8>)> {
        let extra = self.all("extraheader").rsplit(|line| line.is_empty()).next();
        let mut headers = Vec::new();
        for line in extra.unwrap_or_default() {
            let is_token =
                |byte: &u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte);
            match line.split_once_str(":").map(|(name, value)| (name, value.trim_ascii())) {
                Some((name @ [_, ..], value))
                    if name.iter().all(is_token) && value.find_byteset(b"\0\r\n").is_none() =>
                {
                    headers.push((name.to_str_lossy().into_owned(), value.to_vec()));
                }
                // It is not shown, since it may hold a token.
                _ => fetcher
                    .log
                    .warn_once("ignoring an 'http.extraHeader' that is not 'NAME: VALUE'"),
            }
        }
        headers.extend(self.all("useragent").last().map(|it| ("User-Agent".into(), it.to_vec())));
        headers
    }

    /// A client with the rules of any download, and git's on top.
    pub fn client(&self, fetcher: &Fetcher) -> Result<Client> {
        if self.path("pinnedpubkey").is_some() {
            return Err(Error::new("nix-exec cannot check git's 'http.pinnedPubkey'"));
        }
        for (key, matters) in [
            ("cookieFile", self.path("cookiefile").is_some()),
            ("followRedirects", self.is_off("followredirects")),
        ] {
            if matters {
                fetcher.log.warn_once(format!("ignoring git's unsupported setting 'http.{key}'"));
            }
        }
        let mut settings = fetcher.settings.network.clone();
        settings.ca_file = self.path("sslcainfo").or(settings.ca_file);
        settings.verify_tls =
            !self.is_off("sslverify") && std::env::var_os("GIT_SSL_NO_VERIFY").is_none();
        let mut options = http::Options::default();
        options.proxy = self.all("proxy").last().map(ToString::to_string);
        options.ca_folder = self.path("sslcapath");
        options.client_certificate = self.path("sslcert");
        options.client_key = self.path("sslkey");
        options.first_netrc_file = std::env::home_dir().map(|home| home.join(".netrc"));
        Ok(Client::with_options(settings, options).behind(fetcher.gate.clone()))
    }
}

/// `None` unless `pattern` covers `url`. A `*` in its host stands for one label.
fn closeness(pattern: &str, url: &Url) -> Option<Closeness> {
    let pattern = Url::parse(pattern).ok()?;
    let (wanted, host) = (pattern.host_str()?, url.host_str()?);
    let same_host = wanted.split('.').count() == host.split('.').count()
        && wanted.split('.').zip(host.split('.')).all(|(want, got)| want == "*" || want == got);
    let (folder, user) = (pattern.path().trim_end_matches('/'), pattern.username());
    let rest = url.path().strip_prefix(folder)?;
    (same_host
        && (pattern.scheme(), pattern.port()) == (url.scheme(), url.port())
        && (rest.is_empty() || rest.starts_with('/'))
        && (user.is_empty() || user == url.username()))
    .then_some((wanted.len(), folder.len(), !user.is_empty()))
}

#[test]
fn a_section_covers_the_urls_below_it() {
    let url = Url::parse("https://me@git.a.test/team/r.git").unwrap();
    for (pattern, covers) in [
        ("https://git.a.test", true),
        ("https://*.A.test:443/team/", true),
        ("https://me@git.a.test/team/r.git", true),
        ("https://you@git.a.test", false),
        ("http://git.a.test", false),
        ("https://*.test", false),
        ("https://git.a.test:8443", false),
        ("https://git.a.test/te", false),
    ] {
        assert_eq!(closeness(pattern, &url).is_some(), covers, "{pattern}");
    }
}
