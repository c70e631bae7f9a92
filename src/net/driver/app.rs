//! The application's end of a session.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// How long a half-closed application is waited for, where nothing shows whether it is still there.
pub(super) const PATIENCE: Duration = Duration::from_secs(600);

/// A stream whose bytes a session carries.
pub trait App: AsyncRead + AsyncWrite + Send + Unpin + 'static {
    /// Sets whether dropping the stream shows as an error at its other end. It is on until the
    /// peer's authenticated end arrives, so a cut stream never passes for a whole one.
    fn reset_on_drop(&mut self, _reset: bool) {}

    /// Asked every few seconds once the stream has ended its own direction: has it closed
    /// altogether, or is it waiting for a reply? No data has come for it for `quiet`.
    fn is_gone(&mut self, quiet: Duration) -> bool {
        quiet > PATIENCE
    }

    /// Asked every few seconds while backpressure keeps the stream from being read: has it failed?
    fn take_error(&mut self) -> Option<io::Error> {
        None
    }
}

impl App for TcpStream {
    fn reset_on_drop(&mut self, reset: bool) {
        let _ = SockRef::from(&*self).set_linger(reset.then_some(Duration::ZERO));
    }

    fn is_gone(&mut self, _quiet: Duration) -> bool {
        // A close and a half-close send the same FIN. But the system forgets a closed socket after
        // a minute or so, and then answers a keepalive with a reset.
        let socket = SockRef::from(&*self);
        if !socket.keepalive().unwrap_or(true) {
            let _ =
                socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(5)));
        }
        App::take_error(self).is_some()
    }

    fn take_error(&mut self) -> Option<io::Error> {
        TcpStream::take_error(self).unwrap_or_else(Some)
    }
}

/// Makes an [`App`] of any stream. After a half-close it waits ten minutes for each piece of the
/// reply, and it has no way to signal a reset.
pub struct Plain<T>(pub T);

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> App for Plain<T> {}

impl<T: AsyncRead + Unpin> AsyncRead for Plain<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buf)
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Plain<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
