//! The application's end of a session.

use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::future::BoxFuture;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::CHECK_PERIOD;
use super::vitals::Vitals;

/// How long a half-closed application is waited for, where nothing shows whether it is still there.
pub(super) const PATIENCE: Duration = Duration::from_secs(600);

/// Keeps an application's socket open after its session or stream. A bridge counts it until it ends.
pub(in crate::net) type Parting = Option<BoxFuture<'static, ()>>;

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

    /// Takes the stream after its clean end. The default drops it. One that must stay open for longer
    /// goes into the future, which a full bridge may drop before it ends.
    fn see_off(self: Box<Self>) -> Option<Pin<Box<dyn Future<Output = ()> + Send>>> {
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

    /// Linux waits only a few minutes for the reader of a closed socket, so this one stays open
    /// until its last bytes have left. As with a closed one, data that arrives draws a reset.
    fn see_off(self: Box<Self>) -> Parting {
        let has_unsent = |tcp: &Self| Vitals::of(tcp).is_some_and(|vitals| vitals.unsent > 0);
        has_unsent(&self).then(|| {
            Box::pin(async move {
                let socket = SockRef::from(&*self);
                while has_unsent(&self)
                    && !matches!(socket.peek(&mut [MaybeUninit::uninit()]), Ok(1))
                {
                    tokio::time::sleep(CHECK_PERIOD).await;
                }
            }) as _
        })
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
