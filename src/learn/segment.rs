//! Finds the TCP segment in a captured frame.

use std::net::{IpAddr, SocketAddr};

use etherparse::{IpNumber, LaxNetSlice};

use super::frames::Frame;
use super::link::{self, Opaque};

pub(super) enum Packet {
    Tcp(Segment),
    Udp,
    /// Another protocol over IP, a fragment, or a packet that ends inside its headers.
    Other,
    Opaque(Opaque),
}

pub(super) struct Segment {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub sequence: u32,
    pub syn: bool,
    pub acknowledged: Option<u32>,
    /// The bytes of data that it had on the wire, however many were captured.
    pub length: u32,
    /// The first eight of them, if there are as many and they were captured.
    pub head: Option<u64>,
}

pub(super) fn decode(frame: &Frame) -> Packet {
    match link::innermost(frame.link, frame.data) {
        Ok(ip) => transport(&ip, frame.missing).unwrap_or(Packet::Other),
        Err(opaque) => Packet::Opaque(opaque),
    }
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
    let head = payload.payload.get(header..).and_then(<[u8]>::first_chunk);
    // What a reset carries is a remark, and no part of the stream.
    let length = if tcp[13] & 0x04 != 0 { header } else { length };
    Some(Packet::Tcp(Segment {
        from: SocketAddr::new(from, u16::from_be_bytes([tcp[0], tcp[1]])),
        to: SocketAddr::new(to, u16::from_be_bytes([tcp[2], tcp[3]])),
        sequence: u32::from_be_bytes([tcp[4], tcp[5], tcp[6], tcp[7]]),
        syn: tcp[13] & 0x02 != 0,
        acknowledged: (tcp[13] & 0x10 != 0)
            .then(|| u32::from_be_bytes([tcp[8], tcp[9], tcp[10], tcp[11]])),
        head: head.copied().map(u64::from_be_bytes),
        length: length.checked_sub(header)?.try_into().ok()?,
    }))
}
