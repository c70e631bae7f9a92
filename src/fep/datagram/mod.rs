//! The paper's figure "Our datagram channel construction".
//!
//! ```text
//! message      | nonce (12) | 1 | length (2) | zeros | message | tag (16) |
//! null         | nonce (12) | 0 | zeros                        | tag (16) |
//! short null   | 0 to 28 random bytes |
//! ```
//!
//! Everything between the nonce and the tag is encrypted with AES-256-GCM. The channel has no
//! state, so datagrams may be lost, reordered or repeated, and a repeated one opens again.
//!
//! ```
//! use rand::SeedableRng;
//! use schlep::fep::{Key, datagram::Channel};
//!
//! let mut rng = schlep::shape::Rng::seed_from_u64(1); // Seed it from the operating system.
//! let channel = Channel::new(&Key::generate(&mut rng));
//!
//! let mut datagram = Vec::new();
//! channel.send(Some(b"hello"), Some(100), &mut rng, &mut datagram)?;
//! assert_eq!(datagram.len(), 100);
//! assert_eq!(channel.recv(&mut datagram)?, Some(&b"hello"[..]));
//!
//! let mut chaff = Vec::new();
//! channel.send(None, Some(3), &mut rng, &mut chaff)?;
//! assert_eq!(channel.recv(&mut chaff)?, None);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[cfg(test)]
mod tests;

use rand::CryptoRng;

use super::Key;
use super::cipher::{Cipher, NONCE_LEN, TAG_LEN};

/// The largest payload of UDP: the paper's `l_out`.
pub const MAX_DATAGRAM: usize = 65_507;
/// The bytes that a datagram adds to its message and padding.
pub const OVERHEAD: usize = NONCE_LEN + 3 + TAG_LEN;
/// The longest message: the paper's `l_in`.
pub const MAX_MESSAGE: usize = MAX_DATAGRAM - OVERHEAD;
/// The shortest datagram that has a tag.
const SEALED_NULL: usize = NONCE_LEN + 1 + TAG_LEN;

/// The size that was asked for is too small for the message, or larger than [`MAX_DATAGRAM`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "a datagram holds its message and {OVERHEAD} more bytes, and at most {MAX_DATAGRAM} in all"
)]
pub struct DoesNotFit;

/// The datagram was not made with this key, or was changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the datagram is not authentic")]
pub struct NotAuthentic;

/// Either end of one direction. Nonces are random, so change the key long before 2^32 datagrams.
pub struct Channel(Cipher);

impl Channel {
    /// The figure's `Init`.
    pub fn new(key: &Key) -> Self {
        Self(Cipher::new(key))
    }

    /// The figure's `Send(m, p)`: appends a datagram of exactly `size` bytes to `wire`.
    ///
    /// A `message` of `None` is the null message, which fits any size. A `size` of `None` is the
    /// paper's `p < 0`: no padding. After an error `wire` is unchanged.
    pub fn send(
        &self,
        message: Option<&[u8]>,
        size: Option<usize>,
        rng: &mut impl CryptoRng,
        wire: &mut Vec<u8>,
    ) -> Result<(), DoesNotFit> {
        if let Some(message) = message {
            let size = size.unwrap_or(message.len() + OVERHEAD);
            return self.send_in_place(message.len(), size, rng, wire, |room| {
                room.copy_from_slice(message);
            });
        }
        match size.unwrap_or(SEALED_NULL) {
            size @ ..SEALED_NULL => rng.fill_bytes(append_zeros(wire, size)),
            size @ ..=MAX_DATAGRAM => self.seal(append_zeros(wire, size), rng),
            _ => return Err(DoesNotFit),
        }
        Ok(())
    }

    /// [`Self::send`] for a message of `len` bytes that `write` puts together where it belongs.
    pub(crate) fn send_in_place(
        &self,
        len: usize,
        size: usize,
        rng: &mut impl CryptoRng,
        wire: &mut Vec<u8>,
        write: impl FnOnce(&mut [u8]),
    ) -> Result<(), DoesNotFit> {
        if size > MAX_DATAGRAM || len + OVERHEAD > size {
            return Err(DoesNotFit);
        }
        let datagram = append_zeros(wire, size);
        let text = &mut datagram[NONCE_LEN..size - TAG_LEN];
        let (head, message) = text.split_at_mut(text.len() - len);
        head[0] = 1;
        head[1..3].copy_from_slice(&(len as u16).to_be_bytes());
        write(message);
        self.seal(datagram, rng);
        Ok(())
    }

    /// The figure's `Recv(c)`: the message, or `None` for the null message. It overwrites
    /// `datagram`, even if it fails.
    ///
    /// Anyone can make a null message too short for a tag, so a null message proves nothing.
    pub fn recv<'a>(&self, datagram: &'a mut [u8]) -> Result<Option<&'a [u8]>, NotAuthentic> {
        if datagram.len() < SEALED_NULL {
            return Ok(None);
        }
        let (nonce, block) = datagram.split_first_chunk_mut().ok_or(NotAuthentic)?;
        match self.0.open(*nonce, block) {
            Some([0, ..]) => Ok(None),
            Some([1, high, low, padded @ ..]) => {
                let len = usize::from(u16::from_be_bytes([*high, *low]));
                let padding = padded.len().checked_sub(len).ok_or(NotAuthentic)?;
                Ok(Some(&padded[padding..]))
            }
            _ => Err(NotAuthentic),
        }
    }

    fn seal(&self, datagram: &mut [u8], rng: &mut impl CryptoRng) {
        let mut nonce = [0; NONCE_LEN];
        rng.fill_bytes(&mut nonce);
        datagram[..NONCE_LEN].copy_from_slice(&nonce);
        self.0.seal(nonce, &mut datagram[NONCE_LEN..]);
    }
}

fn append_zeros(wire: &mut Vec<u8>, len: usize) -> &mut [u8] {
    // `resize` goes byte by byte in an unoptimised build, which the exhaustive tests cannot afford.
    static ZEROS: [u8; MAX_DATAGRAM] = [0; MAX_DATAGRAM];
    let start = wire.len();
    wire.extend_from_slice(&ZEROS[..len]);
    &mut wire[start..]
}

/// Where [`Channel::recv`] left the message of `len` bytes that it found in `datagram`.
pub(crate) fn opened_message(datagram: &[u8], len: usize) -> &[u8] {
    &datagram[datagram.len() - TAG_LEN - len..][..len]
}
