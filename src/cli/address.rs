//! Addresses to listen on, and the address that goes into a Bridge line.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Context, Result};

use crate::net::{Target, TargetError};

/// Reads a server's `--listen`, where a bare port means every address.
pub(super) fn everywhere(text: &str) -> Result<SocketAddr> {
    listen(text, Ipv6Addr::UNSPECIFIED.into())
}

/// Reads a client's `--listen`, where a bare port means loopback: whoever reaches it gets the tunnel.
pub(super) fn local(text: &str) -> Result<SocketAddr> {
    listen(text, Ipv4Addr::LOCALHOST.into())
}

fn listen(text: &str, default: IpAddr) -> Result<SocketAddr> {
    let address = crate::text::listen_address(text, default);
    address.context("write IP:PORT, as in 127.0.0.1:2222 or [::]:8443, with a port up to 65535")
}

/// Where clients reach a bridge.
#[derive(Clone)]
pub(super) struct Public {
    /// Holds [`NO_PORT`] unless `has_port`.
    target: Target,
    has_port: bool,
}

const NO_PORT: u16 = 1;

impl Public {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let text = crate::text::plain(text);
        let (target, has_port) = match text.parse() {
            Err(TargetError::NoPort | TargetError::Brackets) => (
                Target::new(text.trim().trim_matches(['[', ']']), NO_PORT),
                false,
            ),
            parsed => (parsed, true),
        };
        let dialable = |target: &Target| {
            target
                .socket_addr()
                .is_none_or(|a| !a.ip().is_unspecified())
        };
        let target = target.ok().filter(dialable).context(
            "write the IP address or host name that clients dial, with or without :PORT, as in 192.0.2.1",
        )?;
        Ok(Self { target, has_port })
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
        Self {
            target: SocketAddr::new(ip, NO_PORT).into(),
            has_port: false,
        }
    }

    pub(super) fn or_port(self, port: u16) -> Target {
        if self.target.socket_addr().is_none() {
            log::info!(
                "tor takes only an IP address in a Bridge line; a name serves `schlep client`"
            );
        }
        match self.has_port {
            true => self.target,
            false => self.target.with_port(port),
        }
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
