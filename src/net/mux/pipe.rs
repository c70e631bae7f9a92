//! The queues between yamux and a session's driver, through which no ping passes.
//!
//! yamux cannot be told not to ping, and it sends the next ping only if the last was answered, which
//! would show whether records still open. It also grows no window without a round-trip time. So its
//! first ping is answered here, and the second never, after which it sends no more.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Sleep, sleep};

use super::CELL;
use crate::lock::lock;
use crate::net::App;
use crate::net::buffer::Buffer;

/// A frame's header: version, type, two bytes of flags, the stream, and a length or value.
const HEADER: usize = 12;
const DATA: u8 = 0;
const PING: u8 = 2;
const ACK: u8 = 2;
const FIN: u8 = 4;
/// What yamux takes for the round trip. A window doubles when half of it is used in twice this.
const ROUND_TRIP: Duration = Duration::from_millis(200);
const INBOUND_LIMIT: usize = 256 * 1024;
const LEAST_APPETITE: usize = 512;
/// After its own end, a side waits for the peer's about as long as it would for a closed socket.
const LAST_WAIT: Duration = Duration::from_secs(60);

/// How much the driver last asked for. Queues and frames keep to it, or under a slow shape one
/// stream's bulk would stand for seconds before another's keystroke.
#[derive(Clone, Default)]
pub(super) struct Appetite(Arc<AtomicUsize>);

impl Appetite {
    pub(super) fn get(&self) -> usize {
        self.0.load(Relaxed).max(LEAST_APPETITE) / CELL * CELL
    }
}

#[derive(Default)]
struct Queue {
    bytes: Buffer,
    /// One of its two ends has finished with it.
    closed: bool,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

impl Queue {
    /// Takes the pieces whole, unless `limit` bytes are waiting already.
    fn poll_push(&mut self, cx: &Context<'_>, pieces: &[IoSlice], limit: usize) -> Poll<usize> {
        let len = pieces.iter().map(|piece| piece.len()).sum();
        // An error would make the writer drop what it has yet to read.
        if self.closed {
            return Poll::Ready(len);
        }
        if self.bytes.len() >= limit {
            self.writer = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let tail = self.bytes.tail(len);
        for piece in pieces {
            tail.extend_from_slice(piece);
        }
        self.reader.take().into_iter().for_each(Waker::wake);
        Poll::Ready(len)
    }

    /// The waiting bytes, once there are `least` of them. At the end there are none.
    fn poll_peek(&mut self, cx: &Context<'_>, least: usize) -> Poll<&[u8]> {
        if self.bytes.len() >= least {
            return Poll::Ready(self.bytes.contents());
        }
        if self.closed {
            return Poll::Ready(&[]);
        }
        self.bytes.park();
        self.reader = Some(cx.waker().clone());
        Poll::Pending
    }

    fn consume(&mut self, len: usize) {
        self.bytes.consume(len);
        self.writer.take().into_iter().for_each(Waker::wake);
    }

    fn close(&mut self) {
        self.closed = true;
        let wakers = [self.reader.take(), self.writer.take()];
        wakers.into_iter().flatten().for_each(Waker::wake);
    }
}

/// The end that the driver holds. Dropping either end closes both queues.
pub(super) struct End {
    from: Arc<Mutex<Queue>>,
    to: Arc<Mutex<Queue>>,
    appetite: Appetite,
}

impl Drop for End {
    fn drop(&mut self) {
        lock(&self.from).close();
        lock(&self.to).close();
    }
}

impl App for End {
    fn is_gone(&mut self, quiet: Duration) -> bool {
        quiet > LAST_WAIT
    }
}

impl AsyncRead for End {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.appetite.0.store(buf.remaining(), Relaxed);
        let mut queue = lock(&self.from);
        let waiting = ready!(queue.poll_peek(cx, 1));
        let len = waiting.len().min(buf.remaining());
        buf.put_slice(&waiting[..len]);
        queue.consume(len);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for End {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        lock(&self.to).poll_push(cx, pieces, INBOUND_LIMIT).map(Ok)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        lock(&self.to).close();
        Poll::Ready(Ok(()))
    }
}

enum Pong {
    Unasked,
    Due([u8; HEADER], Pin<Box<Sleep>>),
    Given,
}

/// The end that yamux holds. It relies on yamux to read and write each header in one call.
pub(super) struct Pipe {
    end: End,
    /// What is left of the frames that are being read and written.
    unread: usize,
    unwritten: usize,
    pong: Pong,
}

impl Pipe {
    pub(super) fn new() -> (Self, End, Appetite) {
        let driver = End {
            from: Arc::default(),
            to: Arc::default(),
            appetite: Appetite::default(),
        };
        let end = End {
            from: driver.to.clone(),
            to: driver.from.clone(),
            appetite: driver.appetite.clone(),
        };
        let appetite = end.appetite.clone();
        let pipe = Self {
            end,
            unread: 0,
            unwritten: 0,
            pong: Pong::Unasked,
        };
        (pipe, driver, appetite)
    }
}

/// The length of the whole frame, or `None` for a ping.
fn frame_len(header: &[u8; HEADER]) -> Option<usize> {
    let &[_, kind, .., a, b, c, d] = header;
    match kind {
        PING => None,
        DATA => Some(HEADER.saturating_add(u32::from_be_bytes([a, b, c, d]) as usize)),
        _ => Some(HEADER),
    }
}

impl futures::AsyncRead for Pipe {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if let (0, Pong::Due(pong, delay)) = (this.unread, &mut this.pong)
            && let Some(room) = buf.first_chunk_mut()
            && delay.as_mut().poll(cx).is_ready()
        {
            *room = *pong;
            this.pong = Pong::Given;
            return Poll::Ready(Ok(HEADER));
        }
        let mut queue = lock(&this.end.from);
        while this.unread == 0 {
            let Some(header) = ready!(queue.poll_peek(cx, HEADER)).first_chunk() else {
                return Poll::Ready(Ok(0));
            };
            match frame_len(header) {
                // No peer of ours sends these. After a FIN, yamux wakes nobody when the session ends.
                Some(len) if header[3] & FIN != 0 || !(len - HEADER).is_multiple_of(CELL) => {
                    return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
                }
                Some(len) => this.unread = len,
                None => queue.consume(HEADER),
            }
        }
        let waiting = ready!(queue.poll_peek(cx, 1));
        let len = waiting.len().min(buf.len()).min(this.unread);
        buf[..len].copy_from_slice(&waiting[..len]);
        queue.consume(len);
        this.unread -= len;
        Poll::Ready(Ok(len))
    }
}

impl futures::AsyncWrite for Pipe {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if this.unwritten == 0 {
            let header = buf.first_chunk().ok_or(io::ErrorKind::InvalidInput)?;
            let Some(len) = frame_len(header) else {
                if matches!(this.pong, Pong::Unasked) {
                    let mut pong = *header;
                    pong[3] = ACK;
                    this.pong = Pong::Due(pong, Box::pin(sleep(ROUND_TRIP)));
                }
                return Poll::Ready(Ok(HEADER));
            };
            this.unwritten = len;
        }
        let piece = [IoSlice::new(&buf[..buf.len().min(this.unwritten)])];
        let pushed = lock(&this.end.to).poll_push(cx, &piece, this.end.appetite.get());
        let len = ready!(pushed);
        this.unwritten -= len;
        Poll::Ready(Ok(len))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        lock(&self.end.to).close();
        Poll::Ready(Ok(()))
    }
}
