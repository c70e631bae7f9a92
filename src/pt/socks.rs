//! The server side of SOCKS5, as parents use it to name a bridge and pass its arguments.
//!
//! ```text
//! parent  05 N method*N                     here  05 method
//! 02      01 ULEN user PLEN password              01 status
//! 09, 80  length(4) JSON                          nothing
//! parent  05 01 00 type address port(2)           05 code 00 01 00*6
//! ```

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, timeout, timeout_at};

use super::args::{self, ArgsError, Pairs};
use crate::net::dial::proxy::socks5::{
    ADDRESS_NAME, ADDRESS_V4, ADDRESS_V6, CONNECT, LOGIN_VERSION, METHOD_LOGIN, METHOD_NONE,
    METHOD_UNACCEPTABLE, VERSION, read_array,
};
use crate::net::{Target, TargetError};

const METHOD_JSON: u8 = 0x09;
/// What the drafts of PT 2.0 called method 09.
const METHOD_JSON_DRAFT: u8 = 0x80;
/// Best first. tor lists 00 before 02, and would send no arguments if it got its first choice.
const METHODS: [u8; 4] = [METHOD_JSON, METHOD_JSON_DRAFT, METHOD_LOGIN, METHOD_NONE];

const DEADLINE: Duration = Duration::from_secs(5);
const DRAIN: Duration = Duration::from_secs(1);

/// The code in a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Code {
    Success = 0x00,
    Failure = 0x01,
    NetworkUnreachable = 0x03,
    HostUnreachable = 0x04,
    Refused = 0x05,
    TimedOut = 0x06,
    BadCommand = 0x07,
    BadAddressType = 0x08,
    JsonTooLarge = 0x10,
    JsonTimeout = 0x11,
    JsonInvalid = 0x12,
    JsonWrongValues = 0x13,
}

/// Why a request was refused.
#[derive(Debug, thiserror::Error)]
pub enum SocksError {
    /// The parent hung up.
    #[error("the connection broke ({0})")]
    Io(#[from] io::Error),
    /// The request did not arrive in time.
    #[error("the request took more than 5 seconds")]
    TimedOut,
    /// Another protocol.
    #[error("it is not SOCKS5")]
    NotSocks5,
    /// No method in common.
    #[error("it offers none of the methods 00, 02, 09 and 80")]
    NoMethod,
    /// Method 02 carried something other than arguments.
    #[error("the Bridge line's arguments are malformed, or it has no cert=: {0}")]
    Login(ArgsError),
    /// Method 09 carried a bad block.
    #[error("its JSON arguments are unusable: {0}")]
    Json(ArgsError),
    /// The block of method 09 did not arrive in time.
    #[error("its JSON arguments took more than 5 seconds")]
    JsonTimedOut,
    /// A command other than CONNECT.
    #[error("only CONNECT is supported")]
    Command,
    /// An unknown type of address.
    #[error("its address type is unknown")]
    AddressType,
    /// A bad name or port.
    #[error("the bridge's address is bad: {0}")]
    Address(#[from] TargetError),
}

/// A request that has been read as far as its arguments.
pub struct Request {
    /// The arguments.
    pub pairs: Pairs,
    /// Whether they came as JSON, whose faults have reply codes of their own.
    pub json: bool,
    deadline: Instant,
}

impl Request {
    /// Agrees on a method and reads the arguments.
    pub async fn read<S>(stream: &mut S) -> Result<Self, SocksError>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let deadline = Instant::now() + DEADLINE;
        let method = timeout_at(deadline, choose_method(stream)).await;
        let method = method.or(Err(SocksError::TimedOut))??;
        let pairs = match method {
            METHOD_NONE => Pairs::new(),
            METHOD_LOGIN => timeout_at(deadline, read_login(stream))
                .await
                .or(Err(SocksError::TimedOut))??,
            _ => timeout_at(deadline, read_json(stream))
                .await
                .or(Err(SocksError::JsonTimedOut))??,
        };
        Ok(Self {
            pairs,
            json: matches!(method, METHOD_JSON | METHOD_JSON_DRAFT),
            deadline,
        })
    }

    /// Reads the CONNECT command, and nothing after it.
    pub async fn target(
        &self,
        stream: &mut (impl AsyncRead + Unpin),
    ) -> Result<Target, SocksError> {
        let target = timeout_at(self.deadline, read_connect(stream)).await;
        target.or(Err(SocksError::TimedOut))?
    }
}

impl SocksError {
    /// What tells the parent of this error, at the step where it arises.
    pub(super) fn answer(&self) -> Vec<u8> {
        let code = match self {
            Self::Io(_) | Self::TimedOut | Self::NotSocks5 => return Vec::new(),
            Self::NoMethod => return vec![VERSION, METHOD_UNACCEPTABLE],
            Self::Login(_) => return vec![LOGIN_VERSION, 1],
            Self::Json(ArgsError::TooLarge) => Code::JsonTooLarge,
            Self::Json(ArgsError::Json(_)) => Code::JsonInvalid,
            Self::Json(_) => Code::JsonWrongValues,
            Self::JsonTimedOut => Code::JsonTimeout,
            Self::Command => Code::BadCommand,
            Self::AddressType => Code::BadAddressType,
            Self::Address(_) => Code::Failure,
        };
        reply(code).into()
    }
}

/// Always ten bytes: tor waits for all of them before it looks at the code.
pub(super) fn reply(code: Code) -> [u8; 10] {
    [VERSION, code as u8, 0, ADDRESS_V4, 0, 0, 0, 0, 0, 0]
}

/// Sends a last answer. Closing with input unread would reset the connection and could destroy it.
pub(super) async fn refuse(mut stream: impl AsyncRead + AsyncWrite + Unpin, answer: &[u8]) {
    let _ = timeout(DRAIN, async {
        stream.write_all(answer).await?;
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    })
    .await;
}

async fn choose_method<S>(stream: &mut S) -> Result<u8, SocksError>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    if stream.read_u8().await? != VERSION {
        return Err(SocksError::NotSocks5);
    }
    let offered = read_counted(stream).await?;
    let method = METHODS.into_iter().find(|method| offered.contains(method));
    let method = method.ok_or(SocksError::NoMethod)?;
    stream.write_all(&[VERSION, method]).await?;
    Ok(method)
}

