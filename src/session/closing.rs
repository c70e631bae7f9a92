//! The close rule.
//!
//! Nothing here is told that a record failed, apart from `close=boundary`. A failed side merely
//! never hears the peer's end, so it behaves like one whose peer sends only padding.

use std::num::NonZeroU64;
use std::time::Duration;

use rand::RngExt;

use super::SessionError;
use crate::options::WireOptions;
use crate::shape::{Rng, Time};

/// What the application may still expect from the peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Incoming {
    /// More data may come.
    Open,
    /// The peer ended its stream: pass on what has arrived, then a clean end.
    Ended,
    /// The stream will never be whole: pass on what has arrived, then a reset.
    Broken,
}

/// What to do with the socket. The states follow each other in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wire {
    /// Read, and write on the schedule.
    Open,
    /// Shut down writing and keep reading, so that the peer gets no RST.
    Draining,
    /// Time is up. A client closes. A bridge holds the socket with the probes, and only reads.
    Abandoned,
    /// The peer has closed, or `idle-timeout` ran out: close.
    Closed,
}

/// Added to the last timer once both streams are whole. A slow reader may still be working through
/// what the kernel holds, and closing now would cut it off. A failed side never gets this far.
const DRAIN_TIME: Duration = Duration::from_secs(600);

/// How long a client that has shut down writing waits for the bridge's FIN.
const LAST_WAIT: Duration = Duration::from_secs(24 * 3600);

pub(super) struct Closing {
    pub(super) wire: Wire,
    /// The first thing that went wrong.
    pub(super) error: Option<SessionError>,
    /// The peer's end of stream has opened.
    pub(super) heard_end: bool,
    pub(super) heard_abort: bool,
    /// This side's last word is queued.
    pub(super) said_end: bool,
    pub(super) said_abort: bool,
    /// Drawn at the start, so that no later event can change them.
    linger: Duration,
    grace: Duration,
    shut_down_at: Option<Time>,
    give_up_at: Option<Time>,
    idle_timeout: Option<Duration>,
    last_arrival: Time,
    close_every: Option<NonZeroU64>,
    received: u64,
}

impl Closing {
    pub(super) fn new(options: &WireOptions, now: Time, received: usize, rng: &mut Rng) -> Self {
        Self {
            wire: Wire::Open,
            error: None,
            heard_end: false,
            heard_abort: false,
            said_end: false,
            said_abort: false,
            linger: Duration::from_micros(rng.random_range(10_000..150_000)),
            grace: Duration::from_millis(rng.random_range(20_000..60_000)),
            shut_down_at: None,
            give_up_at: None,
            idle_timeout: options.idle_timeout,
            last_arrival: now,
            close_every: options.close_every,
            received: received as u64,
        }
    }

    pub(super) fn incoming(&self) -> Incoming {
        match (self.heard_end, self.error) {
            (true, _) => Incoming::Ended,
            (false, Some(_)) => Incoming::Broken,
            (false, None) => Incoming::Open,
        }
    }

    /// How many bytes may arrive before `close=boundary` must be checked.
    pub(super) fn until_boundary(&self) -> usize {
        let distance = self
            .close_every
            .map(|every| every.get() - self.received % every);
        distance
            .and_then(|distance| distance.try_into().ok())
            .unwrap_or(usize::MAX)
    }

    pub(super) fn note_arrival(&mut self, now: Time, bytes: usize, failed: bool) {
        self.last_arrival = now;
        self.received += bytes as u64;
        if failed
            && self
                .close_every
                .is_some_and(|every| self.received % every == 0)
        {
            self.advance(Wire::Draining, false, SessionError::Truncated);
            self.start_grace(now);
        }
    }

    /// Starts the linger once both sides have said their last and ours has left.
    pub(super) fn review(&mut self, now: Time, flushed: bool) {
        if self.said_end && self.heard_end && self.grace < DRAIN_TIME {
            self.grace += DRAIN_TIME;
            self.give_up_at = Some(now + self.grace);
        }
        if flushed && (self.said_end || self.said_abort) && (self.heard_end || self.heard_abort) {
            self.shut_down_at.get_or_insert(now + self.linger);
        }
    }

    /// The application is gone, so one timer bounds what is left.
    pub(super) fn start_grace(&mut self, now: Time) {
        self.give_up_at.get_or_insert(now + self.grace);
    }

    /// What the application left is not cut short, by a slow schedule or by a slow reader.
    pub(super) fn note_progress(&mut self, now: Time) {
        self.give_up_at = self.give_up_at.map(|_| now + self.grace);
    }

    /// A client whose application closed cleanly gives up with a FIN, and reads on. Its last bytes
    /// may lie in a proxy on the way to a slow reader, and a closed socket would answer the bridge's
    /// padding with a reset, which destroys them.
    pub(super) fn half_close_when_due(&mut self, now: Time, flushed: bool) {
        if self.said_end && self.grace < LAST_WAIT && self.give_up_at.is_some_and(|at| at <= now) {
            self.advance(Wire::Draining, flushed, SessionError::Truncated);
            self.grace = LAST_WAIT;
            self.note_progress(now);
        }
    }

    /// Moves the wire on. Unless both streams are whole, that is an error.
    pub(super) fn advance(&mut self, wire: Wire, flushed: bool, error: SessionError) {
        if self.wire == Wire::Open && !(self.heard_end && self.said_end && flushed) {
            self.error.get_or_insert(error);
        }
        self.wire = self.wire.max(wire);
    }

    /// `rest` is the schedule's [`rests_from`](crate::shape::Schedule::rests_from).
    pub(super) fn deadline(&self, rest: Option<Time>) -> Option<Time> {
        let timers = [self.shut_down_after(rest), self.give_up_at, self.idle_at()];
        timers
            .into_iter()
            .flatten()
            .min()
            .filter(|_| self.wire < Wire::Abandoned)
    }

    pub(super) fn handle_timers(&mut self, now: Time, flushed: bool, rest: Option<Time>) {
        let due = |at: Option<Time>| at.is_some_and(|at| at <= now);
        if due(self.idle_at()) {
            self.advance(Wire::Closed, flushed, SessionError::Idle);
        } else if due(self.give_up_at) {
            self.advance(Wire::Abandoned, flushed, SessionError::Truncated);
        } else if due(self.shut_down_after(rest)) {
            self.advance(Wire::Draining, true, SessionError::Aborted);
        }
    }

    fn shut_down_after(&self, rest: Option<Time>) -> Option<Time> {
        let at = self.shut_down_at.filter(|_| self.wire == Wire::Open)?;
        Some(at.max(rest?))
    }

    fn idle_at(&self) -> Option<Time> {
        self.idle_timeout.map(|timeout| self.last_arrival + timeout)
    }
}
