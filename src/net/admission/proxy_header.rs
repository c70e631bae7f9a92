//! The PROXY header, with which a load balancer names the client of a connection.

use std::net::SocketAddr;

use ppp::{HeaderResult, PartialResult, v1, v2};

/// No more than the least `close-every`, so a bad header is closed at the same byte as garbage.
const MAX_LEN: usize = 1000;
const MAX_V1_LEN: usize = 107;
const V2_FIXED_LEN: usize = 16;

/// What the first bytes from a load balancer amount to.
#[derive(Debug, PartialEq)]
pub(super) enum Header {
    Partial,
    Bad,
    /// Its length, and the client. The balancer's own connections, such as checks, have none.
    Whole(usize, Option<SocketAddr>),
}

pub(super) fn parse(bytes: &[u8]) -> Header {
    let (len, client): (_, Option<SocketAddr>) = match HeaderResult::parse(bytes) {
        HeaderResult::V1(Ok(header)) => (
            header.header.len(),
            match header.addresses {
                v1::Addresses::Tcp4(ip) => Some((ip.source_address, ip.source_port).into()),
                v1::Addresses::Tcp6(ip) => Some((ip.source_address, ip.source_port).into()),
                v1::Addresses::Unknown => None,
            },
        ),
        HeaderResult::V2(Ok(header)) if header.len() <= MAX_LEN => (
            header.len(),
            match header.addresses {
                _ if header.command == v2::Command::Local => None,
                v2::Addresses::IPv4(ip) => Some((ip.source_address, ip.source_port).into()),
                v2::Addresses::IPv6(ip) => Some((ip.source_address, ip.source_port).into()),
                v2::Addresses::Unix(_) | v2::Addresses::Unspecified => None,
            },
        ),
        HeaderResult::V2(Err(v2::ParseError::Partial(_, len))) if V2_FIXED_LEN + len > MAX_LEN => {
            return Header::Bad;
        }
        HeaderResult::V2(Err(error)) if error.is_incomplete() => return Header::Partial,
        // `ppp` takes some beginnings of a line for mistakes, such as one that ends before a port.
        HeaderResult::V1(Err(_)) if is_unfinished_line(bytes) => return Header::Partial,
        _ => return Header::Bad,
    };
    let client = client.map(|client| SocketAddr::new(client.ip().to_canonical(), client.port()));
    // To the census an unspecified address is a library's caller, whom no limit binds.
    Header::Whole(len, client.filter(|client| !client.ip().is_unspecified()))
}

fn is_unfinished_line(bytes: &[u8]) -> bool {
    let begins_well = bytes.iter().zip(b"PROXY ").all(|(a, b)| a == b);
    begins_well && bytes.len() < MAX_V1_LEN && !bytes.contains(&b'\n')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn v2(command: u8, family: u8, body: &[u8]) -> Vec<u8> {
        let len = (body.len() as u16).to_be_bytes();
        [v2::PROTOCOL_PREFIX, &[0x20 | command, family], &len, body].concat()
    }

    const V4: [u8; 12] = [192, 0, 2, 7, 10, 0, 0, 1, 0, 80, 1, 187];

    fn samples() -> Vec<(Vec<u8>, Option<&'static str>)> {
        let line = |text: &str| format!("PROXY {text}\r\n").into_bytes();
        let (v4, v6) = (Some("192.0.2.7:80"), Some("[2001:db8::7]:80"));
        let address = std::net::Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 7).octets();
        let longest = [&V4[..], &[4, 3, 201], &[0; 969]].concat();
        vec![
            (line("TCP4 192.0.2.7 10.0.0.1 80 443"), v4),
            (line("TCP6 ::ffff:192.0.2.7 ::1 80 443"), v4),
            (line("TCP6 2001:db8::7 ::1 80 443"), v6),
            (line("TCP4 0.0.0.0 10.0.0.1 80 443"), None),
            (line("UNKNOWN"), None),
            (line("UNKNOWN ffff::1 ffff::2 65535 65535"), None),
            (v2(1, 0x11, &V4), v4),
            (v2(1, 0x11, &longest), v4),
            (v2(1, 0x21, &[&address, &address, &V4[8..]].concat()), v6),
            (v2(0, 0, &[]), None),
            (v2(0, 0x11, &V4), None),
            (v2(1, 0x31, &[0; 216]), None),
        ]
    }

    #[test]
    fn header_may_come_in_any_pieces_or_with_the_hello() {
        for (header, client) in samples() {
            let client = client.map(|client| client.parse().unwrap());
            let bytes = [&header[..], b"\xff\r\n\0hello"].concat();
            for len in 0..=bytes.len() {
                let expected = match len < header.len() {
                    true => Header::Partial,
                    false => Header::Whole(header.len(), client),
                };
                assert_eq!(parse(&bytes[..len]), expected, "{len} of {header:?}");
            }
        }
    }

    #[test]
    fn bad_header_is_known_without_more_bytes() {
        let too_long = v2(1, 0x11, &[0; MAX_LEN - V2_FIXED_LEN + 1]);
        for bytes in [
            &b"GET"[..],
            b"PROXY TCP4 192.0.2.7 10.0.0.1 80\r\n",
            b"PROXY TCP4 192.0.2.7 10.0.0.1 80 443\n",
            b"PROXY TCP4 192.0.2.7 10.0.0.1 65536 443\r\n",
            &[&b"PROXY UNKNOWN"[..], &[b' '; MAX_V1_LEN]].concat(),
            &v2(2, 0x11, &V4),
            &v2(1, 0x21, &V4),
            &too_long[..V2_FIXED_LEN],
            &too_long,
        ] {
            assert_eq!(parse(bytes), Header::Bad, "{bytes:?}");
        }
    }

    #[test]
    fn damaged_header_is_judged_within_the_limit() {
        for (header, _) in samples() {
            for at in 0..header.len().min(60) {
                for byte in 0..=u8::MAX {
                    let mut bytes = header.clone();
                    bytes[at] = byte;
                    bytes.resize(MAX_LEN, b' ');
                    match parse(&bytes) {
                        Header::Whole(len, _) => assert!(len <= MAX_LEN),
                        other => assert_eq!(other, Header::Bad),
                    }
                }
            }
        }
    }
}
