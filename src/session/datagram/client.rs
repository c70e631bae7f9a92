//! A client: keeps one session going for as long as its application has a use for it.

use std::time::Duration;

use rand::RngExt;

use super::attempt::Attempt;
use super::plan::Plan;
use super::queue::Queue;
use super::{Drops, TunnelId, draw_millis};
use crate::options::{ClientOptions, OptionError};
use crate::session::SessionError;
use crate::shape::{Direction, Rng, Time};

/// After this many attempts in a row have failed, only a new message starts another.
const RETRIES: u32 = 8;

/// The client's side of a tunnel. It is silent until it has a message to send.
pub struct Client {
    options: ClientOptions,
    plan: Plan,
    tunnel: TunnelId,
    queue: Queue,
    attempt: Option<Attempt>,
    attempts: u64,
    retries_left: u32,
    /// A refused client does not ask again at once.
    not_before: Time,
    last_message: Time,
    idle_timeout: Duration,
    error: Option<SessionError>,
    scratch: Vec<u8>,
    rng: Rng,
}

impl Client {
    /// How long a flow may go without a message, unless `idle-timeout` says otherwise.
    pub const IDLE_TIMEOUT: Duration = Duration::from_secs(180);

    /// A client with no session yet.
    pub fn new(options: ClientOptions, mut rng: Rng) -> Result<Self, OptionError> {
        let plan = Plan::of(&options.wire, Direction::Up)?;
        Ok(Self {
            options,
            queue: Queue::new(&plan),
            plan,
            tunnel: TunnelId(rng.random()),
            attempt: None,
            attempts: 0,
            retries_left: 0,
            not_before: Time::ZERO,
            last_message: Time::ZERO,
            idle_timeout: Duration::MAX,
            error: None,
            scratch: Vec::new(),
            rng,
        })
    }

    /// Asks for a session without sending a message.
    pub fn wake(&mut self, now: Time) {
        self.last_message = now;
        self.retries_left = RETRIES;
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
            self.retries_left = RETRIES;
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
                Some(attempt) if attempt.expiry <= now => {
                    self.error = (!attempt.confirmed).then_some(SessionError::NoAnswer);
                    self.attempt = None;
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

    fn start(&mut self, now: Time, unix_time: u64) {
        self.attempts += 1;
        self.retries_left -= 1;
        let usual = Self::IDLE_TIMEOUT + draw_millis(0..60_000, &mut self.rng);
        self.idle_timeout = self.options.wire.idle_timeout.unwrap_or(usual);
        self.queue.replan(&self.plan);
        self.attempt = Some(Attempt::start(
            &self.options,
            self.plan.clone(),
            self.tunnel,
            (now, unix_time),
            &mut self.rng,
        ));
    }
}
