//! The first 64 bytes from a client, and the key `ck1` that they establish.
//!
//! ```text
//! | salt (32) | X' xor mask (32) |
//! ```
//!
//! The mask makes them uniform to outsiders even if the Elligator code is wrong. Elligator makes
//! them uniform to someone who holds the cert. Checking them takes the bridge's private key.

use rand::CryptoRng;
use x25519_dalek::{PublicKey, SharedSecret, StaticSecret};

use super::prefix::Prefix;
use super::{Cert, Identity};
use crate::fep::Key;

pub(crate) const OPENING_LEN: usize = 64;
pub(crate) const SALT_LEN: usize = 32;

pub(crate) type Opening = [u8; OPENING_LEN];

/// What a client holds after making its opening.
pub(crate) struct Opened {
    pub(crate) opening: Opening,
    pub(crate) ck1: Key,
    /// The ephemeral key `x`.
    pub(crate) ephemeral: StaticSecret,
}

/// Makes a client's opening.
pub(crate) fn make(cert: &Cert, prefix: &Prefix, rng: &mut impl CryptoRng) -> Opened {
    let mut opening = [0; OPENING_LEN];
    let (salt, masked) = opening.split_at_mut(SALT_LEN);
    rng.fill_bytes(salt);
    prefix.apply(salt, rng);
    let hidden = loop {
        if let Some(hidden) = elligator2::generate(rng) {
            break hidden;
        }
    };
    masked.copy_from_slice(&toggle_mask(cert, salt, hidden.representative()));

    let ephemeral = StaticSecret::from(*hidden.secret_bytes());
    // A `Cert` never holds a point of small order, so this secret is not zero.
    let ck1 = first_key(cert, &ephemeral.diffie_hellman(&cert.public), &opening);
    Opened {
        opening,
        ck1,
        ephemeral,
    }
}

/// The bridge's view of an opening: `ck1` and the client's key `X`. Any 64 bytes give a key, and
/// only a record that opens under it shows that the client holds the cert.
pub(crate) fn read(identity: &Identity, opening: &Opening) -> Option<(Key, PublicKey)> {
    let (salt, masked) = opening.split_at(SALT_LEN);
    let representative = toggle_mask(identity.cert(), salt, masked);
    let client = PublicKey::from(elligator2::from_representative(&representative));
    let shared = identity.private.diffie_hellman(&client);
    shared
        .was_contributory()
        .then(|| (first_key(identity.cert(), &shared, opening), client))
}

fn toggle_mask(cert: &Cert, salt: &[u8], bytes: &[u8]) -> [u8; 32] {
    let mask = cert.secret.expand(&[b"schlep mask", salt]);
    std::array::from_fn(|i| bytes[i] ^ mask.as_bytes()[i])
}

/// Binds the wire bytes rather than the point: several representatives give one point, and a
/// censor could otherwise alter a recorded opening to get it past the replay filter.
fn first_key(cert: &Cert, shared: &SharedSecret, opening: &Opening) -> Key {
    cert.secret.mix(
        shared.as_bytes(),
        &[b"schlep opening", cert.public.as_bytes(), opening],
    )
}

#[cfg(test)]
mod tests;
