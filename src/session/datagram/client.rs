//! A client: keeps one session going for as long as its application has a use for it.

use std::time::Duration;

use rand::{CryptoRng, RngExt};

use super::attempt::Attempt;
use super::plan::Plan;
use super::queue::Queue;
use super::{Drops, Entropy, TunnelId, draw_millis};
use crate::options::{ClientOptions, OptionError};
use crate::session::SessionError;
use crate::shape::{Direction, Time};

/// After this many attempts in a row have failed, only a new message starts another.
const RETRIES: u32 = 8;
/// The bounds, in milliseconds, of the pause after a failure. It doubles from first to longest.
const FIRST_PAUSE: u64 = 1000;
const LONGEST_PAUSE: u64 = 4000;
/// Makes an attempt outlast a tick of the slowest `constant`.
const LONG_STRETCH: u32 = 4;

/// The client's side of a tunnel. It is silent until it has a message to send.
pub struct Client {
    options: ClientOptions,
    plan: Plan,
    tunnel: TunnelId,
    queue: Queue,
    attempt: Option<Attempt>,
    attempts: u64,
    retries_left: u32,
    /// The bound of the next pause, and the factor on the next attempt's patience.
    pause: u64,
    stretch: u32,
    /// Attempts in a row that the bridge did not finish.
    failures: u64,
    /// A client that was refused or ignored does not ask again at once.
    not_before: Time,
    last_message: Time,
    idle_timeout: Duration,
    error: Option<SessionError>,
    scratch: Vec<u8>,
    entropy: Entropy,
}

impl Client {
    /// How long a flow may go without a message, unless `idle-timeout` says otherwise.
    pub const IDLE_TIMEOUT: Duration = Duration::from_secs(180);

    /// A client with no session yet.
    ///
    /// Every handshake draws its secrets from `entropy`, which should be the operating system. A
    /// seeded generator would give all past keys to whoever reads its state.
    pub fn new(
        options: ClientOptions,
        mut entropy: impl CryptoRng + Send + 'static,
    ) -> Result<Self, OptionError> {
        let plan = Plan::of(&options.wire, Direction::Up)?;
        Ok(Self {
            options,
            queue: Queue::new(&plan),
            plan,
            tunnel: TunnelId(entropy.random(), None),
            attempt: None,
            attempts: 0,
            retries_left: 0,
            pause: FIRST_PAUSE,
            stretch: 1,
            failures: 0,
            not_before: Time::ZERO,
            last_message: Time::ZERO,
            idle_timeout: Duration::MAX,
            error: None,
            scratch: Vec::new(),
            entropy: Box::new(entropy),
        })
    }

    /// Asks for a session without sending a message.
    pub fn wake(&mut self, now: Time) {
        self.last_message = now;
        self.retries_left = RETRIES;
    }

    /// Gives the next handshake these options, which may be another bridge's. Queued messages stay.
    pub(crate) fn redirect(&mut self, options: &ClientOptions) -> Result<(), OptionError> {
        self.plan = Plan::of(&options.wire, Direction::Up)?;
        self.options = options.clone();
        // Two bridges must not be able to tell that they had the same client.
        self.tunnel = TunnelId(self.entropy.random(), None);
        self.attempt = None;
        Ok(())
    }

    /// Starts the next handshake at once, because it has somewhere new to go.
    pub(crate) fn restart(&mut self, now: Time) {
        (self.attempt, self.not_before, self.stretch) = (None, now, 1);
        self.retries_left = self.retries_left.max(1);
    }

    /// Starts the current handshake again, because none of it could be sent.
    pub(crate) fn repeat(&mut self, now: Time) {
        if self.attempt.take().is_some() {
            self.retries_left += 1;
        }
        self.not_before = now;
    }

    /// Whether a handshake is under way, and nothing of the bridge's reply has come.
    pub(crate) fn is_unanswered(&self) -> bool {
        self.attempt
            .as_ref()
            .is_some_and(|attempt| !attempt.confirmed && !attempt.is_halfway())
    }

    /// Queues a message, or counts it in [`Self::take_drops`].
    pub fn send(&mut self, now: Time, flow: u32, message: &[u8]) {
        self.wake(now);
        self.queue.push(now, flow, message);
    }

