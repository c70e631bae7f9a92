//! Finds the TCP segment in a captured frame.

use std::net::{IpAddr, SocketAddr};

use etherparse::{EtherType, IpNumber, LaxNetSlice, LaxSlicedPacket};
use pcap_parser::Linktype;

use super::frames::Frame;

pub(super) enum Packet {
    Tcp(Segment),
    Udp,
    /// Another protocol, a fragment, or a frame that ends inside its headers.
    Other,
    UnknownLink,
}

pub(super) struct Segment {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub sequence: u32,
    pub syn: bool,
    pub ack: bool,
    /// The bytes of data that it had on the wire, however many were captured.
    pub length: u32,
}

pub(super) fn decode(frame: &Frame) -> Packet {
    let data = frame.data;
    let ip = |header: usize| LaxSlicedPacket::from_ip(data.get(header..)?).ok();
    let typed = |field: usize, header: usize| {
        let ether_type = EtherType(u16::from_be_bytes(*data.get(field..)?.first_chunk()?));
        Some(LaxSlicedPacket::from_ether_type(
            ether_type,
            data.get(header..)?,
        ))
    };
    let sliced = match Linktype(frame.link) {
        Linktype::ETHERNET => typed(12, 14),
        Linktype::LINUX_SLL => typed(14, 16),
        Linktype::LINUX_SLL2 => typed(0, 20),
        Linktype::NULL | Linktype::LOOP => ip(4),
        // Older files hold the system's own number for raw IP.
        Linktype::RAW | Linktype::IPV4 | Linktype::IPV6 | Linktype(12 | 14) => ip(0),
        _ => return Packet::UnknownLink,
    };
    sliced
        .and_then(|sliced| transport(&sliced.net?, frame.missing))
        .unwrap_or(Packet::Other)
}

fn transport(net: &LaxNetSlice, missing: usize) -> Option<Packet> {
    let (from, to, declared): (IpAddr, IpAddr, _) = match net {
        LaxNetSlice::Ipv4(ip) => {
            let header = ip.header();
            let extensions = ip.extensions().auth.map_or(0, |auth| auth.slice().len());
            let declared =
                usize::from(header.total_len()).saturating_sub(header.slice().len() + extensions);
            (
                header.source_addr().into(),
                header.destination_addr().into(),
                declared,
            )
        }
        LaxNetSlice::Ipv6(ip) => {
            let header = ip.header();
            let declared =
                usize::from(header.payload_length()).saturating_sub(ip.extensions().slice().len());
            (
                header.source_addr().into(),
                header.destination_addr().into(),
                declared,
            )
        }
        _ => return None,
    };
    let payload = net.ip_payload_ref()?;
    if payload.ip_number == IpNumber::UDP {
        return Some(Packet::Udp);
    }
    if payload.ip_number != IpNumber::TCP || payload.fragmented {
        return None;
    }
    // A sender that leaves segmentation to its network card may leave the IP length zero.
    let length = if declared == 0 {
        payload.payload.len().saturating_add(missing)
    } else {
        declared
    };

    // The parser wants the options too, which a short snap length cuts off.
    let tcp: &[u8; 14] = payload.payload.first_chunk()?;
    let header = Some(usize::from(tcp[12] >> 4) * 4).filter(|&header| header >= 20)?;
    Some(Packet::Tcp(Segment {
        from: SocketAddr::new(from, u16::from_be_bytes([tcp[0], tcp[1]])),
        to: SocketAddr::new(to, u16::from_be_bytes([tcp[2], tcp[3]])),
        sequence: u32::from_be_bytes([tcp[4], tcp[5], tcp[6], tcp[7]]),
        syn: tcp[13] & 0x02 != 0,
        ack: tcp[13] & 0x10 != 0,
        length: length.checked_sub(header)?.try_into().ok()?,
    }))
}
