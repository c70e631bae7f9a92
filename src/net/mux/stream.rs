//! Carries one application through one yamux stream.
//!
//! yamux shows a reader the same end for FIN, RST and a lost session, and sends FIN for some streams
//! that are merely dropped. So its FIN is never used. A stream holds chunks, each after a four-byte
//! mark and filled up to whole cells, and only the mark END is a clean end. Dropping a stream, whole
//! or not, sends RST.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use futures::{AsyncWrite as _, AsyncWriteExt, StreamExt};
use tokio::time::{Instant, Sleep, sleep_until};

use super::CELL;
use super::pipe::Appetite;
use crate::net::App;
use crate::net::buffer::Buffer;
use crate::net::driver::{CHECK_PERIOD, LAST_CALL, Parting, STUCK};
use crate::session::SessionError;

/// Any other mark is the length of the chunk that follows.
const END: u32 = 0;
const UPSTREAM_DOWN: u32 = u32::MAX;
const FULL: u32 = u32::MAX - 1;
const MARK: usize = 4;
/// How many pieces are taken from yamux for one write to the application.
const PIECES: usize = 4;

/// Tells the client why the bridge will not carry this stream.
pub(super) async fn refuse(mut stream: yamux::Stream, reason: SessionError) {
    let mark = match reason {
        SessionError::UpstreamDown => UPSTREAM_DOWN,
        _ => FULL,
    };
    let mut cell = [0; CELL];
    cell[..MARK].copy_from_slice(&mark.to_be_bytes());
    let _ = stream.write_all(&cell).await;
}

/// Returns when `app` is parting or closed. Unless its stream was whole, that is with a reset.
pub(super) async fn carry(
    mut stream: yamux::Stream,
    mut app: Box<dyn App>,
    appetite: Appetite,
) -> (Result<(), SessionError>, Parting) {
    app.reset_on_drop(true);
    // An empty frame opens the stream, for a server that speaks first.
    let _ = stream.write(&[]).await;
    let mut carrier = Carrier {
        stream,
        app,
        appetite,
        outbound: Buffer::default(),
        inbound: Chunks::default(),
        reading: Half::Open,
        writing: Half::Open,
        was_cut: false,
        lost_outbound: false,
        last_activity: Instant::now(),
        cut_at: None,
        check: None,
    };
    let outcome = poll_fn(|cx| carrier.poll(cx)).await;
    match carrier.writing {
        Half::Ended => (outcome, carrier.app.see_off()),
        _ => (outcome, None),
    }
}

/// The peer's direction, with its marks taken out.
#[derive(Default)]
struct Chunks {
    pieces: VecDeque<Bytes>,
    /// What has yet to come of the current chunk.
    left: usize,
    ending: Option<Result<(), SessionError>>,
}

impl Chunks {
    /// `bytes` is whole cells.
    fn add(&mut self, mut bytes: Bytes) {
        while !bytes.is_empty() && self.ending.is_none() {
            if self.left > 0 {
                let piece = bytes.split_to(self.left.min(bytes.len()));
                self.left -= piece.len();
                self.pieces.push_back(piece);
                bytes.advance(bytes.len() % CELL);
            } else {
                match bytes.get_u32() {
                    END => self.ending = Some(Ok(())),
                    UPSTREAM_DOWN => self.ending = Some(Err(SessionError::UpstreamDown)),
                    FULL => self.ending = Some(Err(SessionError::Full)),
                    len => self.left = len as usize,
                }
            }
        }
    }

