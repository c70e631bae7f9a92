//! Addresses to listen on, and the address that goes into a Bridge line.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Context, Result};

/// Reads a server's `--listen`, where a bare port means every address.
pub(super) fn everywhere(text: &str) -> Result<SocketAddr> {
    listen(text, Ipv6Addr::UNSPECIFIED.into())
}

/// Reads a client's `--listen`, where a bare port means loopback: whoever reaches it gets the tunnel.
pub(super) fn local(text: &str) -> Result<SocketAddr> {
    listen(text, Ipv4Addr::LOCALHOST.into())
}

fn listen(text: &str, default: IpAddr) -> Result<SocketAddr> {
    let text = text.trim();
    if let Ok(port) = text.strip_prefix(':').unwrap_or(text).parse() {
        return Ok(SocketAddr::new(default, port));
    }
    let address = text.replacen("localhost:", "127.0.0.1:", 1).parse().ok();
    address.context("write IP:PORT, as in 127.0.0.1:2222 or [::]:8443, with a port up to 65535")
}

/// Where clients reach a bridge.
#[derive(Clone, Copy)]
pub(super) struct Public {
    ip: IpAddr,
    port: Option<u16>,
}

impl Public {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let text = text.trim();
        let (ip, port) = match text.parse::<SocketAddr>() {
            Ok(address) => (Some(address.ip()), Some(address.port())),
            Err(_) => (text.trim_matches(['[', ']']).parse().ok(), None),
        };
        let ip = ip.filter(|ip| !ip.is_unspecified() && port != Some(0));
        Ok(Self {
            ip: ip.context("write the IP or IP:PORT that clients dial, as in 192.0.2.1")?,
            port,
        })
    }

    /// The likeliest of this machine's addresses. No other machine is asked.
    pub(super) fn guess() -> Self {
        let own = if_addrs::get_if_addrs()
            .into_iter()
            .flatten()
            .map(|interface| interface.ip());
        let ip = own
            .filter_map(|ip| Some((rank(ip)?, ip)))
            .min_by_key(|(rank, _)| *rank);
        let ip = ip.map_or(Ipv4Addr::LOCALHOST.into(), |(_, ip)| ip);
        log::info!(
            "the line gives an address of this machine; if clients must dial another, as they must \
             behind NAT, name it with --public-address"
        );
        Self { ip, port: None }
    }

    pub(super) fn or_port(self, port: u16) -> SocketAddr {
        SocketAddr::new(self.ip, self.port.unwrap_or(port))
    }
}

/// IPv4 comes first, because both kinds of wildcard listen on it.
fn rank(ip: IpAddr) -> Option<u8> {
    match ip {
        _ if ip.is_loopback() => None,
        IpAddr::V4(ip) => (!ip.is_link_local()).then_some(ip.is_private().into()),
        IpAddr::V6(ip) => {
            (!ip.is_unicast_link_local()).then_some(2 + u8::from(ip.is_unique_local()))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bare_port_exposes_a_server_but_never_a_client() {
        for text in ["8443", ":8443"] {
            assert_eq!(everywhere(text).unwrap().to_string(), "[::]:8443");
            assert_eq!(local(text).unwrap().to_string(), "127.0.0.1:8443");
        }
        assert_eq!(
            everywhere("localhost:1").unwrap().to_string(),
            "127.0.0.1:1"
        );
    }

    #[test]
    fn guess_prefers_what_most_clients_can_reach() {
        let rank = |text: &str| rank(text.parse().unwrap());
        assert!(
            ["192.0.2.1", "10.0.0.1", "2001:db8::1", "fd00::1"]
                .map(rank)
                .is_sorted_by(|a, b| a.is_some() && a < b)
        );
        assert_eq!(
            ["127.0.0.1", "::1", "169.254.0.1", "fe80::1"].map(rank),
            [None; 4]
        );
    }
}
