//! The figure's `Recv`.

use std::borrow::Cow;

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
        while let Some(data) = self.next_record(&mut c) {
            m.extend_from_slice(&data);
        }
    }

    /// Consumes `c` up to the end of the next record and returns its data, which lies in `c` unless
    /// the record came in pieces. `None` means that `c` is used up or the stream has failed.
    pub(crate) fn next_record<'c>(&mut self, c: &mut &'c mut [u8]) -> Option<Cow<'c, [u8]>> {
        if let Awaiting::Length = self.awaiting {
            let length = self.next_block(c, LENGTH_BLOCK, |text| Some(text))?;
            let length = usize::from(u16::from_be_bytes(*length.first_chunk()?));
            if length >= EMPTY_PAYLOAD_BLOCK {
                self.awaiting = Awaiting::Payload(length);
            }
        }
        let Awaiting::Payload(length) = self.awaiting else {
            return None;
        };
        let data = self.next_block(c, length, |text| {
            let (padding, rest) = text.split_first_chunk()?;
            Some(
                rest.get(usize::from(u16::from_be_bytes(*padding))..)
                    .unwrap_or_default(),
            )
        })?;
        self.awaiting = Awaiting::Length;
        Some(data)
    }

    /// Opens a block of `len` bytes once it is whole, and returns the `part` of its text. That
    /// leaves the stream failed until the caller says what comes next.
    fn next_block<'c>(
        &mut self,
        c: &mut &'c mut [u8],
        len: usize,
        part: fn(&[u8]) -> Option<&[u8]>,
    ) -> Option<Cow<'c, [u8]>> {
        let piece = c.split_off_mut(..(len - self.buf.len()).min(c.len()))?;
        if piece.len() == len {
            self.fail();
            return part(self.ratchet.open(piece)?).map(Cow::Borrowed);
        }
        self.buf.extend_from_slice(piece);
        if self.buf.len() < len {
            return None;
        }
        self.fail();
        let text = self
            .ratchet
            .open(&mut self.buf)
            .and_then(part)
            .map(<[u8]>::to_vec);
        self.buf.clear();
        text.map(Cow::Owned)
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
