//! The options of a bridge that is one of several behind a load balancer.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use ipnet::IpNet;

use super::OptionError;
use super::pairs::Pairs;

pub(super) const KEYS: &[&str] = &["replay-store", "proxy-protocol", "proxy-from"];
const MAX_BALANCERS: usize = 64;

/// The addresses from which a PROXY header is both believed and required.
#[derive(Clone, Debug, Default)]
pub(crate) enum Balancers {
    #[default]
    None,
    Loopback,
    Listed(Vec<IpNet>),
}

impl Balancers {
    pub(super) fn take(pairs: &mut Pairs) -> Result<Self, OptionError> {
        let expected = "up to 64 addresses or networks joined by +, such as 10.0.0.1+10.0.1.0/24";
        let listed = pairs.read("proxy-from", expected, networks)?;
        match (pairs.switch("proxy-protocol")?, listed) {
            (Some(true), listed) => Ok(listed.map_or(Self::Loopback, Self::Listed)),
            (_, None) => Ok(Self::None),
            (_, Some(_)) => Err(OptionError::Conflict(
                "option proxy-from needs proxy-protocol=on; add that, or remove it".into(),
            )),
        }
    }

    pub(crate) fn are_named(&self) -> bool {
        !matches!(self, Self::None)
    }

    pub(crate) fn include(&self, peer: IpAddr) -> bool {
        match self {
            Self::None => false,
            Self::Loopback => peer.is_loopback(),
            Self::Listed(networks) => networks.iter().any(|network| network.contains(&peer)),
        }
    }
}

fn networks(list: &str) -> Option<Vec<IpNet>> {
    let network = |text: &str| {
        let text = text.replace(['[', ']'], "");
        let address = text.parse().map(|ip: IpAddr| ip.to_canonical().into());
        // `ipnet` alone would read 010.0.0.1, which other programs take for 8.0.0.1.
        text.split('/').next()?.parse::<IpAddr>().ok()?;
        address.ok().or(text.parse().ok())
    };
    let items = list.split(['+', ',', ' ']).filter(|item| !item.is_empty());
    let networks: Vec<_> = items.map(network).collect::<Option<_>>()?;
    (1..=MAX_BALANCERS)
        .contains(&networks.len())
        .then_some(networks)
}

pub(super) fn replay_store(pairs: &mut Pairs) -> Result<Option<PathBuf>, OptionError> {
    match pairs.take("replay-store") {
        // Not repeated, since it may hold a password.
        Some(value) if value.is_empty() || value.contains("://") => Err(OptionError::Conflict(
            "option replay-store names a file; put the Redis URL in one that only the bridge can read"
                .into(),
        )),
        file => Ok(file.map(PathBuf::from)),
    }
}

pub(super) fn metrics(pairs: &mut Pairs) -> Result<Option<SocketAddr>, OptionError> {
    let expected = "a port from 1 to 65535, or an address and a port such as 10.0.0.2:9100";
    pairs.read("metrics", expected, |value| {
        crate::text::listen_address(value, Ipv4Addr::LOCALHOST.into())
            .filter(|address| address.port() != 0)
    })
}

#[cfg(test)]
mod tests {
    use crate::options::{OptionError, ServerOptions};

    fn parse(text: &str) -> Result<ServerOptions, OptionError> {
        let pairs = text.split(';').filter_map(|pair| pair.split_once('='));
        let pairs: Vec<_> = pairs.map(|(k, v)| (k.into(), v.into())).collect();
        ServerOptions::parse(&pairs)
    }

    #[test]
    fn only_listed_addresses_are_balancers() {
        let peers = ["127.0.0.2", "::1", "10.0.0.1", "10.0.1.9", "fd00::1"];
        for (text, expected) in [
            ("", "-----"),
            ("proxy-protocol=off", "-----"),
            ("proxy-protocol=on", "xx---"),
            ("proxy-protocol=ON;proxy-from=10.0.1.1/24+FD00::/8", "---xx"),
            ("proxy-protocol=on;proxy-from=10.0.0.1, [::1]", "-xx--"),
        ] {
            let balancers = parse(text).unwrap().balancers;
            let found = peers.map(|peer| balancers.include(peer.parse().unwrap()));
            let found = String::from_iter(found.map(|is| if is { 'x' } else { '-' }));
            assert_eq!(found, expected, "{text}");
        }
    }

    #[test]
    fn mistakes_are_named_and_no_url_is_repeated() {
        for (text, remedy) in [
            ("proxy-from=10.0.0.1", "needs proxy-protocol=on"),
            ("proxy-protocol=v2", "on or off"),
            ("proxy-protocol=on;proxy-from=", "joined by +"),
            ("proxy-protocol=on;proxy-from=010.0.0.1/8", "joined by +"),
            ("proxy-protocol=on;proxy-from=10.0.0.1/33", "joined by +"),
            ("metrics=10.0.0.2", "and a port"),
            ("replay-store=redis://:secret@db", "names a file"),
            (
                "replay_store=redis://:secret@db",
                "did you mean replay-store",
            ),
        ] {
            let error = parse(text).unwrap_err().to_string();
            assert!(
                error.contains(remedy) && !error.contains("secret"),
                "{error}"
            );
        }
    }
}
