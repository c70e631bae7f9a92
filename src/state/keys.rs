//! The format of the key file.
//!
//! ```text
//! schlep-keys 1
//! key <seconds since 1970> <S and b as unpadded base64url>      one for each key, oldest first
//! checksum <8 bytes of SHA-256 over the lines above, each with LF, as unpadded base64url>
//! ```

use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::StateError;
use crate::handshake::Identity;
use crate::text;

/// The most keys that a bridge may have. Each costs one X25519 for every probe.
pub const MAX_KEYS: usize = 8;
pub(super) const MAX_FILE: usize = 16 * 1024;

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
    let mut text = body(keys);
    let line = format!("checksum {}\n", checksum(&text));
    text.push_str(&line);
    text
}

/// Reads the contents of a key file. `path` only names it in errors.
pub fn parse_keys(bytes: &[u8], path: &Path) -> Result<Vec<StoredKey>, StateError> {
    let damaged = |reason: &str| StateError::DamagedKeys {
        path: path.into(),
        reason: reason.into(),
    };
    if bytes.len() > MAX_FILE {
        return Err(damaged("it is too long"));
    }
    // A backup may have been through an editor or another system.
    let text = Zeroizing::new(text::plain(&Zeroizing::new(text::decode(bytes))));
    let mut lines = text
        .lines()
        .filter(|line| !text::is_fence(line))
        .map(|line| line.split_whitespace().collect::<Vec<_>>())
        .filter(|words| words.first().is_some_and(|word| !word.starts_with('#')));
    match lines.next().as_deref() {
        Some(["schlep-keys", "1"]) => {}
        Some(["schlep-keys", version]) if version.parse().is_ok_and(|n: u32| n > 1) => {
            return Err(StateError::LaterVersion(path.into()));
        }
        Some(_) => return Err(damaged("it does not start with `schlep-keys 1`")),
        None => return Err(damaged("it is empty")),
    }
    let mut keys = Vec::new();
    while let Some(words) = lines.next() {
        match words[..] {
            ["key", created, secret] if keys.len() < MAX_KEYS => {
                keys.push(
                    decode_key(created, secret).ok_or_else(|| damaged("a key is unreadable"))?,
                );
            }
            ["checksum", sum] if sum != checksum(&body(&keys)) => {
                return Err(damaged("its checksum is wrong"));
            }
            ["checksum", _] if !keys.is_empty() && lines.next().is_none() => return Ok(keys),
            _ => return Err(damaged("a line is cut off or out of place")),
        }
    }
    Err(damaged("its end is missing"))
}

fn decode_key(created: &str, secret: &str) -> Option<StoredKey> {
    let secret = Zeroizing::new(URL_SAFE_NO_PAD.decode(secret).ok()?);
    let identity = Identity::from_bytes(secret.as_slice().try_into().ok()?);
    Some(StoredKey {
        identity,
        created: created.parse().ok()?,
    })
}

fn body(keys: &[StoredKey]) -> Zeroizing<String> {
    // Large enough never to move, which would leave a copy behind.
    let mut text = Zeroizing::new(String::with_capacity(2048));
    text.push_str("schlep-keys 1\n");
    for key in keys {
        text.push_str(&format!("key {} ", key.created));
        URL_SAFE_NO_PAD.encode_string(key.identity.to_bytes(), &mut text);
        text.push('\n');
    }
    text
}

fn checksum(body: &str) -> String {
    URL_SAFE_NO_PAD.encode(&Sha256::digest(body)[..8])
}