    fn consume(&mut self, mut len: usize) {
        while let Some(piece) = self.pieces.front_mut() {
            if len < piece.len() {
                return piece.advance(len);
            }
            len -= piece.len();
            self.pieces.pop_front();
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Half {
    Open,
    Ended,
    Failed,
}

/// Its endings follow those of the driver's `AppSide`, with the stream in the session's place.
struct Carrier {
    stream: yamux::Stream,
    app: Box<dyn App>,
    appetite: Appetite,
    outbound: Buffer,
    inbound: Chunks,
    /// From the application, and to it.
    reading: Half,
    writing: Half,
    /// The end that a read reports next is not a clean one.
    was_cut: bool,
    lost_outbound: bool,
    last_activity: Instant,
    /// When to reset the application rather than wait for it to read.
    cut_at: Option<Instant>,
    check: Option<Pin<Box<Sleep>>>,
}

impl Carrier {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), SessionError>> {
        loop {
            // Asked first, so that all which came before the close is taken in this round.
            let closed = self.stream.is_closed();
            let busy = self.poll_send(cx) | self.poll_receive(cx, closed);
            if let Some(outcome) = self.outcome(closed) {
                return Poll::Ready(outcome);
            }
            if !busy && !self.poll_check(cx) && closed == self.stream.is_closed() {
                self.outbound.park();
                return Poll::Pending;
            }
        }
    }

    /// Moves the application's data into the stream. Returns whether anything changed.
    fn poll_send(&mut self, cx: &mut Context<'_>) -> bool {
        while !self.outbound.is_empty() {
            match Pin::new(&mut self.stream).poll_write(cx, self.outbound.contents()) {
                Poll::Pending => return false,
                Poll::Ready(Ok(len)) => self.outbound.consume(len),
                Poll::Ready(Err(_)) => {
                    self.lost_outbound |= self.reading == Half::Open;
                    self.outbound.clear();
                }
            }
            self.last_activity = Instant::now();
        }
        if self.reading != Half::Open || self.lost_outbound {
            return false;
        }
        let limit = self.appetite.get();
        self.outbound.tail(limit).extend([0; MARK]);
        match self.outbound.poll_fill(cx, &mut self.app, limit - MARK) {
            Poll::Pending => {
                self.outbound.clear();
                return false;
            }
            // The mark is END as it stands.
            Poll::Ready(Ok(0)) if !self.was_cut => self.reading = Half::Ended,
            Poll::Ready(Ok(0) | Err(_)) => {
                self.outbound.clear();
                self.reading = Half::Failed;
            }
            Poll::Ready(Ok(len)) => {
                self.outbound.contents()[..MARK].copy_from_slice(&(len as u32).to_be_bytes());
            }
        }
        let filling = self.outbound.len().wrapping_neg() % CELL;
        self.outbound.tail(filling).extend(&[0; CELL][..filling]);
        true
    }

    /// Moves the stream's data to the application. Returns whether anything changed.
    fn poll_receive(&mut self, cx: &mut Context<'_>, closed: bool) -> bool {
        // Only by taking all of a closed stream does it show whether that is whole.
        while closed || self.inbound.pieces.len() < PIECES {
            match self.stream.poll_next_unpin(cx) {
                Poll::Ready(Some(Ok(packet))) => self.inbound.add(Bytes::from_owner(packet)),
                Poll::Ready(_) if closed => {
                    self.inbound
                        .ending
                        .get_or_insert(Err(SessionError::Aborted));
                    break;
                }
                _ => break,
            }
        }
        if self.writing != Half::Open {
            return !std::mem::take(&mut self.inbound.pieces).is_empty();
        }
        let written = if !self.inbound.pieces.is_empty() {
            self.last_activity = Instant::now();
            let pieces = self.inbound.pieces.iter().take(2 * PIECES);
            let pieces: Vec<_> = pieces.map(|piece| IoSlice::new(piece)).collect();
            Pin::new(&mut *self.app).poll_write_vectored(cx, &pieces)
        } else if self.inbound.ending == Some(Ok(())) {
            self.app.reset_on_drop(false);
            Pin::new(&mut *self.app).poll_shutdown(cx).map_ok(|()| 0)
        } else {
            match Pin::new(&mut *self.app).poll_flush(cx) {
                Poll::Ready(Ok(())) => return false,
                flushing => flushing.map_ok(|()| 0),
            }
        };
        match written {
            Poll::Pending => {
                self.last_activity = Instant::now();
                return false;
            }
            Poll::Ready(Ok(_)) if self.inbound.pieces.is_empty() => self.writing = Half::Ended,
            Poll::Ready(Ok(0)) => self.writing = Half::Failed,
            Poll::Ready(Ok(len)) => {
                self.inbound.consume(len);
                self.cut_at.take_if(|_| self.inbound.ending == Some(Ok(())));
            }
            Poll::Ready(Err(error)) => self.note_error(&error),
        }
        true
    }

    fn outcome(&mut self, closed: bool) -> Option<Result<(), SessionError>> {
        let sent = self.reading == Half::Ended && self.outbound.is_empty();
        let aborted = Some(Err(SessionError::Aborted));
        let patience = match (self.writing, self.inbound.ending) {
            _ if self.reading == Half::Failed => return aborted,
            (Half::Ended, _) if sent || closed && !self.lost_outbound => return Some(Ok(())),
            (Half::Ended | Half::Failed, _) if sent || closed => return aborted,
            (Half::Open, Some(Err(error))) if self.inbound.pieces.is_empty() => {
                return Some(Err(error));
            }
            (Half::Open, Some(Err(_))) => LAST_CALL,
            (Half::Open, Some(Ok(()))) if self.lost_outbound => STUCK,
            _ => return None,
        };
        let now = Instant::now();
        aborted.filter(|_| *self.cut_at.get_or_insert(now + patience) <= now)
    }

    /// Asks after an application that is not being read, and after a stream likewise, since neither
    /// would wake this task. Returns whether it did.
    fn poll_check(&mut self, cx: &mut Context<'_>) -> bool {
        let flowing = self.outbound.is_empty() && self.inbound.pieces.is_empty();
        if flowing && self.reading == Half::Open {
            return false;
        }
        let due = self.cut_at.unwrap_or_else(|| Instant::now() + CHECK_PERIOD);
        let check = self.check.get_or_insert_with(|| Box::pin(sleep_until(due)));
        if due < check.deadline() {
            check.as_mut().reset(due);
        }
        if check.as_mut().poll(cx).is_pending() {
            return false;
        }
        self.check = None;
        if self.reading == Half::Open {
            if let Some(error) = self.app.take_error() {
                self.note_error(&error);
            }
            // What is left of a stream that cannot be whole is not worth a wait.
            if self.was_cut {
                self.reading = Half::Failed;
            }
        } else if flowing && self.app.is_gone(self.last_activity.elapsed()) {
            self.writing = Half::Failed;
        }
        true
    }

    /// A socket reports its error once, and a read then finds an end. That end is a clean one only
    /// if a FIN came before the error, which the system shows as a broken pipe.
    fn note_error(&mut self, error: &io::Error) {
        use io::ErrorKind::{BrokenPipe, NotConnected};
        self.was_cut |= !matches!(error.kind(), BrokenPipe | NotConnected);
        self.writing = Half::Failed;
    }
}
