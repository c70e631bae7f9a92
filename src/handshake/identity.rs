//! A bridge's long-term secrets.

use std::collections::HashMap;
use std::sync::Arc;

use rand::CryptoRng;
use sha2::{Digest, Sha256};
use x25519_dalek::{PublicKey, StaticSecret};
use zeroize::Zeroizing;

use super::{Cert, Token};
use crate::fep::Key;

/// The private side of one [`Cert`].
#[derive(Clone)]
pub struct Identity {
    /// The private key `b`.
    pub(super) private: StaticSecret,
    cert: Cert,
    /// If set, only these tokens are let in, each until its second since 1970.
    tokens: Option<Arc<HashMap<Token, u64>>>,
}

impl Identity {
    /// Draws a fresh identity.
    pub fn generate(rng: &mut impl CryptoRng) -> Self {
        let mut bytes = Zeroizing::new([0; 64]);
        rng.fill_bytes(&mut *bytes);
        Self::from_bytes(&bytes)
    }

    /// Restores what [`Self::to_bytes`] gave.
    pub fn from_bytes(bytes: &[u8; 64]) -> Self {
        let (halves, _) = bytes.as_chunks::<32>();
        let private = StaticSecret::from(halves[1]);
        let cert = Cert {
            secret: Key::from_bytes(halves[0]),
            public: PublicKey::from(&private),
            token: None,
        };
        Self {
            private,
            cert,
            tokens: None,
        }
    }

    /// The same key, which opens only for a client that shows one of `tokens` before its expiry.
    pub(crate) fn only_for(&self, tokens: HashMap<Token, u64>) -> Self {
        Self {
            tokens: Some(Arc::new(tokens)),
            ..self.clone()
        }
    }

    /// The cert of a client whose opening this key has read, and who shows `token`, and whether it
    /// has expired. With `None`, the opening must be treated as if the key had failed.
    ///
    /// An expired client's ticket must be stored, or a recording would be answered after a renewal.
    pub(crate) fn admit(&self, token: Option<Token>, unix_now: u64) -> Option<(Cert, bool)> {
        let Some(tokens) = &self.tokens else {
            return Some((self.cert.clone(), false));
        };
        let (token, expiry) = tokens.get_key_value(&token?)?;
        Some((self.cert.with_token(*token), unix_now >= *expiry))
    }

    /// The bridge secret, then the private key.
    pub fn to_bytes(&self) -> Zeroizing<[u8; 64]> {
        let mut bytes = Zeroizing::new([0; 64]);
        bytes[..32].copy_from_slice(self.cert.secret.as_bytes());
        bytes[32..].copy_from_slice(self.private.as_bytes());
        bytes
    }

    /// What clients need.
    pub fn cert(&self) -> &Cert {
        &self.cert
    }

    /// Eight hex digits that name this identity and give nothing of it away.
    pub fn id(&self) -> String {
        let digest = Sha256::digest(self.cert.public.as_bytes());
        digest[..4]
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect()
    }
}
