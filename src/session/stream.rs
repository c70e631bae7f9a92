//! The session over a byte stream.

use std::borrow::Cow;

use super::allowance::Allowance;
use super::closing::Closing;
use super::inbox::{Inbox, Notice};
use super::negotiation::{AwaitingBridgeHello, AwaitingClientShare, Phase};
use super::outbox::Outbox;
use super::queued::{Gaps, Queued};
use super::{Caller, Incoming, SessionError, Wire, frame, patience};
use crate::options::{ClientOptions, WireOptions};
use crate::shape::persona::Opened;
use crate::shape::{Rng, Schedule, Time};

/// One side of one connection. The [module](super) says how to drive it.
pub struct Session {
    phase: Phase,
    pub(super) outbox: Outbox,
    pub(super) inbox: Inbox,
    closing: Closing,
    handshake_deadline: Option<Time>,
    /// On a client: whether the deadline is the default, which grows with a slow shape.
    default_patience: bool,
    /// On a client: the deadline holds until the bridge's READY.
    needs_ready: bool,
    /// On a bridge, until the client's READY.
    allowance: Option<Box<Allowance>>,
    /// The bytes written since the last write that was not just padding.
    trailing_padding: usize,
    is_client: bool,
    own_schedule: bool,
    peer_ready: bool,
    /// On a client, until the bridge's hello, only asked for.
    mux: bool,
    user_rate: Option<u64>,
}

impl Session {
    /// Starts a client at [`Time::ZERO`]. `unix_time` is in seconds.
    pub fn client(options: &ClientOptions, unix_time: u64, rng: Rng) -> Self {
        Self::client_asking(options, false, unix_time, rng)
    }

    /// With `mux`, asks the bridge to take the data for yamux.
    pub(crate) fn client_asking(
        options: &ClientOptions,
        mux: bool,
        unix_time: u64,
        mut rng: Rng,
    ) -> Self {
        let closing = Closing::new(&options.wire, Time::ZERO, 0, &mut rng);
        let (next, outbox) = AwaitingBridgeHello::start(options, mux, unix_time, &mut rng);
        let patience = patience::of_client(options.wire.shape.as_ref());
        Self {
            phase: Phase::BridgeHello(Box::new(next)),
            outbox,
            inbox: Inbox::default(),
            closing,
            handshake_deadline: Some(options.handshake_timeout.unwrap_or(patience)),
            default_patience: options.handshake_timeout.is_none(),
            needs_ready: false,
            allowance: None,
            trailing_padding: 0,
            is_client: true,
            own_schedule: false,
            peer_ready: false,
            mux,
            user_rate: None,
        }
    }

    /// Starts a bridge's answer to a caller whose ticket the replay filter has admitted.
    pub fn bridge(caller: Caller, options: &WireOptions, now: Time, mut rng: Rng) -> Self {
        let closing = Closing::new(options, now, caller.consumed, &mut rng);
        let answer = AwaitingClientShare::start(&caller, options, now, &mut rng);
        let mut session = Self {
            phase: Phase::Abandoned,
            outbox: answer.outbox,
            inbox: Inbox::default(),
            closing,
            handshake_deadline: Some(now + patience::of_bridge(&answer.shape, options)),
            default_patience: false,
            needs_ready: false,
            allowance: Some(Box::new(Allowance::new(now, answer.next.is_err()))),
            trailing_padding: 0,
            is_client: false,
            own_schedule: false,
            peer_ready: false,
            mux: answer.mux,
            user_rate: None,
        };
        session.inbox.start(caller.receiver);
        match answer.next {
            Ok(next) => session.phase = Phase::ClientShare(Box::new(next)),
            Err(refusal) => session.abandon_handshake(now, refusal, true),
        }
        session
    }

    /// Puts the caller's own schedule in place of the shape's, for this side's writes.
    ///
    /// This side then plays no persona, and sends no prefix as a packet of its own. If the schedule
    /// is silent when idle, the peer's persona takes up to 6 s to time out; `shape=off` avoids that.
    pub fn set_schedule(&mut self, schedule: Box<dyn Schedule>) {
        self.outbox.schedule = Opened::new(None, schedule, Time::ZERO);
        self.own_schedule = true;
    }

    /// On a client: lets the handshake's deadline run on until the bridge has reached its upstream.
    /// Without that, a client waits for ever for a bridge that gave up during an outage.
    pub fn require_upstream(&mut self) {
        self.needs_ready = self.is_client;
    }

    /// Takes bytes from the wire, overwriting them, and appends the application's data to `app`.
    ///
    /// A caller that leaves the socket unread for a slow application passes an empty slice, so
    /// that `idle-timeout` does not count the pause.
    pub fn receive(&mut self, now: Time, wire: &mut [u8], app: &mut Vec<u8>) {
        self.receive_pieces(now, wire, |data| app.extend_from_slice(&data));
    }

