//! Outgoing TCP connections, direct or through an upstream proxy.

pub(crate) mod proxy;
mod race;
mod target;

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use socket2::SockRef;
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

pub use self::proxy::{Proxy, ProxyError, ProxyUriError};
pub(super) use self::race::race;
pub use self::target::{Target, TargetError};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(20);
/// How many of a name's addresses are tried.
const MAX_ADDRESSES: usize = 8;
/// How long each has before the next joins in, as RFC 8305 advises.
const HEAD_START: Duration = Duration::from_millis(250);

/// Opens TCP connections with Nagle's algorithm off. The default dials directly, from any address,
/// and gives up after 20 seconds.
#[derive(Clone, Debug)]
pub struct Dialer {
    proxy: Option<Proxy>,
    source_v4: Option<Ipv4Addr>,
    source_v6: Option<Ipv6Addr>,
    timeout: Duration,
    resets: bool,
}

/// Why a connection could not be opened. No message holds an address, so all are safe to log.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DialError {
    /// The host name has no address.
    #[error("the host name was not found ({0}); check its spelling, or use an IP address")]
    Lookup(io::Error),
    /// The network or the host is unreachable.
    #[error("no route to the address ({0}); check the network, and that it has IPv6 if needed")]
    NoRoute(io::Error),
    /// The host answered that nothing listens on the port.
    #[error("connection refused; check the port, and that the server is running")]
    Refused,
    /// Nothing answered.
    #[error("connection timed out; the host is down, or a firewall drops the packets")]
    TimedOut,
    /// The outbound bind address cannot be used.
    #[error("cannot use the outbound bind address ({0}); it must be one of this machine's")]
    Bind(io::Error),
    /// The upstream proxy did not open the tunnel.
    #[error(transparent)]
    Proxy(#[from] ProxyError),
    /// Any other failure, such as a lack of descriptors.
    #[error("cannot connect: {0}")]
    Other(io::Error),
}

impl Default for Dialer {
    fn default() -> Self {
        Self {
            proxy: None,
            source_v4: None,
            source_v6: None,
            timeout: DEFAULT_TIMEOUT,
            resets: false,
        }
    }
}

impl Dialer {
    /// Sends every connection through `proxy`, which also resolves names. If the proxy fails, so
    /// does the dial: a direct connection would show the censor what the proxy was meant to hide.
    #[must_use]
    pub fn with_proxy(mut self, proxy: Proxy) -> Self {
        self.proxy = Some(proxy);
        self
    }

    /// Connects from `source` to destinations of its family, except those on loopback.
    #[must_use]
    pub fn with_source(mut self, source: IpAddr) -> Self {
        match source {
            IpAddr::V4(ip) => self.source_v4 = Some(ip),
            IpAddr::V6(ip) => self.source_v6 = Some(ip),
        }
        self
    }

    /// Limits a whole dial, with its name lookup and proxy exchange.
    #[must_use]
    pub fn with_timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// For an upstream, which must not take a cancelled dial for an empty stream: its sockets close
    /// with a reset, until `App::reset_on_drop` turns that off.
    #[must_use]
    pub(crate) fn resetting(mut self) -> Self {
        self.resets = true;
        self
    }

    /// Connects to `target`.
    pub async fn dial(&self, target: &Target) -> Result<TcpStream, DialError> {
        match &self.proxy {
            Some(proxy) => Ok(timeout(self.timeout, self.through(proxy, target))
                .await
                .unwrap_or(Err(ProxyError::TimedOut))?),
            None => timeout(self.timeout, self.direct(target))
                .await
                .unwrap_or(Err(DialError::TimedOut)),
        }
    }

    /// The local address to use towards `destination`, if one is set.
    pub(crate) fn source_for(&self, destination: IpAddr) -> Option<IpAddr> {
        match destination.to_canonical() {
            ip if ip.is_loopback() => None,
            IpAddr::V4(_) => self.source_v4.map(IpAddr::V4),
            IpAddr::V6(_) => self.source_v6.map(IpAddr::V6),
        }
    }

    async fn through(&self, proxy: &Proxy, target: &Target) -> Result<TcpStream, ProxyError> {
        let mut stream = self
            .direct(proxy.target())
            .await
            .map_err(|error| ProxyError::Unreachable(Box::new(error)))?;
        proxy.tunnel(&mut stream, target).await?;
        Ok(stream)
    }

