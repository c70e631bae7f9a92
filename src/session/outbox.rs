//! The sending direction: turns frames and data into writes of the sizes that a schedule chose.

use std::collections::VecDeque;
use std::num::NonZeroU64;

use super::frame;
use super::queued::Queued;
use crate::fep::Key;
use crate::fep::stream::{Output, RECORD_OVERHEAD, Sender};
use crate::shape::persona::Opened;
use crate::shape::{Schedule, Size, Time};

const FRAME_OVERHEAD: usize = RECORD_OVERHEAD + 1;
/// A record opens only when whole, so a longer one would add delay on a slow path.
const MAX_DATA: usize = 16 * 1024;
/// Tiny writes share a record of this much data, or they would carry little but tags.
const MIN_DATA: usize = 128;

struct Frame {
    kind: u8,
    body: Vec<u8>,
    padding: usize,
    /// The key of the records after this one.
    next_key: Option<Key>,
}

pub(super) struct Outbox {
    sender: Sender,
    pub(super) schedule: Opened,
    /// Frames that go ahead of the application's data.
    frames: VecDeque<Frame>,
    /// Where in the stream the last record ends that is not just padding.
    content_end: u64,
    /// The first write is at least this long.
    first_write: usize,
}

impl Outbox {
    pub(super) fn new(preamble: &[u8], key: Key, schedule: Opened) -> Self {
        let sender = Sender::after(preamble, key);
        Self {
            sender,
            schedule,
            frames: VecDeque::new(),
            content_end: 0,
            first_write: 0,
        }
    }

    pub(super) fn lengthen_first_write(&mut self, at_least: usize) {
        self.first_write = at_least;
    }

    pub(super) fn align(&mut self, every: Option<NonZeroU64>) {
        self.sender.align(every);
    }

    pub(super) fn push(&mut self, kind: u8, body: Vec<u8>, next_key: Option<Key>) {
        self.frames.push_back(Frame {
            kind,
            body,
            padding: 0,
            next_key,
        });
    }

    /// Pads the record of the frame that is next to go.
    pub(super) fn pad_next(&mut self, padding: usize) {
        self.frames[0].padding = padding;
    }

    /// The bytes of all writes so far.
    pub(super) fn sent(&self) -> u64 {
        self.sender.sent()
    }

    /// The wire bytes that wait, given `data` bytes from the application.
    pub(super) fn backlog(&self, data: usize) -> usize {
        let sealed = self.content_end.saturating_sub(self.sender.sent()) as usize;
        let frames: usize = self
            .frames
            .iter()
            .map(|frame| FRAME_OVERHEAD + frame.body.len() + frame.padding)
            .sum();
        sealed + frames + data + FRAME_OVERHEAD * data.div_ceil(MAX_DATA)
    }

    /// Appends the next write to `wire`, and returns how much of `data` it used.
    pub(super) fn write(&mut self, now: Time, mut data: Queued, wire: &mut Vec<u8>) -> usize {
        let size = self.schedule.next_write(now, self.backlog(data.len()));
        let at_least = std::mem::take(&mut self.first_write);
        let (p, f) = match size {
            Size::Paced(p) | Size::Burst(p) => (p.max(at_least), false),
            Size::Unshaped => (0, true),
        };
        let mut output = self.sender.output(p, f, wire);
        let mut used = 0;
        while f || output.missing() > 0 {
            let rest = data.len() - used;
            if let Some(frame) = self.frames.front_mut() {
                if seal_frame(&mut output, frame) {
                    self.frames.pop_front();
                }
            } else if rest == 0 {
                break;
            } else {
                let wanted = match size {
                    Size::Paced(_) => output
                        .missing()
                        .saturating_sub(FRAME_OVERHEAD)
                        .max(MIN_DATA),
                    Size::Burst(_) | Size::Unshaped => MAX_DATA,
                };
                let len = rest.min(wanted).min(MAX_DATA).min(output.capacity() - 1);
                let (piece, pad) = (used..used + len, len == rest && output.missing() > 0);
                used += len;
                // A write on the clock takes one way to the wire, whether it holds data or padding.
                let paced = matches!(size, Size::Paced(_));
                if pad || paced || !data.seal_in_place(piece.clone(), &mut output) {
                    output.seal(&[&[frame::DATA], &data[piece]], pad);
                }
            }
            self.content_end = output.sealed();
        }
        output.finish();
        used
    }

    pub(super) fn shrink(&mut self) {
        self.sender.shrink();
        self.frames.shrink_to_fit();
    }
}

/// Seals as much of `frame` as one record takes, and returns whether that was all. Only handshake
/// messages are ever long enough to be cut.
fn seal_frame(output: &mut Output, frame: &mut Frame) -> bool {
    let len = frame.body.len().min(output.capacity() - 1);
    let padded = FRAME_OVERHEAD + len + frame.padding;
    output.seal_to(&[&[frame.kind], &frame.body[..len]], padded);
    frame.body.drain(..len);
    if let Some(key) = frame.next_key.take_if(|_| frame.body.is_empty()) {
        output.rekey(key);
    }
    frame.body.is_empty()
}
