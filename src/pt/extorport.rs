//! The Extended ORPort, through which a bridge tells tor who each client is.
//!
//! ```text
//! parent  types... 00                       here  01 client_nonce(32)
//! parent  server_hash(32) server_nonce(32)        client_hash(32)
//! parent  01                                      USERADDR, TRANSPORT, DONE
//! parent  OKAY or DENY                            each is command(2) length(2) body
//! ```

use std::fs::File;
use std::io::{self, Read};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use zeroize::Zeroizing;

use super::NAME;
use crate::net::dial::proxy::socks5::read_array;

const COOKIE_HEADER: &[u8; 32] = b"! Extended ORPort Auth Cookie !\n";
const SERVER_LABEL: &[u8] = b"ExtORPort authentication server-to-client hash";
const CLIENT_LABEL: &[u8] = b"ExtORPort authentication client-to-server hash";
const SAFE_COOKIE: u8 = 1;

const DONE: u16 = 0x0000;
const USERADDR: u16 = 0x0001;
const TRANSPORT: u16 = 0x0002;
const OKAY: u16 = 0x1000;
const DENY: u16 = 0x1001;

const MAX_AUTH_TYPES: usize = 255;
const MAX_MESSAGES: usize = 64;

/// Why the parent did not take a client.
#[derive(Debug, thiserror::Error)]
pub enum ExtOrError {
    /// The cookie file cannot be read.
    #[error("cannot read its cookie file {0}: {1}")]
    CookieFile(PathBuf, io::Error),
    /// The cookie file holds something else.
    #[error("{0} is not an Extended ORPort cookie file")]
    NotACookie(PathBuf),
    /// The two sides hold different cookies.
    #[error("its cookie differs from the one in the cookie file; do two tors share that file?")]
    WrongCookie,
    /// The other end speaks something else.
    #[error("it does not speak the Extended ORPort protocol with SAFE_COOKIE")]
    Protocol,
    /// The parent said DENY.
    #[error("it denied the client")]
    Denied,
    /// The exchange did not finish in time.
    #[error("it did not answer in time; is it an ordinary ORPort?")]
    TimedOut,
    /// The connection broke.
    #[error("it hung up ({0})")]
    Io(#[from] io::Error),
}

/// The secret that shows each side that the other can read tor's files.
pub struct Cookie(Zeroizing<[u8; 32]>);

impl Cookie {
    /// Reads the file. Do so for each connection, since tor may write it after launching us.
    pub fn read(path: &Path) -> Result<Self, ExtOrError> {
        let mut bytes = Zeroizing::new(Vec::with_capacity(65));
        File::open(path)
            .and_then(|file| file.take(65).read_to_end(&mut bytes))
            .map_err(|error| ExtOrError::CookieFile(path.into(), error))?;
        Self::parse(&bytes).ok_or_else(|| ExtOrError::NotACookie(path.into()))
    }

    /// Takes a file's contents. Without the header check, whoever sets the path could have us
    /// prove knowledge of any 64-byte file.
    pub fn parse(file: &[u8]) -> Option<Self> {
        let secret = file.strip_prefix(COOKIE_HEADER)?.try_into().ok()?;
        Some(Self(Zeroizing::new(secret)))
    }

