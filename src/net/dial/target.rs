//! The far end of an outgoing connection: an IP address or a host name, and a port.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

/// The longest name that DNS and SOCKS can carry.
const MAX_NAME: usize = 255;

/// A place to connect to, written `192.0.2.1:443`, `[2001:db8::1]:443` or `example.org:443`.
///
/// A name stays a name until it is dialled, so that an upstream proxy can resolve it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Target {
    host: Host,
    port: u16,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Host {
    /// Holds the port as well, because only a socket address can keep an IPv6 zone.
    Ip(SocketAddr),
    Name(String),
}

/// Why some text is not a [`Target`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TargetError {
    /// There is no `:PORT`.
    #[error("the port is missing; write HOST:PORT")]
    NoPort,
    /// The port is not a number in range.
    #[error("the port must be a number from 1 to 65535")]
    Port,
    /// An IPv6 address stands without brackets.
    #[error("an IPv6 address needs brackets and a port, as in [2001:db8::1]:443")]
    Brackets,
    /// The host is neither an address nor a name.
    #[error("the host must be an IP address, or a name of up to 255 letters, digits, '.' and '-'")]
    Host,
}

impl Target {
    /// Joins a host, which is a name or an IP address with or without brackets, and a port.
    pub fn new(host: &str, port: u16) -> Result<Self, TargetError> {
        if port == 0 {
            return Err(TargetError::Port);
        }
        if let Ok(ip) = host.parse::<IpAddr>() {
            return Ok(SocketAddr::new(ip, port).into());
        }
        if let Ok(address) = format!("{host}:{port}").parse::<SocketAddr>() {
            return Ok(address.into());
        }
        // The name is copied into proxy requests, where a CR, a space or a NUL would let whoever
        // chose it write the rest of the request.
        let plain = |b: u8| b.is_ascii_alphanumeric() || b"-._".contains(&b);
        // Resolvers read "192.0.2" and "010.0.0.1" as other addresses than the one meant.
        let numeric = host.bytes().all(|b| b.is_ascii_digit() || b == b'.');
        if numeric || host.len() > MAX_NAME || !host.bytes().all(plain) {
            return Err(TargetError::Host);
        }
        let host = Host::Name(host.to_owned());
        Ok(Self { host, port })
    }

    /// Reads `HOST:PORT`, or a port alone, which is on this machine.
    pub(crate) fn or_local(text: &str) -> Result<Self, TargetError> {
        let text = crate::text::plain(text);
        match text.trim().trim_start_matches(':').parse() {
            Ok(port) if !text.contains("::") => Self::new("127.0.0.1", port),
            _ => text.parse(),
        }
    }

    pub(crate) fn with_port(mut self, port: u16) -> Self {
        if let Host::Ip(address) = &mut self.host {
            address.set_port(port);
        }
        Self { port, ..self }
    }

    /// The port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The socket address, unless the host is a name.
    pub fn socket_addr(&self) -> Option<SocketAddr> {
        match self.host {
            Host::Ip(address) => Some(address),
            Host::Name(_) => None,
        }
    }

    /// Finds the target's addresses, asking the system's resolver if the host is a name. The two
    /// families take turns, so that a broken one delays the other by one address at most.
    pub async fn resolve(&self) -> std::io::Result<Vec<SocketAddr>> {
        match &self.host {
            Host::Ip(address) => Ok(vec![*address]),
            Host::Name(name) => {
                let found = tokio::net::lookup_host((name.as_str(), self.port)).await?;
                Ok(alternate(found))
            }
        }
    }

    pub(crate) fn host(&self) -> &Host {
        &self.host
    }
}

fn alternate(addresses: impl Iterator<Item = SocketAddr>) -> Vec<SocketAddr> {
    let (mut counts, mut ranked) = ([0; 2], Vec::new());
    for address in addresses {
        let count = &mut counts[usize::from(address.is_ipv6())];
        if !ranked.iter().any(|(_, seen)| *seen == address) {
            ranked.push((*count, address));
            *count += 1;
        }
    }
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, address)| address).collect()
}

impl From<SocketAddr> for Target {
    fn from(address: SocketAddr) -> Self {
        Self {
            host: Host::Ip(address),
            port: address.port(),
        }
    }
}

impl FromStr for Target {
    type Err = TargetError;

    fn from_str(text: &str) -> Result<Self, TargetError> {
        let text = text.trim();
        if text.ends_with(']') {
            return Err(TargetError::NoPort);
        }
        let (host, port) = text.rsplit_once(':').ok_or(TargetError::NoPort)?;
        if host.contains(':') && !host.starts_with('[') {
            return Err(if host.contains('/') || port.starts_with('/') {
                TargetError::Host
            } else {
                TargetError::Brackets
            });
        }
        Self::new(host, port.parse().map_err(|_| TargetError::Port)?)
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Host::Ip(address) => address.fmt(f),
            Host::Name(name) => write!(f, "{name}:{}", self.port),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn targets_print_as_they_were_written() {
        for text in ["192.0.2.1:1", "[2001:db8::1]:443", "a-b.example:65535"] {
            assert_eq!(text.parse::<Target>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn families_take_turns() {
        let found: [SocketAddr; 3] =
            ["[::1]:1", "[::2]:1", "127.0.0.1:1"].map(|a| a.parse().unwrap());
        assert_eq!(
            alternate([0, 0, 1, 2].map(|n| found[n]).into_iter()),
            [0, 2, 1].map(|n| found[n])
        );
    }

    #[test]
    fn each_mistake_has_its_own_error() {
        let long = format!("{}:1", "a".repeat(256));
        for (text, error) in [
            ("example.org", TargetError::NoPort),
            ("[::1]", TargetError::NoPort),
            ("example.org:0", TargetError::Port),
            ("example.org:65536", TargetError::Port),
            ("2001:db8::1:443", TargetError::Brackets),
            (":443", TargetError::Host),
            ("192.0.2:443", TargetError::Host),
            ("http://example.org:80", TargetError::Host),
            ("a\r\nb:443", TargetError::Host),
            ("a\0b:443", TargetError::Host),
            (&long, TargetError::Host),
        ] {
            assert_eq!(text.parse::<Target>(), Err(error), "{text:?}");
        }
    }
}
