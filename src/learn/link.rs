//! Takes link headers, tags and tunnels off a frame, down to its innermost IP packet.

use etherparse::{IpNumber, LaxNetSlice, LaxSlicedPacket};
use pcap_parser::Linktype;

/// The most headers around one packet.
const MAX_LAYERS: usize = 32;
const VXLAN_PORT: u16 = 4789;
const GTP_PORT: u16 = 2152;

/// Why a frame gave no IP packet.
pub(super) enum Opaque {
    /// Its link type is not read.
    Link,
    /// It has this EtherType, which is not read and may hide TCP.
    Wrapped(u16),
    /// It is the network's own talk, such as ARP, or ends inside its headers.
    Nothing,
}

/// What some bytes start with.
#[derive(Clone, Copy)]
enum Layer {
    Ethernet,
    /// Whatever has this EtherType.
    Typed(u16),
    Ppp,
    Ip,
}

type Step<'a> = Option<(Layer, &'a [u8])>;

pub(super) fn innermost(link: i32, frame: &[u8]) -> Result<LaxNetSlice<'_>, Opaque> {
    let mut step = match Linktype(link) {
        Linktype::ETHERNET => Some((Layer::Ethernet, frame)),
        Linktype::LINUX_SLL => typed(frame, 14, 16),
        Linktype::LINUX_SLL2 => typed(frame, 0, 20),
        Linktype::NULL | Linktype::LOOP => skip(Layer::Ip, frame, 4),
        // Older files hold the system's own number for raw IP.
        Linktype::RAW | Linktype::IPV4 | Linktype::IPV6 | Linktype(12 | 14) => {
            Some((Layer::Ip, frame))
        }
        // PPP, bare or on a serial line; PPPoE without Ethernet; Cisco's HDLC; MPLS.
        Linktype(9 | 50) => Some((Layer::Ppp, frame)),
        Linktype(51) => Some((Layer::Typed(0x8864), frame)),
        Linktype(104) => typed(frame, 2, 4),
        Linktype(219) => Some((Layer::Typed(0x8847), frame)),
        _ => return Err(Opaque::Link),
    };
    let mut packet = None;
    for _ in 0..MAX_LAYERS {
        let Some((layer, data)) = step else { break };
        step = match layer {
            Layer::Ethernet => typed(data, 12, 14),
            Layer::Typed(0x0800 | 0x86dd) => Some((Layer::Ip, data)),
            // VLAN tags.
            Layer::Typed(0x8100 | 0x88a8 | 0x9100) => typed(data, 2, 4),
            Layer::Typed(0x8864) => skip(Layer::Ppp, data, 6),
            Layer::Typed(0x8847 | 0x8848) => mpls(data),
            // What GRE carries besides IP.
            Layer::Typed(0x6558) => Some((Layer::Ethernet, data)),
            Layer::Typed(0x880b) => Some((Layer::Ppp, data)),
            // A length, and then a SNAP header.
            Layer::Typed(..=1500) if data.starts_with(&[0xaa, 0xaa, 3, 0, 0, 0]) => {
                typed(data, 6, 8)
            }
            // Spanning tree, ARP, PPPoE's discovery, 802.1X and LLDP.
            Layer::Typed(..=1500 | 0x0806 | 0x8863 | 0x888e | 0x88cc) => None,
            Layer::Typed(other) => return packet.ok_or(Opaque::Wrapped(other)),
            Layer::Ppp => match data.strip_prefix(&[0xff, 3]).unwrap_or(data) {
                [0, 0x21 | 0x57, rest @ ..] | [0x21 | 0x57, rest @ ..] => Some((Layer::Ip, rest)),
                [2, 0x81, rest @ ..] => mpls(rest),
                _ => None,
            },
            Layer::Ip => {
                let Some(ip) = LaxSlicedPacket::from_ip(data).ok().and_then(|ip| ip.net) else {
                    break;
                };
                tunnel(packet.insert(ip))
            }
        };
    }
    packet.ok_or(Opaque::Nothing)
}

fn word(data: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*data.get(at..)?.first_chunk()?))
}

fn skip(next: Layer, data: &[u8], header: usize) -> Step<'_> {
    Some((next, data.get(header..)?))
}

/// Skips a header that has an EtherType at `field`.
fn typed(data: &[u8], field: usize, header: usize) -> Step<'_> {
    skip(Layer::Typed(word(data, field)?), data, header)
}

/// Labels do not name what they carry, so the first four bits after them must tell (RFC 4928).
fn mpls(data: &[u8]) -> Step<'_> {
    let (labels, _) = data.as_chunks::<4>();
    let last = labels.iter().position(|label| label[2] & 1 == 1)?;
    let inner = &data[4 * (last + 1)..];
    match inner.first()? >> 4 {
        4 | 6 => Some((Layer::Ip, inner)),
        // A pseudowire's control word, unless an address happens to start like one.
        0 if word(inner, 0)? == 0 && word(inner, 12)? != 0x0800 => skip(Layer::Ethernet, inner, 4),
        _ => Some((Layer::Ethernet, inner)),
    }
}

/// What an IP packet carries, if it is a tunnel in the clear.
fn tunnel<'a>(ip: &LaxNetSlice<'a>) -> Step<'a> {
    let payload = ip.ip_payload_ref().filter(|payload| !payload.fragmented)?;
    let data = payload.payload;
    match payload.ip_number {
        IpNumber::IPV4 | IpNumber::IPV6 => Some((Layer::Ip, data)),
        // A checksum, a key, a sequence number and an acknowledgement each add four bytes.
        IpNumber::GRE => typed(
            data,
            2,
            4 + 4 * (word(data, 0)? & 0xb080).count_ones() as usize,
        ),
        IpNumber::UDP => match (word(data, 2)?, data.get(8..)?) {
            (VXLAN_PORT, [0x08, ..]) => skip(Layer::Ethernet, data, 16),
            (GTP_PORT, [0x30, 0xff, ..]) => skip(Layer::Ip, data, 16),
            (GTP_PORT, [0x31..=0x37, 0xff, ..]) => {
                // The last byte of each extension says whether another follows.
                let mut end = 20;
                while *data.get(end - 1)? != 0 {
                    end += 4 * usize::from(*data.get(end)?).max(1);
                }
                skip(Layer::Ip, data, end)
            }
            _ => None,
        },
        _ => None,
    }
}
