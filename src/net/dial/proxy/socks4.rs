//! The client side of SOCKS4a.
//!
//! ```text
//! request  04 01 port(2) ipv4(4) user 00 [name 00]     the name follows if ipv4 is 0.0.0.x
//! reply    00 code ignored(6)
//! ```

use std::net::IpAddr;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::{Login, ProxyError, Target};
use crate::net::dial::target::Host;

const NAME_FOLLOWS: [u8; 4] = [0, 0, 0, 1];

pub(super) async fn tunnel<S: AsyncRead + AsyncWrite + Unpin>(
    stream: &mut S,
    target: &Target,
    login: Option<&Login>,
) -> Result<(), ProxyError> {
    let (ip, name) = match target.host() {
        Host::Ip(address) => match address.ip().to_canonical() {
            // As an address, 0.0.0.x would make the proxy read the first payload as a name.
            IpAddr::V4(ip) if ip.octets()[..3] != [0; 3] => (ip.octets(), None),
            // The protocol has no IPv6 field, but proxies resolve a literal like any name.
            ip => (NAME_FOLLOWS, Some(ip.to_string())),
        },
        Host::Name(name) => (NAME_FOLLOWS, Some(name.clone())),
    };
    let user = login.map_or(&[][..], |login| &login.user);
    let mut request = [&[4, 1], &target.port().to_be_bytes(), &ip[..], user, &[0]].concat();
    if let Some(name) = name {
        request.extend(name.bytes().chain([0]));
    }
    stream.write_all(&request).await?;

    let mut reply = [0; 8];
    stream.read_exact(&mut reply).await?;
    match reply {
        [0, 0x5a, ..] => Ok(()),
        [0, 0x5b, ..] => Err(ProxyError::Denied("request rejected or failed".into())),
        [0, 0x5c | 0x5d, ..] => Err(ProxyError::Login),
        _ => Err(ProxyError::Protocol("SOCKS4")),
    }
}
