//! Connecting to a host that has several addresses, of which some may be dead (RFC 8305).

use std::io;
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use ureq::unversioned::resolver::{DefaultResolver, Resolver};
use ureq::unversioned::transport::{ConnectionDetails, Connector, TcpConnector, Transport};

use super::{Client, Settings};

/// How long an address has to itself before the next is tried beside it. It is curl's figure.
const HEAD_START: Duration = Duration::from_millis(200);

impl Client {
    /// A plain connection for another protocol, with the timeouts that a request would have.
    pub fn dial(&self, host: &str, port: u16) -> io::Result<TcpStream> {
        let Settings { connect_timeout, stall_timeout, .. } = self.0.settings;
        self.1.connect(host, port)?;
        let addresses: Vec<_> = (host, port).to_socket_addrs()?.collect();
        let stream = race(&addresses, move |address| match connect_timeout.is_zero() {
            true => TcpStream::connect(address),
            false => TcpStream::connect_timeout(&address, connect_timeout),
        })?;
        stream.set_read_timeout(Some(stall_timeout).filter(|time| !time.is_zero()))?;
        stream.set_nodelay(true)?;
        Ok(stream)
    }
}

/// The first connection that is made, or else the last failure. The losers end by themselves.
fn race<T: Send + 'static, E: From<io::Error> + Send + 'static>(
    addresses: &[SocketAddr],
    connect: impl Fn(SocketAddr) -> Result<T, E> + Clone + Send + 'static,
) -> Result<T, E> {
    if let [only] = addresses {
        return connect(*only);
    }
    let (sender, outcomes) = mpsc::channel();
    let mut failure = io::Error::other("the host has no address").into();
    for address in alternate_families(addresses) {
        let (sender, connect) = (sender.clone(), connect.clone());
        thread::Builder::new().spawn(move || _ = sender.send(connect(address)))?;
        match outcomes.recv_timeout(HEAD_START) {
            Ok(Ok(connection)) => return Ok(connection),
            Ok(Err(error)) => failure = error,
            Err(_still_trying) => {}
        }
    }
    drop(sender);
    outcomes.iter().find_map(|outcome| outcome.map_err(|error| failure = error).ok()).ok_or(failure)
}

/// IPv6 and IPv4 in turns, beginning with the family that the resolver prefers.
fn alternate_families(addresses: &[SocketAddr]) -> Vec<SocketAddr> {
    let mut seen = [0, 0];
    let mut ordered = addresses.to_vec();
    ordered.sort_by_cached_key(|address| {
        let count = &mut seen[usize::from(address.is_ipv6())];
        *count += 1;
        *count
    });
    ordered
}

/// Races ureq's own connector, which would wait for each address in turn.
#[derive(Debug)]
pub(super) struct RacingConnector;

impl<In: Transport> Connector<In> for RacingConnector {
    type Out = Box<dyn Transport>;

    fn connect(
        &self,
        details: &ConnectionDetails<'_>,
        through_proxy: Option<In>,
    ) -> Result<Option<Self::Out>, ureq::Error> {
        if let Some(transport) = through_proxy {
            return Ok(Some(Box::new(transport)));
        }
        let ConnectionDetails { request_level, now, timeout, .. } = *details;
        let (uri, config) = (details.uri.clone(), details.config.clone());
        let (clock, run_connector) = (details.current_time.clone(), details.run_connector.clone());
        race(&details.addrs, move |address| {
            let resolver = DefaultResolver::default();
            let mut addrs = resolver.empty();
            addrs.push(address);
            let details = ConnectionDetails {
                uri: &uri,
                addrs,
                config: &config,
                request_level,
                resolver: &resolver,
                now,
                timeout,
                current_time: clock.clone(),
                run_connector: run_connector.clone(),
                // We never shut a request down from outside.
                register_shutdown: std::sync::Arc::new(|_| Ok(())),
            };
            let transport = TcpConnector::default().connect(&details, None::<()>)?;
            Ok(transport.map(|transport| Box::new(transport) as _))
        })
    }
}

#[test]
fn a_dead_family_does_not_hold_the_other_up() {
    let addresses = ["[::1]:1", "[::1]:2", "127.0.0.1:3"].map(|text| text.parse().unwrap());
    assert_eq!(alternate_families(&addresses), [addresses[0], addresses[2], addresses[1]]);
    let over = std::sync::Arc::new(std::sync::OnceLock::new());
    let wait = over.clone();
    let winner = race(&addresses, move |address| {
        if address.is_ipv6() {
            wait.wait();
        }
        io::Result::Ok(address)
    });
    over.set(()).unwrap();
    assert_eq!(winner.unwrap(), addresses[2]);
    assert!(race(&addresses, |_| Err::<(), _>(io::Error::other("refused"))).is_err());
}
