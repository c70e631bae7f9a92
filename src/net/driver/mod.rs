//! The task that moves bytes and time between a session, its socket and its application.

mod app;
mod app_side;
mod clock;
mod handle;
#[cfg(test)]
pub(super) mod tests;
mod vitals;
mod wire;

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{oneshot, watch};
use tokio::time::Instant;

pub(super) use self::app::Parting;
pub use self::app::{App, Plain};
use self::app_side::AppSide;
pub(super) use self::app_side::{LAST_CALL, STUCK};
use self::clock::Timer;
pub(super) use self::handle::{Attachment, Handle, Status};
use self::wire::Watch;
use super::buffer::Buffer;
use super::metrics::Metrics;
use super::process::{SESSIONS, os_rng};
use crate::session::{Incoming, Session, Wire};
use crate::shape::Time;

const READ_SIZE: usize = 256 * 1024;
/// The wire goes unread while the application is this far behind, which slows the sender.
const INBOUND_LIMIT: usize = 64 * 1024;
/// The same once the connection has ended. It is more than a system holds for a socket, and only
/// by reading all that does a session learn whether its stream is whole.
const LAST_INBOUND_LIMIT: usize = 64 << 20;
/// How often the driver asks after a socket or an application that would not wake it.
pub(super) const CHECK_PERIOD: Duration = Duration::from_secs(5);
/// A task lets others run after this many rounds, so one fast peer cannot starve the rest.
const ROUNDS_PER_TURN: usize = 6;
const WRITES_PER_ROUND: usize = 16;
/// The longest that a crowded process leaves arrivals to wait for a session's next write.
const READ_DELAY: Duration = Duration::from_millis(25);

/// The connection to the peer.
///
/// A session watches a [`tokio::net::TcpStream`] for a dead path. Any other stream must report one
/// itself, by failing a read or a write.
pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Socket for T {}

/// Takes over a socket whose session has given up, with the time of its last byte.
pub(super) type Keeper<S> = Box<dyn FnOnce(S, Instant) + Send>;

pub(super) struct Driver<S> {
    session: Session,
    socket: Option<S>,
    watch: Watch,
    app: AppSide,
    /// Dropped with the last handle, since a bridge keeps none and the channel is large.
    status: Option<watch::Sender<Status>>,
    /// What is left of the last write, if the socket did not take it whole.
    unsent: Buffer,
    can_write: bool,
    /// The socket has not finished with the last write.
    blocked: bool,
    start: Instant,
    timer: Timer,
    /// When the timer last fired. Writes on the clock wait for the timer itself: if any wake-up
    /// could send one, they would leave slightly earlier whenever there is traffic.
    fired: Time,
    last_arrival: Time,
    paused: bool,
    pub(super) keeper: Option<Keeper<S>>,
    pub(super) metrics: Option<Arc<Metrics>>,
}

enum Turn {
    Again,
    Done,
}

impl<S: Socket> Driver<S> {
    /// The session's time counts from now.
    pub(super) fn new(mut session: Session, socket: S) -> (Box<Self>, Handle) {
        session.require_upstream();
        wire::keep_alive(&socket, &mut os_rng());
        let (attach, attachment) = oneshot::channel();
        let (status, watcher) = watch::channel(Status::default());
        let start = Instant::now();
        let driver = Self {
            session,
            socket: Some(socket),
            watch: Watch::default(),
            app: AppSide::new(attachment),
            status: Some(status),
            unsent: Buffer::default(),
            can_write: true,
            blocked: false,
            start,
            timer: Timer::new(),
            fired: Time::ZERO,
            last_arrival: Time::ZERO,
            paused: false,
            keeper: None,
            metrics: None,
        };
        (
            Box::new(driver),
            Handle {
                attach,
                status: watcher,
            },
        )
    }

    /// Gives the session bytes that were read before it began.
    pub(super) fn receive(&mut self, bytes: &mut [u8]) {
        self.session
            .receive(Time::ZERO, bytes, self.app.inbound.tail(0));
    }

    /// The application's socket may outlast the session, so await what this returns.
    pub(super) async fn run(mut self: Box<Self>) -> Parting {
        let _running = SESSIONS.subscribe();
        while let Turn::Again = poll_fn(|cx| self.poll_turn(cx)).await {
            tokio::task::yield_now().await;
        }
        self.app.parting
    }

    fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<Turn> {
        for _ in 0..ROUNDS_PER_TURN {
            let now = self.start.elapsed();
            let unsent = if self.blocked {
                usize::MAX
            } else {
                self.watch.unsent
            };
            if self.session.note_backpressure(now, unsent) {
                self.app.note_activity(now);
            }
            // The clock's write goes first, so that its time does not depend on the other work.
            let mut busy = self.poll_timer(cx) && self.poll_write(cx, now);
            if let Some(socket) = &self.socket {
                self.watch.check(now, socket, self.paused);
            }
            let wake = !self.reads_at_ticks(now);
            busy |= self.poll_read(cx, now, wake);
            self.session.handle_timers(now);
            self.app.check(now, &mut self.session);
            if self.session.incoming() == Incoming::Ended {
                // A `Stream` on another thread must know that the end is clean before it sees it.
                self.publish();
            }
            busy |= self.app.poll_write(cx, now, &mut self.session);
            busy |= self.app.poll_read(cx, now, &mut self.session);
            busy |= self.poll_write(cx, now);
            self.app.bound_wait(now, &mut self.session);
            self.poll_close(cx);
            self.publish();
            let parting = &mut self.app.parting;
            parting.take_if(|parting| parting.as_mut().poll(cx).is_ready());
            if self.socket.is_none() && self.app.is_released() {
                return Poll::Ready(Turn::Done);
            }
            if !busy && (wake || self.reads_at_ticks(now)) && !self.poll_timer(cx) {
                self.park();
                return Poll::Pending;
            }
        }
        self.park();
        Poll::Ready(Turn::Again)
    }

    /// Sets the timer to the next deadline, and returns whether that has come.
    fn poll_timer(&mut self, cx: &mut Context<'_>) -> bool {
        let writable = self.can_write && !self.blocked;
        let write = self
            .session
            .write_deadline(self.app.outbound.len())
            .filter(|_| writable);
        let deadlines = [
            write,
            self.watch.deadline(),
            self.session.timer_deadline(),
            self.app.deadline(),
        ];
        let Some(next) = deadlines.into_iter().flatten().min() else {
            return false;
        };
        if next > self.fired {
            if self.timer.poll_until(cx, self.start + next).is_pending() {
                return false;
            }
            self.fired = self.start.elapsed().max(next);
        }
        true
    }

    /// Whether arrivals can wait for the next write, which halves the wake-ups of a clocked
    /// session. It depends on the load and the schedule, never on what arrives.
    fn reads_at_ticks(&self, now: Time) -> bool {
        let soon = |due| due > Time::ZERO && due <= now + READ_DELAY;
        self.timer.is_crowded()
            && self.can_write
            && !self.blocked
            && self
                .session
                .write_deadline(self.app.outbound.len())
                .is_some_and(soon)
    }

    /// With `wake`, later arrivals wake the task.
    fn poll_read(&mut self, cx: &mut Context<'_>, now: Time, wake: bool) -> bool {
        let Some(socket) = &mut self.socket else {
            return false;
        };
        let limit = if self.watch.ended {
            LAST_INBOUND_LIMIT
        } else {
            INBOUND_LIMIT
        };
        let was_paused = std::mem::replace(&mut self.paused, self.app.inbound.len() >= limit);
        if self.paused && !was_paused {
            self.watch.arm(now);
        }
        if self.paused || was_paused {
            self.session.receive(now, &mut [], &mut Vec::new());
        }
        if self.paused {
            return false;
        }
        let mut arrived = Buffer::default();
        let waker = if wake { cx.waker() } else { Waker::noop() };
        let outcome = arrived.poll_fill(&mut Context::from_waker(waker), socket, READ_SIZE);
        match outcome {
            Poll::Pending => {}
            Poll::Ready(Ok(0) | Err(_)) => self.session.receive_fin(),
            Poll::Ready(Ok(len)) => {
                let mut pieces = Vec::new();
                self.session
                    .receive_pieces(now, arrived.contents(), |data| pieces.push(data));
                self.last_arrival = now;
                if let Some(metrics) = &self.metrics {
                    metrics
                        .received
                        .add(len, pieces.iter().map(|data| data.len()).sum());
                }
                self.app.deliver(cx, now, &pieces, &mut self.session);
            }
        }
        arrived.give_back();
        outcome.is_ready()
    }

