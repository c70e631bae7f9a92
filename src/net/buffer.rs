//! Byte queues that have a large buffer only while they are busy.
//!
//! Bulk transfers want large buffers, and thousands of idle sessions want none. So each thread
//! keeps a few, and lends them out for as long as a task runs.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::BufMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};

const LARGE: usize = 320 * 1024;
/// A waiting queue with at most this much in it gives its large buffer back.
const SMALL: usize = 32 * 1024;
const SPARES_PER_THREAD: usize = 4;

thread_local! {
    static SPARES: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

#[derive(Default)]
pub(super) struct Buffer {
    bytes: Vec<u8>,
    start: usize,
}

impl Buffer {
    pub(super) fn len(&self) -> usize {
        self.bytes.len() - self.start
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(super) fn contents(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..]
    }

    pub(super) fn consume(&mut self, len: usize) {
        self.start += len;
        if self.is_empty() {
            self.clear();
        }
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.start = 0;
    }

    /// The vector to append to, with room for about `wanted` bytes.
    pub(super) fn tail(&mut self, wanted: usize) -> &mut Vec<u8> {
        if self.bytes.capacity() - self.bytes.len() < wanted {
            if self.bytes.capacity() < LARGE {
                let spare = SPARES.with_borrow_mut(Vec::pop);
                self.move_into(spare.unwrap_or_else(|| Vec::with_capacity(LARGE)));
            } else {
                self.bytes.drain(..std::mem::take(&mut self.start));
            }
        }
        &mut self.bytes
    }

    /// Appends at most `limit` bytes from `source`. Zero is the end of its stream.
    pub(super) fn poll_fill(
        &mut self,
        cx: &mut Context<'_>,
        source: &mut (impl AsyncRead + Unpin),
        limit: usize,
    ) -> Poll<io::Result<usize>> {
        let mut room = self.tail(limit).limit(limit);
        pin!(source.read_buf(&mut room)).poll(cx)
    }

    /// Appends `pieces`, less what `sink` takes at once from where they lie, in one call.
    pub(super) fn pass(
        &mut self,
        cx: &mut Context<'_>,
        sink: &mut (impl AsyncWrite + Unpin),
        mut pieces: &mut [IoSlice],
    ) -> io::Result<()> {
        let written = match &*pieces {
            _ if !self.is_empty() => Poll::Pending,
            [] => return Ok(()),
            // The plain call has the shorter way through the system.
            [piece] => Pin::new(sink).poll_write(cx, piece)?,
            pieces => Pin::new(sink).poll_write_vectored(cx, pieces)?,
        };
        if let Poll::Ready(written) = written {
            IoSlice::advance_slices(&mut pieces, written);
        }
        self.extend(pieces);
        Ok(())
    }

    pub(super) fn extend(&mut self, pieces: &[IoSlice]) {
        for piece in pieces {
            self.tail(piece.len()).extend_from_slice(piece);
        }
    }

    /// Writes everything to `sink`.
    pub(super) fn poll_drain(
        &mut self,
        cx: &mut Context<'_>,
        sink: &mut (impl AsyncWrite + Unpin),
    ) -> Poll<io::Result<()>> {
        while !self.is_empty() {
            match ready!(Pin::new(&mut *sink).poll_write(cx, self.contents()))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.consume(written),
            }
        }
        Pin::new(sink).poll_flush(cx)
    }

    /// Call this before waiting.
    pub(super) fn park(&mut self) {
        if self.bytes.capacity() >= LARGE && self.len() <= SMALL || self.is_empty() {
            self.move_into(Vec::new());
        }
    }

    /// Drops the contents, and leaves the memory to the next queue that needs some.
    pub(super) fn give_back(mut self) {
        self.clear();
        self.park();
    }

    fn move_into(&mut self, mut other: Vec<u8>) {
        other.extend_from_slice(self.contents());
        self.start = 0;
        let mut old = std::mem::replace(&mut self.bytes, other);
        if old.capacity() == LARGE {
            old.clear();
            SPARES.with_borrow_mut(|spares| {
                if spares.len() < SPARES_PER_THREAD {
                    spares.push(old);
                }
            });
        }
    }
}