    /// Takes a datagram, and passes the flow and the bytes of each new message to `deliver`.
    pub fn receive(&mut self, now: Time, datagram: &[u8], mut deliver: impl FnMut(u32, &[u8])) {
        let Some(attempt) = &mut self.attempt else {
            return;
        };
        let received = attempt.receive(
            now,
            (datagram, &mut self.scratch),
            (&self.options, &mut self.queue),
            |flow, message| {
                self.last_message = now;
                deliver(flow, message);
            },
        );
        if let Err(refusal) = received {
            self.not_before = attempt.expiry;
            (self.attempt, self.retries_left, self.error) = (None, 0, Some(refusal));
        } else if attempt.confirmed {
            (self.retries_left, self.failures) = (RETRIES, 0);
            (self.pause, self.stretch) = (FIRST_PAUSE, 1);
        }
    }

    /// When [`Self::write`] is due.
    pub fn deadline(&self) -> Option<Time> {
        match &self.attempt {
            Some(attempt) => Some(attempt.outbox.deadline(&self.queue).min(attempt.expiry)),
            None => (self.retries_left > 0).then_some(self.not_before),
        }
    }

    /// Puts a datagram in `wire` if one is due. Call it until it returns false.
    ///
    /// `unix_time` gives seconds since 1970, and is called only when a handshake starts.
    pub fn write(&mut self, now: Time, unix_time: impl Fn() -> u64, wire: &mut Vec<u8>) -> bool {
        while self.deadline().is_some_and(|deadline| deadline <= now) {
            let idle = now.saturating_sub(self.last_message) >= self.idle_timeout;
            match &mut self.attempt {
                None => self.start(now, unix_time()),
                Some(attempt) if attempt.confirmed && idle && self.queue.is_empty() => {
                    (self.attempt, self.retries_left) = (None, 0);
                }
                Some(attempt) if attempt.confirmed && attempt.expiry <= now => {
                    (self.attempt, self.error) = (None, None);
                }
                Some(attempt) if attempt.expiry <= now => {
                    let halfway = attempt.is_halfway();
                    self.back_off(now, halfway);
                }
                Some(attempt) => {
                    if attempt.outbox.write(now, &mut self.queue, wire) {
                        return true;
                    }
                }
            }
        }
        false
    }

    /// How many sessions have been started. Give each a new socket: the old one may be bound to an
    /// address that is gone, and a shared port would link the sessions.
    pub fn attempts(&self) -> u64 {
        self.attempts
    }

    /// Whether both sides have finished the handshake of the current session.
    pub fn is_established(&self) -> bool {
        self.attempt
            .as_ref()
            .is_some_and(|attempt| attempt.confirmed)
    }

    /// Why the latest handshake failed, once.
    pub fn take_error(&mut self) -> Option<SessionError> {
        self.error.take()
    }

    /// The messages dropped since the last call.
    pub fn take_drops(&mut self) -> Drops {
        std::mem::take(&mut self.queue.drops)
    }

    /// A bridge that has begun to answer earns a long attempt. A silent one may be slow too, but
    /// gets only a few, since they delay the move to a new socket or to its next address.
    fn back_off(&mut self, now: Time, halfway: bool) {
        (self.attempt, self.error) = (None, Some(SessionError::NoAnswer));
        self.not_before = now + draw_millis(self.pause / 4..self.pause, &mut self.entropy);
        self.pause = (2 * self.pause).min(LONGEST_PAUSE);
        self.failures += 1;
        self.stretch = match halfway || self.failures.is_multiple_of(3) {
            true => LONG_STRETCH,
            false => 1,
        };
    }

    fn start(&mut self, now: Time, unix_time: u64) {
        self.attempts += 1;
        self.retries_left -= 1;
        let usual = Self::IDLE_TIMEOUT + draw_millis(0..60_000, &mut self.entropy);
        self.idle_timeout = self.options.wire.idle_timeout.unwrap_or(usual);
        self.queue.replan(&self.plan);
        self.attempt = Some(Attempt::start(
            &self.options,
            self.plan.clone(),
            self.tunnel,
            (now, unix_time),
            self.stretch,
            &mut self.entropy,
        ));
    }
}