    /// Makes the writes that are due, each with one call to the socket.
    fn poll_write(&mut self, cx: &mut Context<'_>, now: Time) -> bool {
        let mut wrote = false;
        for _ in 0..WRITES_PER_ROUND {
            self.app.pass_on_ending(now, &mut self.session);
            let Some(socket) = self.socket.as_mut().filter(|_| self.can_write) else {
                break;
            };
            let drained = self.unsent.poll_drain(cx, socket);
            self.blocked = drained.is_pending();
            match drained {
                Poll::Pending => break,
                Poll::Ready(Err(_)) => return self.fail_writing(),
                Poll::Ready(Ok(())) => {}
            }
            // A queue that is topped up keeps the writes of a bulk transfer large.
            if wrote {
                self.app.poll_read(cx, now, &mut self.session);
            }
            let queued = self.app.outbound.len();
            if self
                .session
                .write_deadline(queued)
                .is_none_or(|due| due > self.fired)
            {
                break;
            }
            let (data, wire) = (
                self.app.outbound.contents(),
                self.unsent.tail(queued + 2048),
            );
            // Any other socket would make a write of each piece.
            let (used, gaps) = match socket.is_write_vectored() {
                true => self.session.write_in_place(now, data, wire),
                false => (self.session.write(now, data, wire), Default::default()),
            };
            let (mut len, mut outcome) = (self.unsent.len(), Ok(()));
            if !gaps.is_empty() {
                let mut wire = std::mem::take(&mut self.unsent);
                let mut pieces = gaps.fill(wire.contents(), data);
                len = pieces.iter().map(|piece| piece.len()).sum();
                outcome = self.unsent.pass(cx, socket, &mut pieces);
                wire.give_back();
            }
            self.app.outbound.consume(used);
            if let Some(metrics) = &self.metrics {
                metrics.sent.add(len, used);
            }
            self.watch.arm(now);
            if outcome.is_err() {
                return self.fail_writing();
            }
            wrote = true;
        }
        wrote
    }

    /// What the peer sent before it reset may still be there to read.
    fn fail_writing(&mut self) -> bool {
        (self.can_write, self.watch.ended) = (false, true);
        true
    }

    fn poll_close(&mut self, cx: &mut Context<'_>) {
        let Some(socket) = &mut self.socket else {
            return;
        };
        match self.session.wire() {
            Wire::Open => {}
            Wire::Draining => {
                if self.can_write && self.unsent.is_empty() {
                    self.can_write = Pin::new(socket).poll_shutdown(cx).is_pending();
                    self.watch.arm(self.start.elapsed());
                }
            }
            wire @ (Wire::Abandoned | Wire::Closed) => {
                self.can_write = false;
                self.unsent.clear();
                (self.blocked, self.watch) = (false, Watch::default());
                let keeper = self.keeper.take().filter(|_| wire == Wire::Abandoned);
                if let (Some(socket), Some(keep)) = (self.socket.take(), keeper) {
                    keep(socket, self.start + self.last_arrival);
                }
            }
        }
    }

    fn publish(&mut self) {
        let done = self.app.is_done(&self.session);
        self.status.take_if(|status| status.is_closed());
        if let Some(status) = &self.status {
            let old = *status.borrow();
            let new = Status {
                established: old.established || self.session.is_established(),
                mux: self.session.is_mux(),
                user_rate: self.session.user_rate(),
                upstream_ready: self.session.is_upstream_ready(),
                whole: self.session.incoming() == Incoming::Ended && !self.app.lost_inbound,
                error: self.session.error(),
                app_done: done || self.app.is_released(),
            };
            if new != old {
                status.send_replace(new);
            }
        }
        // Only now, so that whoever sees the application's stream close also sees why.
        if done {
            self.app.release();
        }
    }

    fn park(&mut self) {
        self.session.shrink();
        for buffer in [
            &mut self.unsent,
            &mut self.app.inbound,
            &mut self.app.outbound,
        ] {
            buffer.park();
        }
    }
}
