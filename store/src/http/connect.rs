//! How to reach a server: through which proxy, trusting which certificates.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use ureq::tls::{PemItem, RootCerts, TlsConfig};
use ureq::{Agent, Proxy, ProxyProtocol};

use super::{ErrorKind, Location, Settings, redact};

const SYSTEM_BUNDLES: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

/// A pool of connections for each scheme, with and without its proxy, made on first use.
#[derive(Debug, Default)]
pub(super) struct Agents([[OnceLock<Result<Agent, String>>; 2]; 2]);

impl Agents {
    pub fn for_location(&self, to: &Location, settings: &Settings) -> Result<&Agent, ErrorKind> {
        let proxy = proxy_url(to, |name| std::env::var(name).ok());
        self.0[usize::from(to.is_https())][usize::from(proxy.is_some())]
            .get_or_init(|| agent(to.is_https(), proxy.as_deref(), settings))
            .as_ref()
            .map_err(|message| ErrorKind::Lasting(message.clone()))
    }
}

fn agent(https: bool, proxy: Option<&str>, settings: &Settings) -> Result<Agent, String> {
    let proxy = proxy.map(parse_proxy).transpose()?;
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is small to build")]
    let provider = rustls::crypto::ring::default_provider();
    let mut tls = TlsConfig::builder()
        .unversioned_rustls_crypto_provider(Arc::new(provider))
        .disable_verification(!settings.verify_tls);
    let tls_to_proxy = proxy.as_ref().is_some_and(|proxy| proxy.protocol() == ProxyProtocol::Https);
    if settings.verify_tls && (https || tls_to_proxy) {
        tls = tls.root_certs(roots(settings)?);
    }
    let limit = |time: std::time::Duration| (!time.is_zero()).then_some(time);
    Ok(Agent::config_builder()
        .http_status_as_error(false)
        .max_redirects(0)
        .allow_non_standard_methods(true)
        .user_agent(concat!("nix-exec/", env!("CARGO_PKG_VERSION")))
        .max_idle_connections(64)
        .max_idle_connections_per_host(32)
        .timeout_connect(limit(settings.connect_timeout))
        .timeout_per_read(limit(settings.stall_timeout))
        .timeout_per_write(limit(settings.stall_timeout))
        .proxy(proxy)
        .tls_config(tls.build())
        .build()
        .new_agent())
}

fn parse_proxy(url: &str) -> Result<Proxy, String> {
    Proxy::new(url).map_err(|_| format!("the proxy '{}' is not a valid URL", redact(url)))
}

fn roots(settings: &Settings) -> Result<RootCerts, String> {
    let from_environment = ["NIX_SSL_CERT_FILE", "SSL_CERT_FILE"]
        .into_iter()
        .find_map(|name| std::env::var_os(name).filter(|value| !value.is_empty()));
    let system = || SYSTEM_BUNDLES.into_iter().find(|path| Path::new(path).exists());
    let chosen = settings.ca_file.clone().or(from_environment.map(PathBuf::from));
    let Some(file) = chosen.or_else(|| system().map(PathBuf::from)) else {
        return Ok(RootCerts::WebPki);
    };
    let pem = std::fs::read(&file)
        .map_err(|error| format!("reading the CA certificates in '{}': {error}", file.display()))?;
    let certificates: Vec<_> = ureq::tls::parse_pem(&pem)
        .filter_map(|item| match item {
            Ok(PemItem::Certificate(certificate)) => Some(certificate),
            _ => None,
        })
        .collect();
    if certificates.is_empty() {
        return Err(format!("'{}' holds no CA certificate in PEM form", file.display()));
    }
    Ok(RootCerts::Specific(Arc::new(certificates)))
}

/// curl's rules. They leave out `HTTP_PROXY`, which a CGI client can set with a header.
fn proxy_url(to: &Location, variable: impl Fn(&str) -> Option<String>) -> Option<String> {
    let first = |names: &[&str]| names.iter().filter_map(|n| variable(n)).find(|v| !v.is_empty());
    let own: &[&str] =
        if to.is_https() { &["https_proxy", "HTTPS_PROXY"] } else { &["http_proxy"] };
    let proxy = first(own).or_else(|| first(&["all_proxy", "ALL_PROXY"]))?;
    let exceptions = first(&["no_proxy", "NO_PROXY"]).unwrap_or_default().to_ascii_lowercase();
    let host = to.host().to_ascii_lowercase();
    (!exceptions.split([',', ' ']).any(|pattern| covers(pattern, &host))).then_some(proxy)
}

/// Whether an entry of `no_proxy` (`*`, a domain, an address or a network) covers `host`.
fn covers(pattern: &str, host: &str) -> bool {
    if let (Some((network, bits)), Ok(address)) = (pattern.split_once('/'), host.parse()) {
        let (difference, bits) = match (network.parse(), address, bits.parse::<u32>()) {
            (Ok(IpAddr::V4(a)), IpAddr::V4(b), Ok(bits)) => {
                ((a.to_bits() ^ b.to_bits()).leading_zeros(), bits)
            }
            (Ok(IpAddr::V6(a)), IpAddr::V6(b), Ok(bits)) => {
                ((a.to_bits() ^ b.to_bits()).leading_zeros(), bits)
            }
            _ => return false,
        };
        return difference >= bits;
    }
    let domain = pattern.trim_matches(['.', '[', ']']);
    let below = |rest: &str| rest.is_empty() || rest.ends_with('.');
    pattern == "*" || !domain.is_empty() && host.strip_suffix(domain).is_some_and(below)
}

#[test]
fn proxies_are_chosen_by_scheme_and_exception() {
    let variable = |name: &str| match name {
        "HTTPS_PROXY" => Some("secure".to_owned()),
        "HTTP_PROXY" => Some("never".to_owned()),
        "all_proxy" => Some("any".to_owned()),
        "no_proxy" => Some(".inner.test, 192.0.2.0/25,::1".to_owned()),
        _ => None,
    };
    for (url, expected) in [
        ("https://a.test/", Some("secure")),
        ("http://a.test/", Some("any")),
        ("http://a.inner.test/", None),
        ("http://inner.test/", None),
        ("http://winner.test/", Some("any")),
        ("http://192.0.2.127/", None),
        ("http://192.0.2.128/", Some("any")),
        ("http://[::1]:80/", None),
    ] {
        let proxy = proxy_url(&Location::parse(url).unwrap(), variable);
        assert_eq!(proxy.as_deref(), expected, "{url}");
    }
}
