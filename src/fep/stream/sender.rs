//! The figure's `Send`.

use std::collections::VecDeque;
use std::num::NonZeroU64;

use super::ratchet::Ratchet;
use super::{LENGTH_BLOCK, MAX_RECORD, RECORD_OVERHEAD};
use crate::fep::Key;
use crate::fep::cipher::TAG_LEN;

/// No record ends closer than this before a boundary, so that another always fits.
const MIN_ROOM: usize = 64;

/// The sending half of a stream.
pub struct Sender {
    pub(super) ratchet: Ratchet,
    buf: VecDeque<u8>,
    obuf: VecDeque<u8>,
    /// Bytes produced so far, those in `obuf` included.
    sealed: u64,
    boundary: Option<NonZeroU64>,
}

impl Sender {
    /// Starts a stream. Never start two with one key: their nonces would collide.
    pub fn new(key: Key) -> Self {
        Self::after(&[], key)
    }

    /// `Send(m, p, f)`: queues the message `m` and appends ciphertext to `c`.
    ///
    /// Without `f`, that is exactly `p` bytes: padding fills what the data does not, and what does
    /// not fit waits for later calls, in a queue that the caller must keep bounded. With `f`, it is
    /// at least `p` bytes and completes all that was queued. For the paper's `p < 0`, pass 0.
    pub fn send(&mut self, m: &[u8], p: usize, f: bool, c: &mut Vec<u8>) {
        let mut buf = std::mem::take(&mut self.buf);
        let mut m = m;
        let mut output = self.output(p, f, c);
        // Lines 3 to 19. `buf` and `m` are read where they lie instead of being joined first.
        while output.missing() > 0 || (f && buf.len() + m.len() > 0) {
            let (front, back) = buf.as_slices();
            let mut o = output.capacity();
            let parts = [front, back, m].map(|part| {
                let taken = part.len().min(o);
                o -= taken;
                &part[..taken]
            });
            output.seal(&parts, true);
            let from_buf = parts[0].len() + parts[1].len();
            m = &m[parts[2].len()..];
            buf.drain(..from_buf);
        }
        output.finish();
        buf.extend(m);
        self.buf = buf;
    }

    /// The bytes that wait for later calls: data not yet sealed, and the rest of a record.
    pub fn queued(&self) -> usize {
        self.buf.len() + self.obuf.len()
    }

    /// Starts a stream whose first bytes, shaped like any others, are `preamble`.
    pub(crate) fn after(preamble: &[u8], key: Key) -> Self {
        Self {
            ratchet: Ratchet::new(key),
            buf: VecDeque::new(),
            obuf: preamble.iter().copied().collect(),
            sealed: preamble.len() as u64,
            boundary: None,
        }
    }

    /// Lets no further record straddle a multiple of `every` bytes.
    pub(crate) fn align(&mut self, every: Option<NonZeroU64>) {
        self.boundary = every;
    }

    /// Bytes output so far.
    pub(crate) fn sent(&self) -> u64 {
        self.sealed - self.obuf.len() as u64
    }

    /// Gives back the memory of an empty queue.
    pub(crate) fn shrink(&mut self) {
        self.obuf.shrink_to_fit();
    }

    /// Begins one `Send` whose records the caller fills one by one.
    pub(crate) fn output<'a>(&'a mut self, p: usize, f: bool, c: &'a mut Vec<u8>) -> Output<'a> {
        let end = c.len() + p;
        let ready = if f {
            self.obuf.len()
        } else {
            self.obuf.len().min(p)
        };
        let (front, back) = self.obuf.as_slices();
        let from_front = front.len().min(ready);
        c.extend_from_slice(&front[..from_front]);
        c.extend_from_slice(&back[..ready - from_front]);
        self.obuf.drain(..ready);
        Output {
            sender: self,
            c,
            end,
            flush: f,
        }
    }
}

/// One `Send` in progress. Records are sealed in place in the caller's buffer.
pub(crate) struct Output<'a> {
    sender: &'a mut Sender,
    c: &'a mut Vec<u8>,
    end: usize,
    flush: bool,
}

