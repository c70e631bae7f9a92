//! The [listing](super::listing) of the keys.
//!
//! ```text
//! schlep-keys 1
//! key <seconds since 1970> <S and b as unpadded base64url>      one for each key, oldest first
//! checksum <sum>
//! ```

use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use zeroize::Zeroizing;

use super::StateError;
use super::listing::{Listing, MISPLACED};
use crate::handshake::Identity;

/// The most keys that a bridge may have. Each costs one X25519 for every probe.
pub const MAX_KEYS: usize = 8;

pub(super) const LISTING: Listing = Listing {
    header: "schlep-keys",
    max_len: 16 * 1024,
    damaged: |path, reason| StateError::DamagedKeys {
        path: path.into(),
        reason: reason.into(),
    },
};

/// One of a bridge's keys.
#[derive(Clone)]
#[non_exhaustive]
pub struct StoredKey {
    /// The key, with its id and cert.
    pub identity: Identity,
    /// When it was made, in seconds since 1970.
    pub created: u64,
}

pub(super) fn encode(keys: &[StoredKey]) -> Zeroizing<String> {
    LISTING.encode(|text| {
        for key in keys {
            text.push_str(&format!("key {} ", key.created));
            URL_SAFE_NO_PAD.encode_string(key.identity.to_bytes(), text);
            text.push('\n');
        }
    })
}

/// Reads the contents of a key file. `path` only names it in errors.
pub fn parse_keys(bytes: &[u8], path: &Path) -> Result<Vec<StoredKey>, StateError> {
    let mut keys = Vec::new();
    LISTING.parse(bytes, path, |words| match *words {
        ["key", created, secret] if keys.len() < MAX_KEYS => {
            let key = decode_identity(secret).zip(created.parse().ok());
            let (identity, created) = key.ok_or("a key is unreadable")?;
            keys.push(StoredKey { identity, created });
            Ok(())
        }
        _ => Err(MISPLACED),
    })?;
    match keys.is_empty() {
        true => Err((LISTING.damaged)(path, "it has no key")),
        false => Ok(keys),
    }
}

pub(super) fn decode_identity(secret: &str) -> Option<Identity> {
    let secret = Zeroizing::new(URL_SAFE_NO_PAD.decode(secret).ok()?);
    Some(Identity::from_bytes(secret.as_slice().try_into().ok()?))
}
