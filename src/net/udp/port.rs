//! UDP sockets: the one that an end listens on, and those that it dials from.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use mio::net::UdpSocket;
use socket2::Type;

use super::peer::Peer;
use crate::net::ListenError;
use crate::net::listen::unbound;

/// Rides out a pause of the thread at full speed. The system lowers it to its own limit.
const RECEIVE_BUFFER: usize = 2 << 20;

/// A bound UDP port.
pub struct Port {
    pub(super) socket: UdpSocket,
    address: SocketAddr,
}

impl Port {
    /// Binds `address`, and for `[::]` IPv4 too.
    pub fn bind(address: SocketAddr) -> Result<Self, ListenError> {
        let port = bind(address).and_then(|socket| {
            #[cfg(target_os = "linux")]
            if address.ip().is_unspecified() {
                super::source::enable(&socket, address)?;
            }
            let address = socket.local_addr()?;
            Ok(Self { socket, address })
        });
        port.map_err(ListenError::at(address))
    }

    /// The address, with the port that the system chose if it was 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub(super) fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Peer)> {
        #[cfg(target_os = "linux")]
        if self.address.ip().is_unspecified() {
            return super::source::receive(&self.socket, buffer);
        }
        let (len, address) = self.socket.recv_from(buffer)?;
        let local = None;
        Ok((len, Peer { address, local }))
    }

    /// A datagram that the system will not take is lost, as it could be further on.
    pub(super) fn send(&self, to: Peer, datagram: &[u8]) {
        let _ = match to.local {
            #[cfg(target_os = "linux")]
            Some(local) => super::source::send(&self.socket, local, to.address, datagram),
            _ => self.socket.send_to(datagram, to.address),
        };
    }
}

/// A socket with a port of its own that hears only `remote`.
pub(super) fn dial(remote: SocketAddr) -> io::Result<UdpSocket> {
    let socket = bind(match remote {
        SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
        SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
    })?;
    socket.connect(remote).map(|()| socket)
}

/// Sends on a dialled socket. An ICMP error about an earlier datagram fails the next call instead
/// of sending, so without a second try a forged one could make a datagram go missing.
pub(super) fn send(socket: &UdpSocket, datagram: &[u8]) -> io::Result<()> {
    let first = socket.send(datagram).map(drop);
    if first.is_err() {
        let _ = socket.send(datagram);
    }
    first
}

fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = unbound(address, Type::DGRAM)?;
    let _ = socket.set_recv_buffer_size(RECEIVE_BUFFER);
    socket.bind(&address.into())?;
    Ok(UdpSocket::from_std(socket.into()))
}