impl Output<'_> {
    /// How many bytes are still needed to reach `p`. Without `f`, seal only while some are.
    pub(crate) fn missing(&self) -> usize {
        self.end.saturating_sub(self.c.len())
    }

    /// The most data that the next record can hold: the figure's `il`, or less near a boundary.
    pub(crate) fn capacity(&self) -> usize {
        self.longest_record() - RECORD_OVERHEAD
    }

    /// The offset in the stream at which the last sealed record ends.
    pub(crate) fn sealed(&self) -> u64 {
        self.sender.sealed
    }

    /// Seals the records that follow under `key`.
    pub(crate) fn rekey(&mut self, key: Key) {
        self.sender.ratchet = Ratchet::new(key);
    }

    /// Lines 7 to 18: seals `data`, at most [`Self::capacity`] bytes, as one record. With `pad`,
    /// the record is padded towards `p`.
    pub(crate) fn seal(&mut self, data: &[&[u8]], pad: bool) {
        self.seal_to(data, if pad { self.missing() } else { 0 });
    }

    /// Seals `data` as one record, padded to `len` bytes if it is shorter.
    pub(crate) fn seal_to(&mut self, data: &[&[u8]], len: usize) {
        let bare = RECORD_OVERHEAD + data.iter().map(|part| part.len()).sum::<usize>();
        assert!(
            bare <= self.longest_record(),
            "the data must fit the record"
        );
        let mut len = len.clamp(bare, self.longest_record());
        if let Some(room) = self.room().filter(|room| room - len < MIN_ROOM) {
            len = room;
        }

        let start = self.c.len();
        self.c
            .extend_from_slice(&((len - LENGTH_BLOCK) as u16).to_be_bytes());
        self.c.extend_from_slice(&[0; TAG_LEN]);
        self.c
            .extend_from_slice(&((len - bare) as u16).to_be_bytes());
        self.c.resize(self.c.len() + len - bare, 0);
        for part in data {
            self.c.extend_from_slice(part);
        }
        self.c.extend_from_slice(&[0; TAG_LEN]);

        let (length_block, payload_block) = self.c[start..].split_at_mut(LENGTH_BLOCK);
        self.sender.ratchet.seal(length_block);
        self.sender.ratchet.seal(payload_block);
        self.sender.sealed += len as u64;
    }

    /// Whether a record of `len` bytes of data needs no padding and ends within this `Send`.
    pub(crate) fn takes_whole(&self, len: usize) -> bool {
        self.sender.boundary.is_none()
            && len <= self.capacity()
            && (self.flush || RECORD_OVERHEAD + len <= self.missing())
    }

    /// [`Self::seal`] without the copy, for data that [`Self::takes_whole`]. It lies in `text` behind
    /// two bytes of room, and is encrypted there. The first `stay` bytes of `text` count as output,
    /// but are left out of `c`. Returns where in `c` they belong.
    pub(crate) fn seal_in_place(&mut self, text: &mut [u8], stay: usize) -> usize {
        assert!(self.takes_whole(text.len() - 2), "the record must fit");
        let mut length_block = [0; LENGTH_BLOCK];
        length_block[..2].copy_from_slice(&((text.len() + TAG_LEN) as u16).to_be_bytes());
        text[..2].fill(0);
        let mut tag = [0; TAG_LEN];
        self.sender.ratchet.seal(&mut length_block);
        self.sender.ratchet.seal_apart(text, &mut tag);
        self.sender.sealed += (LENGTH_BLOCK + text.len() + TAG_LEN) as u64;

        self.c.extend_from_slice(&length_block);
        let gap = self.c.len();
        self.c.extend_from_slice(&text[stay..]);
        self.c.extend_from_slice(&tag);
        self.end = self.end.saturating_sub(stay);
        gap
    }

    /// Lines 4 to 6: pads up to `p`, and keeps what lies beyond it for the next call.
    pub(crate) fn finish(mut self) {
        while self.missing() > 0 {
            self.seal(&[], true);
        }
        if !self.flush {
            self.sender.obuf.extend(&self.c[self.end..]);
            self.c.truncate(self.end);
        }
    }

    fn longest_record(&self) -> usize {
        // Leaves room to stretch a record up to the boundary.
        self.room()
            .map_or(MAX_RECORD, |room| room.min(MAX_RECORD - MIN_ROOM))
    }

    /// The distance to the next boundary that a record can still respect.
    fn room(&self) -> Option<usize> {
        let every = self.sender.boundary?.get();
        let mut room = every - self.sender.sealed % every;
        // Only just after the boundary has changed.
        while room < MIN_ROOM as u64 {
            room += every;
        }
        usize::try_from(room).ok()
    }
}
