//! The driver's half that faces the application: its two queues, and its ways of ending.

use std::borrow::Cow;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::AsyncWrite;
use tokio::sync::oneshot;

use super::app::{App, PATIENCE, Parting};
use super::{Attachment, CHECK_PERIOD};
use crate::net::buffer::Buffer;
use crate::session::{Incoming, Session, SessionError};
use crate::shape::Time;

/// Of a stream that will never be whole, the application has this long to read what did arrive.
pub(in crate::net) const LAST_CALL: Duration = Duration::from_secs(3);
/// How long an application may go without reading, once what it writes has nowhere to go. It may
/// be blocked in that write, and only a reset can tell it.
pub(in crate::net) const STUCK: Duration = Duration::from_secs(30);

enum Slot {
    Awaited(oneshot::Receiver<Attachment>),
    Attached(Box<dyn App>),
    Released,
}

#[derive(Clone, Copy, PartialEq)]
enum Half {
    Open,
    Ended,
    Failed,
}

pub(super) struct AppSide {
    slot: Slot,
    /// Read from the application, for the session.
    pub(super) outbound: Buffer,
    /// From the session, to be written to the application.
    pub(super) inbound: Buffer,
    reading: Half,
    writing: Half,
    /// The end that a read reports next is not a clean one.
    was_cut: bool,
    /// The application has yet to flush what it was given.
    unflushed: bool,
    /// Some of the peer's data never reached the application.
    pub(super) lost_inbound: bool,
    /// Some of the application's data never reached the session.
    lost_outbound: bool,
    /// When data was last on its way to the application, or from it.
    last_activity: Time,
    /// When to reset the application rather than wait for it to read.
    cut_at: Option<Time>,
    next_check: Option<Time>,
    pub(super) parting: Parting,
}

impl AppSide {
    pub(super) fn new(attachment: oneshot::Receiver<Attachment>) -> Self {
        Self {
            slot: Slot::Awaited(attachment),
            outbound: Buffer::default(),
            inbound: Buffer::default(),
            reading: Half::Open,
            writing: Half::Open,
            was_cut: false,
            unflushed: false,
            lost_inbound: false,
            lost_outbound: false,
            last_activity: Time::ZERO,
            cut_at: None,
            next_check: None,
            parting: None,
        }
    }

    /// When [`Self::check`] is due.
    pub(super) fn deadline(&self) -> Option<Time> {
        self.next_check.into_iter().chain(self.cut_at).min()
    }

    /// An application cannot be late for a reply to what has not even left.
    pub(super) fn note_activity(&mut self, now: Time) {
        self.last_activity = now;
    }

    pub(super) fn is_released(&self) -> bool {
        matches!(self.slot, Slot::Released)
    }

    /// Whether nothing is left to pass on, in either direction.
    pub(super) fn is_done(&self, session: &Session) -> bool {
        match self.slot {
            // One that has yet to arrive may still want what the peer sent.
            Slot::Awaited(_) => session.incoming() == Incoming::Broken && self.inbound.is_empty(),
            Slot::Attached(_) => {
                let broken = session.incoming() == Incoming::Broken && self.inbound.is_empty();
                (self.writing != Half::Open || broken) && !session.takes_data()
            }
            Slot::Released => false,
        }
    }

    pub(super) fn release(&mut self) {
        if let Slot::Attached(app) = std::mem::replace(&mut self.slot, Slot::Released)
            && self.writing == Half::Ended
        {
            self.parting = app.see_off();
        }
        (self.next_check, self.cut_at) = (None, None);
        self.outbound.clear();
    }

