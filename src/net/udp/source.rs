//! Answers from the address that was dialled.
//!
//! On a wildcard socket the system picks a reply's source by its routes. On a host with several
//! addresses that may be another than the peer sent to, and the peer or its NAT drops the reply.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;

use mio::net::UdpSocket;
use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};

use super::peer::Peer;

/// Room for one control message, aligned as its header must be.
#[repr(align(8))]
struct Control([u8; 64]);

pub(super) fn enable(socket: &UdpSocket, address: SocketAddr) -> io::Result<()> {
    Ok(match address {
        SocketAddr::V4(_) => setsockopt(socket, sockopt::Ipv4PacketInfo, &true),
        SocketAddr::V6(_) => setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true),
    }?)
}

pub(super) fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<(usize, Peer)> {
    let (mut buffers, mut control) = ([IoSliceMut::new(buffer)], Control([0; 64]));
    let (fd, flags) = (socket.as_raw_fd(), MsgFlags::empty());
    let message = recvmsg::<SockaddrStorage>(fd, &mut buffers, Some(&mut control.0), flags)?;
    let local = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::Ipv4PacketInfo(info) => {
            Some(Ipv4Addr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()).into())
        }
        ControlMessageOwned::Ipv6PacketInfo(info) => Some(info.ipi6_addr.s6_addr.into()),
        _ => None,
    });
    let address = message.address.and_then(|address| {
        let v4 = address.as_sockaddr_in().map(|v4| SocketAddr::from(*v4));
        v4.or(address.as_sockaddr_in6().map(|v6| SocketAddr::from(*v6)))
    });
    let address = address.ok_or(io::ErrorKind::InvalidData)?;
    Ok((message.bytes, Peer { address, local }))
}

pub(super) fn send(
    socket: &UdpSocket,
    local: IpAddr,
    to: SocketAddr,
    datagram: &[u8],
) -> io::Result<usize> {
    let (v4, v6);
    let source = [match local {
        IpAddr::V4(local) => {
            v4 = in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: in_addr {
                    s_addr: u32::from_ne_bytes(local.octets()),
                },
                ipi_addr: in_addr { s_addr: 0 },
            };
            ControlMessage::Ipv4PacketInfo(&v4)
        }
        IpAddr::V6(local) => {
            v6 = in6_pktinfo {
                ipi6_addr: in6_addr {
                    s6_addr: local.octets(),
                },
                ipi6_ifindex: 0,
            };
            ControlMessage::Ipv6PacketInfo(&v6)
        }
    }];
    let (fd, to) = (socket.as_raw_fd(), SockaddrStorage::from(to));
    Ok(sendmsg(
        fd,
        &[IoSlice::new(datagram)],
        &source,
        MsgFlags::empty(),
        Some(&to),
    )?)
}