    /// [`Self::receive`] without the copy: most pieces of data still lie in `wire`.
    pub(crate) fn receive_pieces<'w>(
        &mut self,
        now: Time,
        wire: &'w mut [u8],
        mut app: impl FnMut(Cow<'w, [u8]>),
    ) {
        let mut rest = wire;
        self.closing.note_arrival(now, 0, false);
        if !rest.is_empty() {
            self.outbox.schedule.hear(now, rest.len());
        }
        if let Some(allowance) = &mut self.allowance {
            allowance.earn(rest.len());
        }
        while !rest.is_empty() {
            let len = rest.len().min(self.closing.until_boundary());
            let (mut piece, later) = rest.split_at_mut(len);
            rest = later;
            while let Some(notice) = self.inbox.next(&mut piece, &mut app) {
                self.handle(now, notice);
            }
            self.closing.note_arrival(now, len, self.inbox.has_failed());
        }
    }

    /// The peer closed or reset the connection.
    pub fn receive_fin(&mut self) {
        let error = if self.is_established() {
            SessionError::Truncated
        } else {
            SessionError::HungUp
        };
        self.closing.advance(Wire::Closed, self.is_flushed(), error);
        self.handshake_deadline = None;
    }

    /// When [`Self::write`] is due, given that the application has `queued` bytes waiting.
    pub fn write_deadline(&self, queued: usize) -> Option<Time> {
        let backlog = self
            .outbox
            .backlog(if self.takes_data() { queued } else { 0 });
        self.outbox
            .schedule
            .deadline(backlog)
            .filter(|_| self.closing.wire == Wire::Open)
            .and_then(|due| {
                self.allowance
                    .as_ref()
                    .map_or(Some(due), |allowance| allowance.delay(due))
            })
    }

    /// Appends the write that is due to `wire`, and returns how much of `queued` it used.
    pub fn write(&mut self, now: Time, queued: &[u8], wire: &mut Vec<u8>) -> usize {
        self.write_from(now, Queued::Shared(queued), wire)
    }

    /// [`Self::write`] without the copy: most of a burst is encrypted in `queued`, and stays there.
    pub(crate) fn write_in_place(
        &mut self,
        now: Time,
        queued: &mut [u8],
        wire: &mut Vec<u8>,
    ) -> (usize, Gaps) {
        let mut gaps = Gaps::default();
        let used = self.write_from(now, Queued::Lent(queued, &mut gaps), wire);
        (used, gaps)
    }

    fn write_from(&mut self, now: Time, mut data: Queued, wire: &mut Vec<u8>) -> usize {
        if !self.takes_data() {
            data = Queued::Shared(&[]);
        }
        let (before, has_content) = (self.outbox.sent(), self.outbox.backlog(data.len()) > 0);
        let used = self.outbox.write(now, data, wire);
        let len = (self.outbox.sent() - before) as usize;
        self.trailing_padding = self.trailing_padding.saturating_add(len);
        if has_content {
            self.trailing_padding = 0;
            self.closing.note_progress(now);
        }
        if let Some(allowance) = &mut self.allowance {
            allowance.spend(len);
        }
        self.closing.review(now, self.is_flushed());
        used
    }

    /// Call this every few seconds while the last `unsent` bytes that were written cannot leave.
    /// The peer's application is then reading slowly, and the session waits however long it takes.
    /// Returns whether they are more than padding.
    pub fn note_backpressure(&mut self, now: Time, unsent: usize) -> bool {
        let waits = self.is_established() && unsent > self.trailing_padding;
        if waits {
            self.closing.note_progress(now);
        }
        waits
    }

    /// How much of the application's data is worth queueing.
    pub fn queue_limit(&self) -> usize {
        self.outbox.schedule.queue_limit()
    }

    /// Whether this side is still playing its persona.
    pub(crate) fn is_opening(&self) -> bool {
        self.outbox.schedule.is_opening()
    }

    pub(crate) fn rests_from(&self) -> Option<Time> {
        self.outbox.schedule.rests_from()
    }

    /// On a bridge: tells the client that the upstream is connected.
    pub fn announce_upstream(&mut self) {
        if !self.is_client && self.takes_data() {
            self.outbox.push(frame::READY, Vec::new(), None);
        }
    }

    /// Ends this side's stream. Call it once [`Self::write`] has used all of the data.
    pub fn finish(&mut self, now: Time) {
        if self.takes_data() {
            self.closing.said_end = true;
            self.outbox.push(frame::END, Vec::new(), None);
            self.closing.review(now, false);
        }
    }

    /// The application is gone. The peer is told, unless both streams are already whole.
    pub fn abort(&mut self, now: Time, reason: SessionError) {
        if !self.is_established() {
            self.abandon_handshake(now, reason, false);
        } else if !(self.closing.said_end && self.closing.heard_end) {
            self.closing.error.get_or_insert(reason);
            self.say_abort(reason);
        }
        self.closing.start_grace(now);
    }

    /// The application is gone, but data of it is still queued. Starts the timer that bounds what
    /// is left.
    pub fn orphan(&mut self, now: Time) {
        self.closing.start_grace(now);
    }

    /// When [`Self::handle_timers`] is due.
    pub fn timer_deadline(&self) -> Option<Time> {
        self.handshake_deadline
            .into_iter()
            .chain(self.closing.deadline(self.rests_from()))
            .min()
    }

