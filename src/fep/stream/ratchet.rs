//! The figure's `k` and `seqno`, with a key that moves forward.

use crate::fep::Key;
use crate::fep::cipher::{Cipher, NONCE_LEN};

/// A key protects this many records, at most 1 GiB, and is then replaced by a hash of itself.
pub const RECORDS_PER_KEY: u32 = 1 << 14;

pub(super) struct Ratchet {
    key: Key,
    cipher: Cipher,
    seqno: u32,
}

impl Ratchet {
    pub(super) fn new(key: Key) -> Self {
        let cipher = Cipher::new(&key);
        Self {
            key,
            cipher,
            seqno: 0,
        }
    }

    pub(super) fn seal(&mut self, block: &mut [u8]) {
        let nonce = self.next_nonce();
        self.cipher.seal(nonce, block);
    }

    pub(super) fn seal_apart(&mut self, text: &mut [u8], tag: &mut [u8]) {
        let nonce = self.next_nonce();
        self.cipher.seal_apart(nonce, text, tag);
    }

    pub(super) fn open<'a>(&mut self, block: &'a mut [u8]) -> Option<&'a [u8]> {
        let nonce = self.next_nonce();
        self.cipher.open(nonce, block)
    }

    #[cfg(any(test, feature = "_fuzzing"))]
    pub(super) fn duplicate(&self) -> Self {
        Self {
            seqno: self.seqno,
            ..Self::new(self.key.clone())
        }
    }

    fn next_nonce(&mut self) -> [u8; NONCE_LEN] {
        if self.seqno == 2 * RECORDS_PER_KEY {
            *self = Self::new(self.key.expand(&[b"schlep ratchet"]));
        }
        let mut nonce = [0; NONCE_LEN];
        nonce[NONCE_LEN - 4..].copy_from_slice(&self.seqno.to_be_bytes());
        self.seqno += 1;
        nonce
    }
}
