//! An application whose bytes count towards an account, and keep to its rate.
//!
//! To the session it is merely a slower application, so the schedule is never touched.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::oneshot;
use tokio::time::{Sleep, sleep_until};

use super::account::{Account, Lane};
use crate::net::App;
use crate::net::driver::{Attachment, Handle, Parting};

/// The same handle, whose application will be [`Metered`] if there is an account. A client's
/// account takes its rate from the bridge's hello.
pub(in crate::net) fn meter(mut handle: Handle, account: Option<Arc<Account>>) -> Handle {
    if let Some(account) = account {
        let (attach, attached) = oneshot::channel::<Attachment>();
        let driver = std::mem::replace(&mut handle.attach, attach);
        let status = account.is_own.then(|| handle.status.clone());
        tokio::spawn(async move {
            if let Ok(app) = attached.await {
                if let Some(status) = status {
                    account.outbound.set_rate(status.borrow().user_rate);
                }
                let _ = driver.send(app.map(|app| Box::new(Metered::new(app, account)) as _));
            }
        });
    }
    handle
}

pub(super) struct Metered {
    app: Box<dyn App>,
    account: Arc<Account>,
    reading: Turn,
    writing: Turn,
}

/// One session's place in a lane. It moves one portion and then waits behind what the others have
/// moved, so none starves.
#[derive(Default)]
struct Turn(Option<Pin<Box<Sleep>>>);

impl Turn {
    /// The most bytes that may move now, if there is a limit.
    fn poll_portion(&mut self, cx: &mut Context<'_>, lane: &Lane) -> Poll<Option<usize>> {
        let Some(rate) = lane.rate() else {
            return Poll::Ready(None);
        };
        if let Some(wait) = &mut self.0 {
            ready!(wait.as_mut().poll(cx));
            self.0 = None;
        }
        // 20 to 60 ms of the rate. One size and one period would show through `random`.
        let least = (rate / 50).clamp(600, 1 << 20) as usize;
        let drawn = getrandom::u32().unwrap_or(0) as usize;
        Poll::Ready(Some(least + drawn % (2 * least)))
    }

    fn charge(&mut self, lane: &Lane, bytes: usize) {
        self.0 = lane.charge(bytes).map(|free| Box::pin(sleep_until(free)));
    }
}

impl Metered {
    pub(super) fn new(app: Box<dyn App>, account: Arc<Account>) -> Self {
        let mut metered = Self {
            app,
            account,
            reading: Turn::default(),
            writing: Turn::default(),
        };
        // Or each new connection would get a portion for nothing.
        metered.reading.charge(&metered.account.outbound, 0);
        metered.writing.charge(&metered.account.inbound, 0);
        metered
    }
}

impl AsyncRead for Metered {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let (app, lane) = (Pin::new(&mut this.app), &this.account.outbound);
        let before = buf.filled().len();
        match ready!(this.reading.poll_portion(cx, lane)) {
            Some(most) if most < buf.remaining() => {
                let mut portion = ReadBuf::new(buf.initialize_unfilled_to(most));
                ready!(app.poll_read(cx, &mut portion))?;
                let len = portion.filled().len();
                buf.advance(len);
            }
            _ => ready!(app.poll_read(cx, buf))?,
        }
        this.reading.charge(lane, buf.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Metered {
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
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        let (app, lane) = (Pin::new(&mut this.app), &this.account.inbound);
        let written = ready!(match ready!(this.writing.poll_portion(cx, lane)) {
            Some(most) => {
                let first = bufs.iter().find(|buf| !buf.is_empty());
                app.poll_write(cx, first.map_or(&[], |buf| &buf[..most.min(buf.len())]))
            }
            None => app.poll_write_vectored(cx, bufs),
        })?;
        this.writing.charge(lane, written);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.app).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.app).poll_shutdown(cx)
    }
}

impl App for Metered {
    fn reset_on_drop(&mut self, reset: bool) {
        self.app.reset_on_drop(reset);
    }

    fn is_gone(&mut self, quiet: Duration) -> bool {
        self.app.is_gone(quiet)
    }

    fn take_error(&mut self) -> Option<io::Error> {
        self.app.take_error()
    }

    fn see_off(self: Box<Self>) -> Parting {
        self.app.see_off()
    }
}