    async fn direct(&self, target: &Target) -> Result<TcpStream, DialError> {
        let addresses = target.resolve().await.map_err(DialError::Lookup)?;
        let mut addresses = addresses.into_iter().take(MAX_ADDRESSES);
        let raced = race(|| Some((self.connect(addresses.next()?), HEAD_START))).await;
        raced.map_err(|failures| {
            // A machine without IPv6 has no route to half the addresses, which explains nothing.
            let vague =
                |error: &DialError| matches!(error, DialError::NoRoute(_) | DialError::Other(_));
            let telling = failures.into_iter().min_by_key(vague);
            telling.unwrap_or(DialError::Lookup(ErrorKind::NotFound.into()))
        })
    }

    async fn connect(&self, mut address: SocketAddr) -> Result<TcpStream, DialError> {
        address.set_ip(address.ip().to_canonical());
        let socket = match address {
            SocketAddr::V4(_) => TcpSocket::new_v4(),
            SocketAddr::V6(_) => TcpSocket::new_v6(),
        }
        .map_err(DialError::Other)?;
        if self.resets {
            let _ = SockRef::from(&socket).set_linger(Some(Duration::ZERO));
        }
        if let Some(source) = self.source_for(address.ip()) {
            socket.bind((source, 0).into()).map_err(DialError::Bind)?;
        }
        let stream = socket.connect(address).await.map_err(classify)?;
        // Nagle's algorithm would merge writes whose sizes a schedule chose.
        stream.set_nodelay(true).map_err(DialError::Other)?;
        Ok(stream)
    }
}

fn classify(error: io::Error) -> DialError {
    match error.kind() {
        ErrorKind::ConnectionRefused | ErrorKind::ConnectionReset => DialError::Refused,
        ErrorKind::TimedOut => DialError::TimedOut,
        ErrorKind::NetworkUnreachable
        | ErrorKind::HostUnreachable
        | ErrorKind::NetworkDown
        | ErrorKind::AddrNotAvailable => DialError::NoRoute(error),
        _ => DialError::Other(error),
    }
}

impl From<DialError> for io::Error {
    fn from(error: DialError) -> Self {
        let kind = match &error {
            DialError::Refused => ErrorKind::ConnectionRefused,
            DialError::TimedOut => ErrorKind::TimedOut,
            DialError::NoRoute(cause) | DialError::Bind(cause) | DialError::Other(cause) => {
                cause.kind()
            }
            DialError::Lookup(_) | DialError::Proxy(_) => ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn a_name_is_dialled_with_nagle_off() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let target = Target::new("localhost", listener.local_addr().unwrap().port()).unwrap();
        let stream = Dialer::default().dial(&target).await.unwrap();
        assert!(stream.nodelay().unwrap());
    }

    #[cfg(unix)]
    #[tokio::test]
    async fn a_cancelled_dial_resets_an_upstream() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let target = listener.local_addr().unwrap().into();
        let dialer = Dialer::default().resetting();
        let mut dial = Box::pin(dialer.dial(&target));
        assert!(futures::FutureExt::now_or_never(&mut dial).is_none());
        let (mut upstream, _) = listener.accept().unwrap();
        drop(dial);
        let error = io::Read::read(&mut upstream, &mut [0]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    }

    #[tokio::test]
    async fn a_closed_port_is_refused() {
        let bound = TcpSocket::new_v4().unwrap();
        bound.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let target = bound.local_addr().unwrap().into();
        let result = Dialer::default().dial(&target).await;
        assert!(matches!(result, Err(DialError::Refused)), "{result:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_proxy_times_out() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let dialer = Dialer::default().with_proxy(format!("http://{address}").parse().unwrap());
        let result = dialer.dial(&address.into()).await;
        assert!(matches!(
            result,
            Err(DialError::Proxy(ProxyError::TimedOut))
        ));
    }

    #[test]
    fn a_source_applies_to_its_family_except_on_loopback() {
        let ip = |text: &str| text.parse::<IpAddr>().unwrap();
        let (v4, v6) = (ip("203.0.113.4"), ip("2001:db8::4"));
        let dialer = Dialer::default().with_source(v4).with_source(v6);
        assert_eq!(dialer.source_for(ip("192.0.2.1")), Some(v4));
        assert_eq!(dialer.source_for(ip("::ffff:192.0.2.1")), Some(v4));
        assert_eq!(dialer.source_for(ip("2001:db8::1")), Some(v6));
        for loopback in ["127.0.0.1", "127.9.9.9", "::1", "::ffff:127.0.0.1"] {
            assert_eq!(dialer.source_for(ip(loopback)), None);
        }
    }
}
