//! What a client must know about a bridge.
//!
//! ```text
//! | version = 1 | S (32) | B (32) | checksum (4) |                   as unpadded base64url
//! | version = 2 | S (32) | B (32) | token (16) | checksum (4) |      one user's own
//! ```
//!
//! The token is inside, so that a release that would not send it asks for an upgrade.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use sha2::{Digest, Sha256};
use x25519_dalek::{PublicKey, StaticSecret};

use super::Token;
use crate::fep::Key;
use crate::shape::Persona;

const SHARED: u8 = 1;
const PERSONAL: u8 = 2;
const CHECKSUM_LEN: usize = 4;
const TEXT_LEN: usize = 92;
const PERSONAL_TEXT_LEN: usize = 114;

/// The `cert=` value of a Bridge line. Whoever has it can use the bridge, and recognise it.
#[derive(Clone)]
pub struct Cert {
    /// The bridge secret `S`.
    pub(super) secret: Key,
    /// The bridge's static key `B`.
    pub(crate) public: PublicKey,
    /// Set in one user's own cert.
    pub(crate) token: Option<Token>,
}

/// Why a text is not a cert.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CertError {
    /// It was cut off, or something was added.
    #[error(
        "the cert is damaged: it has {0} characters, not {TEXT_LEN} or {PERSONAL_TEXT_LEN}; copy the \
         whole Bridge line again, and check that it is one for schlep"
    )]
    Length(usize),
    /// A character is wrong.
    #[error(
        "the cert is damaged: it is mistyped and fails its checksum; copy the Bridge line again"
    )]
    Mistyped,
    /// A later release made it.
    #[error("the cert has version {0}, which this schlep does not know; upgrade schlep")]
    Version(u8),
    /// No bridge has this key.
    #[error("the cert holds an invalid key; ask the bridge's operator for a new Bridge line")]
    WeakKey,
}

impl Cert {
    pub(crate) fn with_token(&self, token: Token) -> Self {
        Self {
            token: Some(token),
            ..self.clone()
        }
    }

    /// Bytes that differ from bridge to bridge and tilt the sizes of the `random` shape.
    pub(crate) fn accent(&self) -> [u8; 32] {
        *self.secret.expand(&[b"schlep accent"]).as_bytes()
    }

    /// How connections to this bridge open, unless its line names a persona.
    pub fn persona(&self) -> Persona {
        Persona::derive(self.secret.expand(&[b"schlep persona"]).as_bytes())
    }
}

fn checksum(body: &[u8]) -> [u8; CHECKSUM_LEN] {
    let digest = Sha256::digest(body);
    [digest[0], digest[1], digest[2], digest[3]]
}

impl fmt::Display for Cert {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = [
            &[self.token.map_or(SHARED, |_| PERSONAL)][..],
            self.secret.as_bytes(),
            self.public.as_bytes(),
            self.token.as_ref().map_or(&[], |token| &token.0),
        ]
        .concat();
        bytes.extend(checksum(&bytes));
        f.write_str(&URL_SAFE_NO_PAD.encode(bytes))
    }
}

/// Shows nothing of the cert, so that it cannot reach a log by accident.
impl fmt::Debug for Cert {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cert").finish_non_exhaustive()
    }
}

impl FromStr for Cert {
    type Err = CertError;

    fn from_str(text: &str) -> Result<Self, CertError> {
        let damaged = || match text.chars().count() {
            TEXT_LEN | PERSONAL_TEXT_LEN => CertError::Mistyped,
            len => CertError::Length(len),
        };
        let bytes = URL_SAFE_NO_PAD.decode(text).map_err(|_| damaged())?;
        // The checksum comes first, or a typo in the first character would pass for a new version.
        let (&version, keys) = bytes
            .split_last_chunk()
            .filter(|(body, sum)| checksum(body) == **sum)
            .and_then(|(body, _)| body.split_first())
            .ok_or_else(damaged)?;
        if ![SHARED, PERSONAL].contains(&version) {
            return Err(CertError::Version(version));
        }
        let (&[secret, public], rest) = keys.as_chunks::<32>() else {
            return Err(damaged());
        };
        let token = match (version, rest.try_into()) {
            (SHARED, _) if rest.is_empty() => None,
            (PERSONAL, Ok(token)) => Some(Token(token)),
            _ => return Err(damaged()),
        };
        let public = PublicKey::from(public);
        // Any clamped scalar sends a point of small order, and only such a point, to zero.
        if !StaticSecret::from([1; 32])
            .diffie_hellman(&public)
            .was_contributory()
        {
            return Err(CertError::WeakKey);
        }
        Ok(Self {
            secret: Key::from_bytes(secret),
            public,
            token,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handshake::Identity;

    fn cert() -> Cert {
        Identity::from_bytes(&[3; 64]).cert().clone()
    }

    #[test]
    fn every_typo_and_cut_is_named() {
        names_every_typo_and_cut(&cert().to_string());
        names_every_typo_and_cut(&cert().with_token(Token([7; 16])).to_string());
    }

    fn names_every_typo_and_cut(text: &str) {
        assert_eq!(text.parse::<Cert>().unwrap().to_string(), text);
        for at in 0..text.len() {
            for wrong in ["A", "b", "+", "é"]
                .into_iter()
                .filter(|wrong| **wrong != text[at..=at])
            {
                let typo = format!("{}{wrong}{}", &text[..at], &text[at + 1..]);
                assert_eq!(typo.parse::<Cert>().unwrap_err(), CertError::Mistyped);
            }
            let expected = match at {
                TEXT_LEN => CertError::Mistyped,
                _ => CertError::Length(at),
            };
            assert_eq!(text[..at].parse::<Cert>().unwrap_err(), expected);
        }
    }

    #[test]
    fn later_version_asks_for_an_upgrade() {
        let mut bytes = vec![3; 90];
        bytes.extend(checksum(&bytes));
        let error = URL_SAFE_NO_PAD.encode(bytes).parse::<Cert>().unwrap_err();
        assert_eq!(error, CertError::Version(3));
    }

    #[test]
    fn key_of_small_order_is_refused() {
        let weak = Cert {
            public: [0; 32].into(),
            ..cert()
        };
        assert_eq!(
            weak.to_string().parse::<Cert>().unwrap_err(),
            CertError::WeakKey
        );
    }
}
