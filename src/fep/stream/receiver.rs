//! The figure's `Recv`.

use super::ratchet::Ratchet;
use super::{EMPTY_PAYLOAD_BLOCK, LENGTH_BLOCK};
use crate::fep::Key;

/// The receiving half of a stream.
pub struct Receiver {
    ratchet: Ratchet,
    /// The start of a block that has not arrived whole.
    buf: Vec<u8>,
    awaiting: Awaiting,
}

#[derive(Clone, Copy)]
enum Awaiting {
    Length,
    Payload(usize),
    /// The figure's `fail = 1`.
    Nothing,
}

impl Receiver {
    /// Starts the stream that a [`Sender`](super::Sender) with the same key produces.
    pub fn new(key: Key) -> Self {
        Self {
            ratchet: Ratchet::new(key),
            buf: Vec::new(),
            awaiting: Awaiting::Length,
        }
    }

    /// `Recv(c)`: appends to `m` the data of each record that `c` completes.
    ///
    /// The records before a bad one are delivered, and nothing after it, ever. There is no error
    /// to react to, because a reaction would show an attacker where a record ends.
    pub fn recv(&mut self, c: &[u8], m: &mut Vec<u8>) {
        let mut copy = [0; 4096];
        for chunk in c.chunks(copy.len()) {
            let copy = &mut copy[..chunk.len()];
            copy.copy_from_slice(chunk);
            self.recv_in_place(copy, m);
        }
    }

    /// [`Self::recv`] with one copy fewer. It overwrites `c`.
    pub fn recv_in_place(&mut self, mut c: &mut [u8], m: &mut Vec<u8>) {
        while self
            .next_record(&mut c, |data| m.extend_from_slice(data))
            .is_some()
        {}
    }

    /// Consumes `c` up to the end of the next record and hands its data to `deliver`. `None`
    /// means that `c` is used up or the stream has failed.
    pub(crate) fn next_record<T>(
        &mut self,
        c: &mut &mut [u8],
        deliver: impl FnOnce(&[u8]) -> T,
    ) -> Option<T> {
        if let Awaiting::Length = self.awaiting {
            let block = whole_block(&mut self.buf, c, LENGTH_BLOCK)?;
            let length = self
                .ratchet
                .open(block)
                .and_then(|text| text.first_chunk().copied());
            self.awaiting = match length.map(|bytes| usize::from(u16::from_be_bytes(bytes))) {
                Some(length) if length >= EMPTY_PAYLOAD_BLOCK => Awaiting::Payload(length),
                _ => Awaiting::Nothing,
            };
            self.buf.clear();
        }
        let Awaiting::Payload(length) = self.awaiting else {
            return None;
        };
        let block = whole_block(&mut self.buf, c, length)?;
        let opened = self.ratchet.open(block).and_then(<[u8]>::split_first_chunk);
        let delivered = opened.map(|(padding, rest)| {
            deliver(
                rest.get(usize::from(u16::from_be_bytes(*padding))..)
                    .unwrap_or_default(),
            )
        });
        self.awaiting = if delivered.is_some() {
            Awaiting::Length
        } else {
            Awaiting::Nothing
        };
        self.buf.clear();
        delivered
    }

    /// Opens the records that follow under `key`. Call it between records.
    pub(crate) fn rekey(&mut self, key: Key) {
        self.ratchet = Ratchet::new(key);
    }

    /// Treats the last record as a bad one.
    pub(crate) fn fail(&mut self) {
        self.awaiting = Awaiting::Nothing;
    }

    pub(crate) fn has_failed(&self) -> bool {
        matches!(self.awaiting, Awaiting::Nothing)
    }

    /// The length of the payload block under way, once its length block has opened.
    pub(crate) fn payload_len(&self) -> Option<usize> {
        match self.awaiting {
            Awaiting::Payload(length) => Some(length),
            _ => None,
        }
    }

    /// Between records: a sender whose records this receiver would open next.
    #[cfg(any(test, feature = "_fuzzing"))]
    pub(crate) fn impersonate(&self) -> Option<super::Sender> {
        let mut sender = super::Sender::new(Key::from_bytes([0; 32]));
        sender.ratchet = self.ratchet.duplicate();
        (matches!(self.awaiting, Awaiting::Length) && self.buf.is_empty()).then_some(sender)
    }

    /// Gives back the memory of an empty buffer.
    pub(crate) fn shrink(&mut self) {
        if self.buf.is_empty() {
            self.buf = Vec::new();
        }
    }
}

/// Takes a block of `len` bytes from `c`, going through `buf` only if it is split across calls.
fn whole_block<'a, 'c: 'a>(
    buf: &'a mut Vec<u8>,
    c: &mut &'c mut [u8],
    len: usize,
) -> Option<&'a mut [u8]> {
    let wanted = (len - buf.len()).min(c.len());
    let piece = c.split_off_mut(..wanted)?;
    if piece.len() == len {
        return Some(piece);
    }
    buf.extend_from_slice(piece);
    (buf.len() == len).then_some(buf)
}