    /// Acts on the timers that have run out.
    pub fn handle_timers(&mut self, now: Time) {
        if self
            .handshake_deadline
            .is_some_and(|deadline| deadline <= now)
        {
            let error = match self.is_established() {
                true => SessionError::Stalled,
                false => SessionError::NoAnswer,
            };
            self.abandon_handshake(now, error, false);
        }
        if self.is_client {
            self.closing.half_close_when_due(now, self.is_flushed());
        }
        self.closing
            .handle_timers(now, self.is_flushed(), self.rests_from());
    }

    /// Whether the handshake is done. A bridge dials its upstream only then.
    pub fn is_established(&self) -> bool {
        matches!(self.phase, Phase::Established)
    }

    /// Once established: whether both sides agreed that the data is yamux.
    pub(crate) fn is_mux(&self) -> bool {
        self.mux
    }

    /// On a client: the bytes of data per second that the bridge takes from this user.
    pub(crate) fn user_rate(&self) -> Option<u64> {
        self.user_rate
    }

    /// On a client: whether the bridge has reached its upstream.
    pub fn is_upstream_ready(&self) -> bool {
        self.peer_ready
    }

    /// Whether the application's data still has somewhere to go.
    pub fn takes_data(&self) -> bool {
        self.is_established() && !self.closing.said_end && self.closing.error.is_none()
    }

    /// What the application may still expect.
    pub fn incoming(&self) -> Incoming {
        self.closing.incoming()
    }

    /// What to do with the socket.
    pub fn wire(&self) -> Wire {
        self.closing.wire
    }

    /// What went wrong, if anything has.
    pub fn error(&self) -> Option<SessionError> {
        self.closing.error
    }

    /// Gives back the memory of empty buffers. Call it before waiting.
    pub fn shrink(&mut self) {
        self.outbox.shrink();
        self.inbox.shrink();
    }

    fn handle(&mut self, now: Time, notice: Notice) {
        match (notice, &mut self.phase) {
            (Notice::Salt(salt), Phase::BridgeHello(next)) => {
                self.inbox.start(next.take_salt(&salt))
            }
            (Notice::End, Phase::Established) => self.closing.heard_end = true,
            (Notice::Ready, Phase::Established) => {
                self.peer_ready = true;
                self.handshake_deadline = None;
            }
            (Notice::Abort(reason), _) => {
                self.closing.heard_abort = true;
                self.handshake_deadline = None;
                self.abort(now, reason);
                if !self.closing.said_end {
                    self.say_abort(SessionError::Aborted);
                }
            }
            (_, Phase::Abandoned) => {}
            (_, Phase::Established) => self.inbox.fail(),
            (notice, _) => self.step_handshake(now, notice),
        }
        self.closing.review(now, self.is_flushed());
    }

    fn step_handshake(&mut self, now: Time, notice: Notice) {
        let next = match (notice, std::mem::replace(&mut self.phase, Phase::Abandoned)) {
            (Notice::Message(message), Phase::BridgeHello(mut state)) => {
                let settled = state.finish(now, &message, !self.own_schedule, &mut self.outbox);
                settled.map(|settled| {
                    self.inbox.switch(settled.receive_key);
                    self.mux &= settled.mux;
                    self.user_rate = settled.user_rate;
                    let shape = settled.shape?;
                    if self.default_patience {
                        self.handshake_deadline = Some(patience::of_client(Some(&shape)));
                    }
                    Ok(Phase::Established)
                })
            }
            (Notice::Message(message), Phase::ClientShare(mut state)) => state
                .finish(&message, &mut self.outbox)
                .map(|key| Ok(Phase::Switch(key))),
            (Notice::Switch, Phase::Switch(key)) => {
                self.inbox.switch(key);
                Some(Ok(Phase::Ready))
            }
            (Notice::Ready, Phase::Ready) => Some(Ok(Phase::Established)),
            _ => None,
        };
        match next {
            Some(Ok(phase)) => self.phase = phase,
            Some(Err(refusal)) => self.abandon_handshake(now, refusal, true),
            // The handshake's timer runs on, as it would for silence.
            None => self.inbox.fail(),
        }
        if self.is_established() {
            self.handshake_deadline.take_if(|_| !self.needs_ready);
            self.allowance = None;
            self.inbox.admit_data();
        }
    }

    /// A stalled handshake tells the peer nothing, since the stall may be a censor's doing.
    fn abandon_handshake(&mut self, now: Time, reason: SessionError, tell_peer: bool) {
        self.phase = Phase::Abandoned;
        self.handshake_deadline = None;
        self.closing.error.get_or_insert(reason);
        self.closing.start_grace(now);
        if tell_peer {
            self.say_abort(reason);
        }
    }

    fn say_abort(&mut self, reason: SessionError) {
        if !std::mem::replace(&mut self.closing.said_abort, true) {
            self.outbox
                .push(frame::ABORT, frame::abort_body(reason), None);
        }
    }

    fn is_flushed(&self) -> bool {
        self.outbox.backlog(0) == 0
    }
}
