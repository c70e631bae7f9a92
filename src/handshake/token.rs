//! What tells one of a bridge's named users from another.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use sha2::{Digest, Sha256};

pub(crate) const TOKEN_LEN: usize = 16;

/// One person's random secret. It is part of their cert, and travels only under `ck1`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Token(pub(crate) [u8; TOKEN_LEN]);

impl Token {
    pub(crate) fn encode(&self) -> String {
        URL_SAFE_NO_PAD.encode(self.0)
    }

    pub(crate) fn decode(text: &[u8]) -> Option<Self> {
        Some(Self(URL_SAFE_NO_PAD.decode(text).ok()?.try_into().ok()?))
    }

    /// Names the token and gives nothing of it away.
    pub(crate) fn id(&self) -> String {
        URL_SAFE_NO_PAD.encode(&Sha256::digest(self.0)[..9])
    }
}

/// Shows nothing, so that it cannot reach a log by accident.
impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token").finish_non_exhaustive()
    }
}
