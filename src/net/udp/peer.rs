//! The far end of a datagram.

use std::net::{IpAddr, SocketAddr};

/// Where a datagram came from.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Peer {
    pub(super) address: SocketAddr,
    /// Which of this host's addresses it went to, if the port has several.
    pub(super) local: Option<IpAddr>,
}
