//! A session as `AsyncRead + AsyncWrite`.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::sync::watch;

use super::driver::Status;
use super::{Link, Plain, link};
use crate::session::SessionError;

const BUFFER: usize = 64 * 1024;

/// The application's bytes of one session.
///
/// Reading ends cleanly only after the peer's authenticated end; a cut stream is an error of kind
/// `ConnectionReset`. `shutdown` is a half-close. What is written leaves on the schedule, which
/// `flush` does not hurry, so await [`Self::closed`] before the process exits.
pub struct Stream {
    pipe: DuplexStream,
    status: watch::Receiver<Status>,
}

impl Stream {
    pub(super) fn new(link: Link) -> Self {
        let (pipe, other_end) = tokio::io::duplex(BUFFER);
        Self {
            pipe,
            status: link.attach(Ok(Box::new(Plain(other_end)))),
        }
    }

    /// Completes when the session is over.
    pub fn closed(&self) -> impl Future<Output = ()> + Send + use<> {
        link::closed(self.status.clone())
    }

    fn error(&self) -> io::Error {
        self.status
            .borrow()
            .error
            .unwrap_or(SessionError::Truncated)
            .into()
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let room = buf.remaining();
        ready!(Pin::new(&mut self.pipe).poll_read(cx, buf))?;
        let cut = room > 0 && buf.remaining() == room && !self.status.borrow().whole;
        Poll::Ready(if cut { Err(self.error()) } else { Ok(()) })
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.pipe)
            .poll_write(cx, buf)
            .map_err(|_| self.error())
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.pipe).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.pipe).poll_shutdown(cx)
    }
}
