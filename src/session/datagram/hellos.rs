//! The two handshake messages, which wrap the stream's hellos.
//!
//! ```text
//! request   | length (2) | client's hello | mtu (2) | tunnel (16) | X (32) | ML-KEM key (1184) |
//! reply     | mtu (2) | bridge's hello |
//! refusal   | 0 (2) | reason (1) | detail (8) |
//! ```

use x25519_dalek::PublicKey;

use crate::fep::Key;
use crate::handshake::exchange::{Agreed, CLIENT_SHARE_LEN, Transcript};
use crate::handshake::messages::{BridgeHello, ClientHello, VERSION};
use crate::handshake::{Cert, Token};
use crate::session::{SessionError, frame};

/// A secret that all sessions of one client share, so that its flows outlive each of them.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct TunnelId(pub(super) [u8; 16], pub(super) Option<Token>);

impl TunnelId {
    /// On a bridge: the named user whose tunnel it is. Two users never share one.
    pub(crate) fn user(&self) -> Option<Token> {
        self.1
    }
}

pub(super) struct Request<'a> {
    pub(super) hello: ClientHello<'a>,
    pub(super) mtu: usize,
    pub(super) tunnel: TunnelId,
    pub(super) public: PublicKey,
    pub(super) share: &'a [u8],
}

impl<'a> Request<'a> {
    pub(super) fn encode(&self) -> Vec<u8> {
        [
            &frame::message(&self.hello.encode())[..],
            &(self.mtu as u16).to_be_bytes(),
            &self.tunnel.0,
            self.public.as_bytes(),
            self.share,
        ]
        .concat()
    }

    /// `None` for anything but this version's layout. Bytes after the share are skipped.
    pub(super) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (len, rest) = bytes.split_first_chunk()?;
        let (hello, rest) = rest.split_at_checked(u16::from_be_bytes(*len).into())?;
        let (mtu, rest) = rest.split_first_chunk()?;
        let (tunnel, rest) = rest.split_first_chunk()?;
        let (public, rest) = rest.split_first_chunk::<32>()?;
        Some(Self {
            hello: ClientHello::decode(hello).filter(|hello| hello.versions.contains(&VERSION))?,
            mtu: u16::from_be_bytes(*mtu).into(),
            tunnel: TunnelId(*tunnel, None),
            public: PublicKey::from(*public),
            share: rest.get(..CLIENT_SHARE_LEN)?,
        })
    }
}

pub(super) struct Reply<'a> {
    pub(super) mtu: usize,
    pub(super) hello: BridgeHello<'a>,
}

impl<'a> Reply<'a> {
    pub(super) fn encode(&self) -> Vec<u8> {
        [&(self.mtu as u16).to_be_bytes()[..], &self.hello.encode()].concat()
    }

    pub(super) fn refusal(reason: SessionError) -> Vec<u8> {
        [vec![0, 0], frame::abort_body(reason)].concat()
    }

    pub(super) fn decode(bytes: &'a [u8]) -> Result<Self, SessionError> {
        match bytes.split_first_chunk().ok_or(SessionError::Version)? {
            ([0, 0], reason) => Err(frame::abort_reason(reason)),
            (mtu, hello) => Ok(Self {
                mtu: u16::from_be_bytes(*mtu).into(),
                hello: BridgeHello::decode(hello)
                    .filter(|hello| hello.version == VERSION)
                    .ok_or(SessionError::Version)?,
            }),
        }
    }
}

/// `ck2`. The client alone chooses `ck1`, so without the bridge's key in the transcript one bridge
/// could pass a handshake on to another, and the client would not know whom it had reached.
pub(super) fn session_key(
    agreed: Agreed,
    cert: &Cert,
    ck1: &Key,
    request: &[u8],
    reply: &[u8],
) -> Key {
    let mut transcript = Transcript::default();
    for item in [
        &b"schlep datagram"[..],
        cert.public.as_bytes(),
        request,
        reply,
    ] {
        transcript.add(item);
    }
    agreed.session_key(ck1, transcript)
}
