//! How to reach a server: through which proxy.

use std::net::IpAddr;
use std::sync::OnceLock;

use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{ConnectProxyConnector, Connector, SocksConnector};
use ureq::{Agent, Proxy, ProxyProtocol};

use super::dial::RacingConnector;
use super::early_answer::EarlyAnswerConnector;
use super::tls::TlsConnector;
use super::{ErrorKind, Location, Options, Settings, redact};

/// The most that an answer's headers may take. It is curl's limit.
const MAX_HEAD_SIZE: usize = 300 << 10;

/// A pool of connections for each scheme, with and without its proxy, made on first use.
#[derive(Debug, Default)]
pub(super) struct Agents([[OnceLock<Result<Agent, String>>; 2]; 2]);

impl Agents {
    pub fn for_location(
        &self,
        to: &Location,
        settings: &Settings,
        options: &Options,
    ) -> Result<&Agent, ErrorKind> {
        let proxy = proxy_url(to, |name| match &options.proxy {
            Some(proxy) if !name.eq_ignore_ascii_case("no_proxy") => Some(proxy.clone()),
            _ => std::env::var(name).ok(),
        });
        self.0[usize::from(to.is_https())][usize::from(proxy.is_some())]
            .get_or_init(|| agent(to.is_https(), proxy.as_deref(), settings, options))
            .as_ref()
            .map_err(|message| ErrorKind::Permanent(message.clone()))
    }
}

fn agent(
    https: bool,
    proxy: Option<&str>,
    settings: &Settings,
    options: &Options,
) -> Result<Agent, String> {
    let proxy = proxy.map(parse_proxy).transpose()?;
    let tls_to_proxy = proxy.as_ref().is_some_and(|proxy| proxy.protocol() == ProxyProtocol::Https);
    let tls = (https || tls_to_proxy).then(|| TlsConnector::new(settings, options)).transpose()?;
    let connector =
        ().chain(SocksConnector::default())
            .chain(ConnectProxyConnector::default())
            .chain(RacingConnector)
            .chain(tls.unwrap_or_default())
            .chain(EarlyAnswerConnector);
    let limit = |time: std::time::Duration| (!time.is_zero()).then_some(time);
    let config = Agent::config_builder()
        .http_status_as_error(false)
        .max_redirects(0)
        .max_response_header_size(MAX_HEAD_SIZE)
        .allow_non_standard_methods(true)
        .user_agent(concat!("nix-exec/", env!("CARGO_PKG_VERSION")))
        .max_idle_connections(64)
        .max_idle_connections_per_host(32)
        .timeout_connect(limit(settings.connect_timeout))
        .timeout_per_read(limit(settings.stall_timeout))
        .timeout_per_write(limit(settings.stall_timeout))
        .proxy(proxy)
        .build();
    Ok(Agent::with_parts(config, connector, DefaultResolver::default()))
}

fn parse_proxy(url: &str) -> Result<Proxy, String> {
    Proxy::new(url).map_err(|_| format!("the proxy '{}' is not a valid URL", redact(url)))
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
