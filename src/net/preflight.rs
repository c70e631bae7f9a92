//! What a bridge can tell its operator at the start, before a client finds it out.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use super::{DialError, Dialer, Target};
use crate::options::WireOptions;
use crate::session::forecast;
use crate::state::{StateDir, StateError};

pub(crate) struct Preflight {
    state: StateDir,
    had_keys: bool,
    options: WireOptions,
}

impl Preflight {
    pub(crate) fn before_opening(state: &Path, options: &WireOptions) -> Self {
        let state = StateDir::new(state);
        Self {
            had_keys: !matches!(state.keys(), Err(StateError::Missing(_))),
            state,
            options: options.clone(),
        }
    }

    /// Warns if others can read the keys, and gives a notice if they are new.
    pub(crate) fn keys(&self) -> Option<String> {
        if let Some(file) = self.state.exposed_keys() {
            let file = file.display();
            log::warn!(
                "other users can read the key file {file}; run chmod 600 on it, and `schlep keys \
                 rotate` if they may have"
            );
        }
        let directory = self.state.path().display();
        (!self.had_keys).then(|| {
            format!(
                "made a new key in {directory}, so any earlier Bridge line is dead; unless this is \
                 the first start, keep that directory on storage that lasts"
            )
        })
    }

    pub(crate) fn shape(&self) {
        if let Some(warning) = forecast::too_slow_for_arti(&self.options) {
            log::warn!("{warning}");
        }
    }
}

/// A notice, if no other machine can reach `bound`, which it calls `shown`.
pub(crate) fn loopback_only(bound: SocketAddr, shown: impl Display) -> Option<String> {
    let port = bound.port();
    bound.ip().to_canonical().is_loopback().then(|| {
        format!(
            "{shown} is on loopback only, which no other machine can reach; unless something \
             forwards to it, listen on [::]:{port}"
        )
    })
}

/// Warns if a scanner may reach the metrics, which would tell it what this machine is.
pub(super) fn public_metrics(address: SocketAddr) {
    let is_private = match address.ip().to_canonical() {
        IpAddr::V4(ip) => ip.is_loopback() || ip.is_private() || ip.is_link_local(),
        IpAddr::V6(ip) => ip.is_loopback() || ip.is_unique_local() || ip.is_unicast_link_local(),
    };
    if !is_private {
        log::warn!(
            "whoever reaches the metrics on port {} learns that this is a bridge; give them a \
             private address, or close the port in the firewall",
            address.port()
        );
    }
}

/// Warns if nothing listens at `target`. A service that the system lists is not disturbed; any
/// other over TCP gets one empty connection.
pub(crate) async fn upstream(dialer: Dialer, target: Target, datagrams: bool) {
    let trouble = match target.resolve().await {
        Err(error) => DialError::Lookup(error),
        Ok(addresses) => match is_listed(&addresses, datagrams) {
            Some(true) => return,
            Some(false) if datagrams && addresses.iter().all(|a| a.ip().is_loopback()) => {
                DialError::Refused
            }
            _ if datagrams => return,
            _ => match dialer.dial(&target).await {
                Ok(_) => return,
                Err(error) => error,
            },
        },
    };
    match trouble {
        DialError::Refused => log::warn!(
            "nothing listens at {target}, where clients are forwarded; start that service, or correct the address"
        ),
        trouble => log::warn!("cannot reach {target}, where clients are forwarded: {trouble}"),
    }
}

/// Whether a socket of this machine listens on one of `addresses`. Only Linux tells.
fn is_listed(addresses: &[SocketAddr], datagrams: bool) -> Option<bool> {
    let (protocol, listening) = if datagrams {
        ("udp", "07")
    } else {
        ("tcp", "0A")
    };
    let table = |family| std::fs::read_to_string(format!("/proc/net/{protocol}{family}"));
    let table = table("").ok()? + &table("6").unwrap_or_default();
    let serves = |row: &str| {
        let fields: Vec<_> = row.split_whitespace().take(4).collect();
        let (ip, port) = fields.get(1)?.split_once(':')?;
        let port = u16::from_str_radix(port, 16).ok()?;
        let words =
            (0..ip.len() / 8).map(|at| u32::from_str_radix(ip.get(8 * at..8 * at + 8)?, 16).ok());
        let bytes: Vec<u8> = words.flatten().flat_map(u32::to_ne_bytes).collect();
        let ip = match <[u8; 4]>::try_from(&bytes[..]) {
            Ok(bytes) => IpAddr::from(bytes),
            Err(_) => IpAddr::from(<[u8; 16]>::try_from(bytes).ok()?).to_canonical(),
        };
        let covers = |to: IpAddr| {
            ip == to || ip.is_unspecified() && to.is_loopback() && (ip.is_ipv6() || to.is_ipv4())
        };
        Some(
            *fields.get(3)? == listening
                && addresses
                    .iter()
                    .any(|to| to.port() == port && covers(to.ip())),
        )
    };
    Some(table.lines().any(|row| serves(row) == Some(true)))
}
