//! A handshake message in pieces of whatever size the schedule leaves room for.
//!
//! ```text
//! | the message's length (2) | offset (2) | bytes |        the body of a FRAGMENT packet
//! ```
//!
//! No piece is acknowledged. The sender goes round and round until the handshake moves on.

use super::draw_millis;
use crate::shape::{Rng, Time};

pub(super) const HEADER: usize = 4;
/// The longest handshake message.
const MAX_MESSAGE: usize = 4096;

pub(super) struct Carousel {
    message: Vec<u8>,
    offset: usize,
    /// When the current round may start.
    pub(super) due: Time,
    pub(super) rounds: u32,
}

impl Carousel {
    pub(super) fn new(message: Vec<u8>) -> Self {
        Self {
            message,
            offset: 0,
            due: Time::ZERO,
            rounds: 0,
        }
    }

    /// The length of the next body, if one fits in `room` bytes.
    pub(super) fn next_len(&self, room: usize) -> Option<usize> {
        (room > HEADER).then(|| room.min(HEADER + self.message.len() - self.offset))
    }

    /// Fills a body of the length that [`Self::next_len`] gave.
    pub(super) fn fill(&mut self, body: &mut [u8]) {
        let (header, piece) = body.split_at_mut(HEADER);
        header[..2].copy_from_slice(&(self.message.len() as u16).to_be_bytes());
        header[2..].copy_from_slice(&(self.offset as u16).to_be_bytes());
        piece.copy_from_slice(&self.message[self.offset..][..piece.len()]);
        self.offset += piece.len();
    }

    /// Plans the next round, if this one is over.
    pub(super) fn turn(&mut self, now: Time, rng: &mut Rng) {
        if self.offset == self.message.len() {
            self.offset = 0;
            self.rounds += 1;
            self.due = now + draw_millis(100..350, rng);
        }
    }
}

#[derive(Default)]
pub(super) struct Reassembly {
    bytes: Vec<Option<u8>>,
}

impl Reassembly {
    /// How many bytes of the message have come.
    pub(super) fn known(&self) -> usize {
        self.bytes.iter().flatten().count()
    }

    /// Takes a body, and returns the message once it is whole. Pieces may overlap.
    pub(super) fn add(&mut self, body: &[u8]) -> Option<Vec<u8>> {
        let (&[a, b, c, d], piece) = body.split_first_chunk()?;
        let [len, offset] = [[a, b], [c, d]].map(|pair| usize::from(u16::from_be_bytes(pair)));
        if self.bytes.is_empty() && len <= MAX_MESSAGE {
            self.bytes = vec![None; len];
        }
        if len != self.bytes.len() {
            return None;
        }
        let places = self.bytes.get_mut(offset..offset + piece.len())?;
        for (place, byte) in places.iter_mut().zip(piece) {
            place.get_or_insert(*byte);
        }
        self.bytes.iter().copied().collect()
    }
}