    fn mac(&self, label: &[u8], client: &[u8; 32], server: &[u8; 32]) -> Hmac<Sha256> {
        // HMAC pads a short key with zeros to one block, the size that `new` takes.
        let mut key = Zeroizing::new([0; 64]);
        key[..32].copy_from_slice(&*self.0);
        let mac = Hmac::<Sha256>::new((&*key).into());
        mac.chain_update(label)
            .chain_update(client)
            .chain_update(server)
    }
}

/// Authenticates and announces `client`. On success the next byte in each direction is payload;
/// tor would close on any that was sent before its OKAY.
pub async fn introduce<S: AsyncRead + AsyncWrite + Unpin>(
    stream: &mut S,
    cookie: &Cookie,
    nonce: &[u8; 32],
    client: SocketAddr,
) -> Result<(), ExtOrError> {
    authenticate(stream, cookie, nonce).await?;

    // tor counts users by country, and can parse neither a mapped address nor a zone.
    let client = SocketAddr::new(client.ip().to_canonical(), client.port()).to_string();
    let mut messages = Vec::new();
    for (command, body) in [(USERADDR, &*client), (TRANSPORT, NAME), (DONE, "")] {
        messages.extend(command.to_be_bytes());
        messages.extend((body.len() as u16).to_be_bytes());
        messages.extend(body.bytes());
    }
    stream.write_all(&messages).await?;

    for _ in 0..MAX_MESSAGES {
        let command = stream.read_u16().await?;
        let mut body = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut body).await?;
        match command {
            OKAY => return Ok(()),
            DENY => return Err(ExtOrError::Denied),
            _ => {}
        }
    }
    Err(ExtOrError::Protocol)
}

async fn authenticate<S: AsyncRead + AsyncWrite + Unpin>(
    stream: &mut S,
    cookie: &Cookie,
    nonce: &[u8; 32],
) -> Result<(), ExtOrError> {
    let mut types = Vec::new();
    while types.last() != Some(&0) {
        if types.len() > MAX_AUTH_TYPES {
            return Err(ExtOrError::Protocol);
        }
        types.push(stream.read_u8().await?);
    }
    if !types.contains(&SAFE_COOKIE) {
        stream.write_all(&[0]).await?;
        return Err(ExtOrError::Protocol);
    }
    stream
        .write_all(&[&[SAFE_COOKIE], &nonce[..]].concat())
        .await?;

    let server_hash: [u8; 32] = read_array(stream).await?;
    let server_nonce = read_array(stream).await?;
    // Checked before we say more, so that a squatter on the port learns no client's address.
    cookie
        .mac(SERVER_LABEL, nonce, &server_nonce)
        .verify_slice(&server_hash)
        .or(Err(ExtOrError::WrongCookie))?;
    let client_hash = cookie.mac(CLIENT_LABEL, nonce, &server_nonce).finalize();
    stream.write_all(&client_hash.into_bytes()).await?;
    match stream.read_u8().await? {
        1 => Ok(()),
        _ => Err(ExtOrError::WrongCookie),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SERVER_HASH: &str = "67cb22838690cf4c49434d4ea3164fbdcc936e46fd90ee62f511639a8456d133";
    const CLIENT_HASH: &str = "4becde5c2fe8a9fed908d74f79be128d73abfbf82c009d3bdc17b4bc02740d58";

    fn run_from(start: u8) -> [u8; 32] {
        std::array::from_fn(|index| start + index as u8)
    }

    fn parent() -> Vec<u8> {
        let hash = hex::decode(SERVER_HASH).unwrap();
        let messages = b"\x01\x77\x77\0\x01?\x10\0\0\0";
        [&[2, 1, 0], &hash[..], &run_from(0x40), messages].concat()
    }

    async fn play(parent: &[u8]) -> (Result<(), ExtOrError>, Vec<u8>) {
        let cookie = Cookie::parse(&[*COOKIE_HEADER, run_from(0)].concat()).unwrap();
        let client = "[::ffff:192.0.2.1%3]:9".parse().unwrap();
        let mut stream = tokio::io::join(parent, Vec::new());
        let result = introduce(&mut stream, &cookie, &run_from(0x20), client).await;
        (result, stream.into_inner().1)
    }

    #[tokio::test]
    async fn the_exchange_matches_the_vector() {
        let (result, sent) = play(&parent()).await;
        result.unwrap();
        let hash = hex::decode(CLIENT_HASH).unwrap();
        let messages = b"\0\x01\0\x0b192.0.2.1:9\0\x02\0\x06schlep\0\0\0\0";
        assert_eq!(sent, [&[1], &run_from(0x20)[..], &hash, messages].concat());
    }

    #[tokio::test]
    async fn every_truncated_exchange_fails() {
        let parent = parent();
        for length in 0..parent.len() {
            assert!(play(&parent[..length]).await.0.is_err(), "{length}");
        }
    }
}
