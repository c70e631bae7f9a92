//! The client side of SOCKS5 (RFC 1928), with user name and password (RFC 1929).

use std::net::IpAddr;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::{Login, ProxyError, Target};
use crate::net::dial::target::Host;

pub(crate) const VERSION: u8 = 5;
pub(crate) const METHOD_NONE: u8 = 0;
pub(crate) const METHOD_LOGIN: u8 = 2;
pub(crate) const METHOD_UNACCEPTABLE: u8 = 0xff;
pub(crate) const LOGIN_VERSION: u8 = 1;
pub(crate) const CONNECT: u8 = 1;
pub(crate) const ADDRESS_V4: u8 = 1;
pub(crate) const ADDRESS_NAME: u8 = 3;
pub(crate) const ADDRESS_V6: u8 = 4;

const NOT_SOCKS5: ProxyError = ProxyError::Protocol("SOCKS5");

pub(super) async fn tunnel<S: AsyncRead + AsyncWrite + Unpin>(
    stream: &mut S,
    target: &Target,
    login: Option<&Login>,
) -> Result<(), ProxyError> {
    let greeting: &[u8] = match login {
        Some(_) => &[VERSION, 2, METHOD_NONE, METHOD_LOGIN],
        None => &[VERSION, 1, METHOD_NONE],
    };
    stream.write_all(greeting).await?;
    match (read_array(stream).await?, login) {
        ([VERSION, METHOD_NONE], _) => {}
        ([VERSION, METHOD_LOGIN], Some(Login { user, password })) => {
            let message = [vec![LOGIN_VERSION], counted(user), counted(password)].concat();
            stream.write_all(&message).await?;
            if !matches!(read_array(stream).await?, [_, 0]) {
                return Err(ProxyError::Login);
            }
        }
        ([VERSION, METHOD_LOGIN | METHOD_UNACCEPTABLE], _) => return Err(ProxyError::Login),
        _ => return Err(NOT_SOCKS5),
    }

    let (kind, host) = match target.host() {
        Host::Ip(address) => match address.ip().to_canonical() {
            IpAddr::V4(ip) => (ADDRESS_V4, ip.octets().to_vec()),
            IpAddr::V6(ip) => (ADDRESS_V6, ip.octets().to_vec()),
        },
        Host::Name(name) => (ADDRESS_NAME, counted(name.as_bytes())),
    };
    let port = target.port().to_be_bytes();
    let request = [&[VERSION, CONNECT, 0, kind], &host[..], &port].concat();
    stream.write_all(&request).await?;

    match read_array(stream).await? {
        [VERSION, 0] => {}
        [VERSION, code] => return Err(ProxyError::Denied(reason(code).into())),
        _ => return Err(NOT_SOCKS5),
    }
    let bound_length = match read_array(stream).await? {
        [_, ADDRESS_V4] => 4,
        [_, ADDRESS_V6] => 16,
        [_, ADDRESS_NAME] => usize::from(stream.read_u8().await?),
        _ => return Err(NOT_SOCKS5),
    };
    stream.read_exact(&mut vec![0; bound_length + 2]).await?;
    Ok(())
}

pub(crate) async fn read_array<const N: usize>(
    stream: &mut (impl AsyncRead + Unpin),
) -> std::io::Result<[u8; N]> {
    let mut bytes = [0; N];
    stream.read_exact(&mut bytes).await?;
    Ok(bytes)
}

/// Puts a length byte first. Names and credentials were limited to 255 bytes when parsed.
fn counted(field: &[u8]) -> Vec<u8> {
    [&[field.len() as u8], field].concat()
}

fn reason(code: u8) -> &'static str {
    match code {
        2 => "not allowed by its rules",
        3 => "network unreachable",
        4 => "host unreachable",
        5 => "connection refused",
        6 => "timed out",
        7 => "command not supported",
        8 => "address type not supported",
        _ => "general failure",
    }
}
