//! A socket whose peer has a fixed thing to say.

use std::io;
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::runtime::{Builder, Runtime};

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    static RUNTIME: LazyLock<Runtime> =
        LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());
    RUNTIME.block_on(future)
}

pub struct Script<'a> {
    /// What the peer has yet to say before it closes.
    pub unread: &'a [u8],
    pub written: Vec<u8>,
    longest_read: usize,
}

impl<'a> Script<'a> {
    /// Runs `exchange` with `input` arriving at once and byte by byte. Both runs must have the
    /// same outcome, write the same bytes, and stop reading at the same place.
    pub fn play<T: PartialEq + std::fmt::Debug>(
        input: &'a [u8],
        exchange: impl AsyncFn(&mut Self) -> T,
    ) -> (T, Self) {
        let [whole, trickled] = [usize::MAX, 1].map(|longest_read| {
            let mut script = Self {
                unread: input,
                written: Vec::new(),
                longest_read,
            };
            (block_on(exchange(&mut script)), script)
        });
        assert_eq!(whole.0, trickled.0);
        assert_eq!(whole.1.written, trickled.1.written);
        assert_eq!(whole.1.unread, trickled.1.unread);
        whole
    }
}

impl AsyncRead for Script<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let len = self
            .unread
            .len()
            .min(self.longest_read)
            .min(buf.remaining());
        buf.put_slice(self.unread.split_off(..len).unwrap());
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Script<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.written.extend_from_slice(buf);
        Poll::Ready(Ok(buf.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
