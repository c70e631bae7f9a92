//! Standard input and output as one stream that can half-close.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf, Stdin, Stdout};

use crate::net::{App, Plain};

pub(super) struct Stdio {
    input: Stdin,
    output: Stdout,
    /// ssh sends this to its `ProxyCommand` as it leaves. To die of it would close the wire ahead
    /// of the schedule.
    #[cfg(unix)]
    hangup: tokio::signal::unix::Signal,
}

impl Stdio {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self {
            input: tokio::io::stdin(),
            output: tokio::io::stdout(),
            #[cfg(unix)]
            hangup: tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup())?,
        })
    }
}

impl App for Stdio {
    fn is_gone(&mut self, quiet: Duration) -> bool {
        #[cfg(unix)]
        if self
            .hangup
            .poll_recv(&mut Context::from_waker(std::task::Waker::noop()))
            .is_ready()
        {
            return true;
        }
        // Otherwise as patient as with any stream that shows nothing of its other end.
        Plain(tokio::io::empty()).is_gone(quiet)
    }
}

impl AsyncRead for Stdio {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.input).poll_read(cx, buf)
    }
}

impl AsyncWrite for Stdio {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.output).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.output).poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_flush(cx))?;
        Poll::Ready(close_stdout())
    }
}

/// Lets the reader see the end while this process goes on.
#[cfg(unix)]
pub(super) fn close_stdout() -> io::Result<()> {
    use filedescriptor::{FileDescriptor, StdioDescriptor};
    // A socket may be standard input as well, and would then stay open.
    let _ = socket2::SockRef::from(&io::stdout()).shutdown(std::net::Shutdown::Write);
    let null = std::fs::OpenOptions::new().write(true).open("/dev/null")?;
    FileDescriptor::redirect_stdio(&null, StdioDescriptor::Stdout)
        .map(drop)
        .map_err(io::Error::other)
}

/// Here the reader sees the end only when this process exits.
#[cfg(not(unix))]
pub(super) fn close_stdout() -> io::Result<()> {
    Ok(())
}