    /// Reads from the application. Returns whether anything changed.
    pub(super) fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        now: Time,
        session: &mut Session,
    ) -> bool {
        if self.poll_attach(cx, now, session) {
            return true;
        }
        let Slot::Attached(app) = &mut self.slot else {
            return false;
        };
        let limit = session.queue_limit();
        let refused = !session.takes_data() && (self.lost_outbound || session.error().is_none());
        if self.reading != Half::Open || refused {
            return false;
        }
        if self.outbound.len() > limit / 2 {
            if self.writing != Half::Failed {
                self.next_check.get_or_insert(now + CHECK_PERIOD);
            }
            return false;
        }
        match self
            .outbound
            .poll_fill(cx, app, limit - self.outbound.len())
        {
            Poll::Pending => return false,
            Poll::Ready(Ok(0)) if !self.was_cut => {
                self.reading = Half::Ended;
                self.last_activity = now;
                self.next_check = Some(now + CHECK_PERIOD);
            }
            Poll::Ready(Ok(0) | Err(_)) => {
                self.reading = Half::Failed;
                self.fail_writing(now, session);
            }
            Poll::Ready(Ok(_)) => {}
        }
        true
    }

    /// Tells the session how the application ended, once it has taken all that came before.
    pub(super) fn pass_on_ending(&mut self, now: Time, session: &mut Session) {
        if !session.takes_data() {
            self.lost_outbound |= !self.outbound.is_empty();
            self.outbound.clear();
        }
        if self.outbound.is_empty() && self.reading != Half::Open {
            if self.reading == Half::Ended {
                session.finish(now);
            }
            if self.reading == Half::Failed || self.writing == Half::Failed {
                session.abort(now, SessionError::Aborted);
            }
        }
    }

    /// Writes data straight from where it was decrypted, and queues only what does not go at once.
    pub(super) fn deliver(
        &mut self,
        cx: &mut Context<'_>,
        now: Time,
        pieces: &[Cow<[u8]>],
        session: &mut Session,
    ) {
        let mut slices: Vec<_> = pieces
            .iter()
            .filter(|piece| !piece.is_empty())
            .map(|piece| IoSlice::new(piece))
            .collect();
        match &mut self.slot {
            Slot::Attached(app) if !slices.is_empty() && self.writing == Half::Open => {
                self.last_activity = now;
                if let Err(error) = self.inbound.pass(cx, app, &mut slices) {
                    self.lost_inbound = true;
                    self.note_error(&error, now, session);
                }
            }
            _ => self.inbound.extend(&slices),
        }
    }

    /// Writes what is queued for the application. Returns whether its queue has emptied or its state has changed.
    pub(super) fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        now: Time,
        session: &mut Session,
    ) -> bool {
        let app = match &mut self.slot {
            Slot::Awaited(_) => return false,
            Slot::Attached(app) if self.writing == Half::Open => app,
            _ => return self.discard_inbound(),
        };
        let had_data = !self.inbound.is_empty();
        if had_data {
            self.last_activity = now;
        }
        let waiting = self.inbound.len();
        let mut outcome = self.inbound.poll_drain(cx, app);
        if self.inbound.len() < waiting && session.incoming() == Incoming::Ended {
            self.cut_at = None;
        }
        self.unflushed = !matches!(outcome, Poll::Ready(Ok(())));
        if !self.unflushed && session.incoming() == Incoming::Ended {
            app.reset_on_drop(false);
            outcome = Pin::new(app)
                .poll_shutdown(cx)
                .map_ok(|()| self.writing = Half::Ended);
            self.unflushed = outcome.is_pending();
        }
        match outcome {
            Poll::Pending => false,
            Poll::Ready(Ok(())) => had_data || self.writing == Half::Ended,
            Poll::Ready(Err(error)) => {
                self.note_error(&error, now, session);
                true
            }
        }
    }

    /// Keeps a session that has failed from waiting for ever on an application that does not read.
    pub(super) fn bound_wait(&mut self, now: Time, session: &mut Session) {
        let patience = match session.incoming() {
            _ if self.is_released() || self.writing != Half::Open => return,
            Incoming::Broken => LAST_CALL,
            Incoming::Ended if self.lost_outbound => STUCK,
            _ => return,
        };
        if *self.cut_at.get_or_insert(now + patience) <= now {
            self.fail_writing(now, session);
        }
    }

    /// Looks, when it is time, whether an application that is not being read is still there.
    pub(super) fn check(&mut self, now: Time, session: &mut Session) {
        let (Slot::Attached(app), Some(_)) =
            (&mut self.slot, self.next_check.take_if(|due| *due <= now))
        else {
            return;
        };
        if self.reading == Half::Open {
            if let Some(error) = app.take_error() {
                self.note_error(&error, now, session);
            }
            return;
        }
        if !self.outbound.is_empty() || !self.inbound.is_empty() || self.unflushed {
            self.last_activity = now;
        }
        let quiet = now - self.last_activity;
        let gone = if self.writing == Half::Open {
            app.is_gone(quiet)
        } else {
            quiet > PATIENCE
        };
        if gone {
            self.fail_writing(now, session);
        } else {
            self.next_check = Some(now + CHECK_PERIOD);
        }
    }

    /// A socket reports its error once, and a read then finds an end. That end is a clean one only
    /// if a FIN came before the error, which the system shows as a broken pipe.
    fn note_error(&mut self, error: &io::Error, now: Time, session: &mut Session) {
        use io::ErrorKind::{BrokenPipe, NotConnected};
        self.was_cut |= !matches!(error.kind(), BrokenPipe | NotConnected);
        self.fail_writing(now, session);
    }

    fn discard_inbound(&mut self) -> bool {
        let had_data = !self.inbound.is_empty();
        self.lost_inbound |= had_data | std::mem::take(&mut self.unflushed);
        self.inbound.clear();
        had_data
    }

    fn fail_writing(&mut self, now: Time, session: &mut Session) {
        self.writing = Half::Failed;
        self.discard_inbound();
        (self.next_check, self.cut_at) = (None, None);
        session.orphan(now);
    }

    fn poll_attach(&mut self, cx: &mut Context<'_>, now: Time, session: &mut Session) -> bool {
        let Slot::Awaited(attachment) = &mut self.slot else {
            return false;
        };
        let Poll::Ready(attachment) = Pin::new(attachment).poll(cx) else {
            return false;
        };
        match attachment.unwrap_or(Err(SessionError::Aborted)) {
            Ok(app) => {
                self.slot = Slot::Attached(app);
                session.announce_upstream();
            }
            Err(reason) => {
                session.abort(now, reason);
                self.release();
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, BufWriter, duplex};
    use tokio::time::sleep;

    use crate::net::Plain;
    use crate::net::driver::tests::{options, seconds, tunnel};
    use crate::shape::Shape;

    #[tokio::test(start_paused = true)]
    async fn what_an_application_has_buffered_arrives_or_is_reported_lost() {
        for reads in [true, false] {
            let (client, bridge, _) = tunnel(&options(Shape::Off)).await;
            let ((ours, mut reader), mut bridge) = (duplex(100), bridge.into_stream());
            let relay = tokio::spawn(client.relay(Plain(BufWriter::new(ours))));
            reader.shutdown().await.unwrap();
            bridge.write_all(&[7; 1000]).await.unwrap();
            bridge.shutdown().await.unwrap();
            sleep(seconds(3600)).await;
            if reads {
                assert_eq!(reader.read_to_end(&mut Vec::new()).await.unwrap(), 1000);
            }
            drop(reader);
            assert_eq!(relay.await.unwrap().is_ok(), reads);
        }
    }
}
