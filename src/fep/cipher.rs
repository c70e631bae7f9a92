//! AES-256-GCM, and the keys that feed it.

use hkdf::Hkdf;
use rand::CryptoRng;
use sha2::Sha256;
use zeroize::ZeroizeOnDrop;

pub(crate) const NONCE_LEN: usize = 12;
pub(crate) const TAG_LEN: usize = 16;

#[cfg(not(feature = "ring"))]
pub(crate) use portable::Cipher;
#[cfg(feature = "ring")]
pub(crate) use with_ring::Cipher;

/// A 256-bit secret that wipes itself. Give each direction of a channel its own.
#[derive(Clone, ZeroizeOnDrop)]
pub struct Key([u8; 32]);

impl Key {
    /// Wraps bytes that are already uniform, such as the output of a key derivation.
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// Draws a fresh key.
    pub fn generate(rng: &mut impl CryptoRng) -> Self {
        let mut key = Self([0; 32]);
        rng.fill_bytes(&mut key.0);
        key
    }

    pub(crate) fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// HKDF-Expand with this key as the pseudorandom key and the parts of `info` joined.
    pub(crate) fn expand(&self, info: &[&[u8]]) -> Self {
        let mut key = Self([0; 32]);
        let expanded = Hkdf::<Sha256>::from_prk(&self.0)
            .is_ok_and(|hkdf| hkdf.expand_multi_info(info, &mut key.0).is_ok());
        assert!(expanded, "32 bytes in and out always suit HKDF-SHA256");
        key
    }

    /// HKDF-Extract with this key as the salt, then HKDF-Expand.
    pub(crate) fn mix(&self, secret: &[u8], info: &[&[u8]]) -> Self {
        Self(Hkdf::<Sha256>::extract(Some(&self.0), secret).0.into()).expand(info)
    }
}

impl Cipher {
    /// Seals a block, which is the text followed by room for its tag.
    pub(crate) fn seal(&self, nonce: [u8; NONCE_LEN], block: &mut [u8]) {
        let (text, room) = block.split_at_mut(block.len() - TAG_LEN);
        self.seal_apart(nonce, text, room);
    }
}

// Sealing fails only past 64 GiB, and must then stop the program rather than let plaintext out.

#[cfg(any(test, not(feature = "ring")))]
mod portable {
    use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};

    use super::{Key, NONCE_LEN, TAG_LEN};

    pub(crate) struct Cipher(Aes256Gcm);

    impl Cipher {
        pub(crate) fn new(key: &Key) -> Self {
            Self(Aes256Gcm::new(key.as_bytes().into()))
        }

        pub(crate) fn seal_apart(&self, nonce: [u8; NONCE_LEN], text: &mut [u8], room: &mut [u8]) {
            let tag = self
                .0
                .encrypt_inout_detached(&nonce.into(), &[], text.into());
            assert!(tag.map(|tag| room.copy_from_slice(&tag)).is_ok());
        }

        pub(crate) fn open<'a>(
            &self,
            nonce: [u8; NONCE_LEN],
            block: &'a mut [u8],
        ) -> Option<&'a [u8]> {
            let (text, tag) = block.split_last_chunk_mut::<TAG_LEN>()?;
            self.0
                .decrypt_inout_detached(&nonce.into(), &[], (&mut *text).into(), (&*tag).into())
                .ok()?;
            Some(text)
        }
    }
}

#[cfg(feature = "ring")]
mod with_ring {
    use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

    use super::{Key, NONCE_LEN};

    pub(crate) struct Cipher(LessSafeKey);

    impl Cipher {
        pub(crate) fn new(key: &Key) -> Self {
            match UnboundKey::new(&AES_256_GCM, key.as_bytes()) {
                Ok(key) => Self(LessSafeKey::new(key)),
                Err(_) => unreachable!("a Key has the length that AES-256 takes"),
            }
        }

        pub(crate) fn seal_apart(&self, nonce: [u8; NONCE_LEN], text: &mut [u8], room: &mut [u8]) {
            let nonce = Nonce::assume_unique_for_key(nonce);
            let tag = self.0.seal_in_place_separate_tag(nonce, Aad::empty(), text);
            assert!(tag.map(|tag| room.copy_from_slice(tag.as_ref())).is_ok());
        }

        pub(crate) fn open<'a>(
            &self,
            nonce: [u8; NONCE_LEN],
            block: &'a mut [u8],
        ) -> Option<&'a [u8]> {
            let nonce = Nonce::assume_unique_for_key(nonce);
            Some(self.0.open_in_place(nonce, Aad::empty(), block).ok()?)
        }
    }
}

#[cfg(all(test, feature = "ring"))]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn both_ciphers_give_the_same_bytes() {
        let mut rng = rand_chacha::ChaCha20Rng::seed_from_u64(1);
        for len in (0..300).chain([4095, 16_384, 65_519]) {
            let (key, nonce) = (Key::generate(&mut rng), rng.random());
            let (pure, ring) = (portable::Cipher::new(&key), with_ring::Cipher::new(&key));
            let plain: Vec<u8> = (0..len + TAG_LEN).map(|_| rng.random()).collect();
            let (mut by_pure, mut by_ring) = (plain.clone(), plain.clone());
            let (text, room) = by_pure.split_at_mut(len);
            pure.seal_apart(nonce, text, room);
            ring.seal(nonce, &mut by_ring);
            assert_eq!(by_pure, by_ring);
            assert_eq!(ring.open(nonce, &mut by_pure), Some(&plain[..len]));
            assert_eq!(pure.open(nonce, &mut by_ring), Some(&plain[..len]));
        }
    }
}
