//! Upstream proxies: their URIs, and the exchange that opens a tunnel through one.

mod http;
mod socks4;
pub(crate) mod socks5;
#[cfg(test)]
mod tests;

use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::{fmt, io};

use tokio::io::{AsyncRead, AsyncWrite};

use super::{DialError, Target};

/// SOCKS5 gives each of the user name and the password one length byte.
const MAX_SOCKS_CREDENTIAL: usize = 255;
const MAX_URI: usize = 4096;

/// An upstream proxy, written `SCHEME://[USER[:PASSWORD]@]HOST:PORT` with the scheme `socks5`,
/// `socks4a` or `http`.
#[derive(Clone, PartialEq, Eq)]
pub struct Proxy {
    scheme: Scheme,
    target: Target,
    login: Option<Login>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Scheme {
    Socks5,
    Socks4a,
    Http,
}

#[derive(Clone, PartialEq, Eq)]
struct Login {
    user: Vec<u8>,
    password: Vec<u8>,
}

/// Why some text is not a proxy URI. It never repeats the text, which may hold a password.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("bad proxy URI: {0}")]
pub struct ProxyUriError(&'static str);

/// Why an upstream proxy did not open a tunnel.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ProxyError {
    /// There is no connection to the proxy itself.
    #[error("cannot reach the upstream proxy: {0}")]
    Unreachable(Box<DialError>),
    /// The proxy did not finish in time.
    #[error("the upstream proxy timed out; it is down, or cannot reach the destination")]
    TimedOut,
    /// The proxy wants credentials, or other ones.
    #[error("the upstream proxy refused the login; check its user name and password")]
    Login,
    /// The proxy would not or could not connect. Holds its reason.
    #[error("the upstream proxy did not connect to the destination: {0}")]
    Denied(String),
    /// The reply belongs to another protocol.
    #[error("the upstream proxy does not speak {0}; check its type and port")]
    Protocol(&'static str),
    /// The connection to the proxy broke.
    #[error("the upstream proxy hung up ({0}); check its type and port")]
    Io(io::Error),
}

impl From<io::Error> for ProxyError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl Proxy {
    /// Where the proxy listens.
    pub fn target(&self) -> &Target {
        &self.target
    }

    /// [`Self::target`] if that is an IP address. For a name, the IP address is unspecified.
    pub fn address(&self) -> SocketAddr {
        let unknown = (Ipv4Addr::UNSPECIFIED, self.target.port()).into();
        self.target.socket_addr().unwrap_or(unknown)
    }

    /// Asks the proxy at the other end of `stream` to connect to `target`. Reads nothing past the
    /// proxy's reply, so the next byte of `stream` is the target's first.
    pub async fn tunnel<S>(&self, stream: &mut S, target: &Target) -> Result<(), ProxyError>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let login = self.login.as_ref();
        match self.scheme {
            Scheme::Socks5 => socks5::tunnel(stream, target, login).await,
            Scheme::Socks4a => socks4::tunnel(stream, target, login).await,
            Scheme::Http => http::tunnel(stream, target, login).await,
        }
    }
}

impl fmt::Debug for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Proxy")
            .field("scheme", &self.scheme)
            .finish_non_exhaustive()
    }
}

impl FromStr for Proxy {
    type Err = ProxyUriError;

    fn from_str(uri: &str) -> Result<Self, ProxyUriError> {
        if uri.len() > MAX_URI {
            return Err(ProxyUriError("it is longer than 4096 bytes"));
        }
        let (scheme, rest) = uri
            .trim()
            .split_once("://")
            .ok_or(ProxyUriError("write SCHEME://[USER[:PASSWORD]@]HOST:PORT"))?;
        let scheme = match scheme.to_ascii_lowercase().as_str() {
            "socks5" | "socks5h" | "socks" => Scheme::Socks5,
            // Arti writes `socks4` for a proxy that tor calls `socks4a`.
            "socks4a" | "socks4" => Scheme::Socks4a,
            "http" => Scheme::Http,
            _ => return Err(ProxyUriError("the scheme must be socks5, socks4a or http")),
        };
        // tor does not encode credentials, so a password may hold '@', ':' or '/'.
        let (login, address) = match rest.rsplit_once('@') {
            Some((login, address)) => (Some(Login::parse(login, scheme)?), address),
            None => (None, rest),
        };
        let target = address.strip_suffix('/').unwrap_or(address).parse();
        let target = target.or(Err(ProxyUriError(
            "it must end in a host and a port, such as 127.0.0.1:1080",
        )))?;
        Ok(Self {
            scheme,
            target,
            login,
        })
    }
}

impl Login {
    fn parse(text: &str, scheme: Scheme) -> Result<Self, ProxyUriError> {
        let (user, password) = text.split_once(':').unwrap_or((text, ""));
        let (user, password) = (percent_decode(user), percent_decode(password));
        let fits = |field: &[u8]| field.len() <= MAX_SOCKS_CREDENTIAL;
        match scheme {
            Scheme::Socks5 if user.is_empty() || !fits(&user) || !fits(&password) => Err(
                ProxyUriError("socks5 takes a user name and any password of up to 255 bytes each"),
            ),
            Scheme::Socks4a if !password.is_empty() || user.contains(&0) => Err(ProxyUriError(
                "socks4a takes a user name without NUL bytes, and no password",
            )),
            _ => Ok(Self { user, password }),
        }
    }
}

/// Decodes Arti's `%HH`, and leaves any other `%` as tor wrote it.
pub(in crate::net) fn percent_decode(text: &str) -> Vec<u8> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let mut decoded = Vec::new();
    let mut rest = text.as_bytes();
    while let [first, tail @ ..] = rest {
        if let [b'%', high, low, after @ ..] = rest
            && let (Some(high), Some(low)) = (digit(high), digit(low))
        {
            decoded.push((high * 16 + low) as u8);
            rest = after;
        } else {
            decoded.push(*first);
            rest = tail;
        }
    }
    decoded
}