async fn read_login<S>(stream: &mut S) -> Result<Pairs, SocksError>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    if stream.read_u8().await? != LOGIN_VERSION {
        return Err(SocksError::NotSocks5);
    }
    // The split between the fields can fall inside an escape or a character, so join them first.
    let mut text = read_counted(stream).await?;
    let password = read_counted(stream).await?;
    if password != [0] {
        text.extend(password);
    }
    let pairs = args::parse_pairs(&text).map_err(SocksError::Login)?;
    stream.write_all(&[LOGIN_VERSION, 0]).await?;
    Ok(pairs)
}

async fn read_json(stream: &mut (impl AsyncRead + Unpin)) -> Result<Pairs, SocksError> {
    let length = stream.read_u32().await? as usize;
    if length > args::MAX_TEXT {
        return Err(SocksError::Json(ArgsError::TooLarge));
    }
    let mut block = vec![0; length];
    stream.read_exact(&mut block).await?;
    args::parse_json(&block).map_err(SocksError::Json)
}

async fn read_connect(stream: &mut (impl AsyncRead + Unpin)) -> Result<Target, SocksError> {
    let ip = |ip: IpAddr| ip.to_string();
    let host = match read_array(stream).await? {
        [VERSION, CONNECT, _, ADDRESS_V4] => ip(read_array::<4>(stream).await?.into()),
        [VERSION, CONNECT, _, ADDRESS_V6] => ip(read_array::<16>(stream).await?.into()),
        [VERSION, CONNECT, _, ADDRESS_NAME] => {
            String::from_utf8(read_counted(stream).await?).or(Err(TargetError::Host))?
        }
        [VERSION, CONNECT, ..] => return Err(SocksError::AddressType),
        [VERSION, ..] => return Err(SocksError::Command),
        _ => return Err(SocksError::NotSocks5),
    };
    Ok(Target::new(&host, stream.read_u16().await?)?)
}

async fn read_counted(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut field = vec![0; stream.read_u8().await?.into()];
    stream.read_exact(&mut field).await?;
    Ok(field)
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn parse(bytes: &[u8]) -> Result<(Pairs, String), SocksError> {
        let mut stream = tokio::io::join(bytes, tokio::io::sink());
        let request = Request::read(&mut stream).await?;
        let target = request.target(&mut stream).await?;
        Ok((request.pairs, target.to_string()))
    }

    #[tokio::test]
    async fn a_request_parses_whole_and_fails_at_every_cut() {
        for request in [
            &b"\x05\x02\x00\x02\x01\x03k=\xc3\x01\xa9\x05\x01\x00\x03\x01h\x00\x07"[..],
            b"\x05\x01\x09\0\0\0\x0a{\"k\":\"\xc3\xa9\"}\x05\x01\x00\x03\x01h\x00\x07",
        ] {
            let expected = (vec![("k".into(), "é".into())], "h:7".into());
            assert_eq!(parse(request).await.unwrap(), expected);
            for length in 0..request.len() {
                let result = parse(&request[..length]).await;
                assert!(matches!(result, Err(SocksError::Io(_))), "{length}");
            }
        }
    }
}
