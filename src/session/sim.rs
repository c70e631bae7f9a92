//! A real client and a real bridge, joined by a simulated path on a virtual clock.
//!
//! ```
//! use std::time::Duration;
//! use schlep::session::sim::Pair;
//! use schlep::shape::{Direction, Shape};
//!
//! let mut pair = Pair::with_shape(Shape::Random, Duration::from_millis(50), 1);
//! pair.send(Direction::Up, b"hello");
//! pair.run_until(Duration::from_secs(1));
//! assert_eq!(pair.bridge.received, b"hello");
//! assert!(pair.client.writes.len() >= 3);
//! ```

use std::collections::VecDeque;
use std::time::Duration;

use rand::SeedableRng;

use super::{Screening, Session, Wire, screen};
use crate::handshake::{Cert, Identity};
use crate::options::{ClientOptions, WireOptions};
use crate::shape::{Direction, Rng, Shape, Time};

/// What both simulated clocks read at the start, in seconds since 1970.
pub const UNIX_TIME: u64 = 1_800_000_000;

/// Sees each write on its way, with the number of bytes that went before it, and may change it.
pub type Meddler = Box<dyn FnMut(Direction, usize, &mut Vec<u8>)>;

/// One end of a [`Pair`], and a record of what it did.
#[derive(Default)]
#[non_exhaustive]
pub struct Side {
    /// The session. A bridge has one only once a hello has opened.
    pub session: Option<Session>,
    /// The time and size of each write to the wire.
    pub writes: Vec<(Time, usize)>,
    /// When this side sent its FIN.
    pub fin: Option<Time>,
    /// The data delivered to this side's application.
    pub received: Vec<u8>,
    /// The time and size of each delivery.
    pub deliveries: Vec<(Time, usize)>,
    queue: VecDeque<u8>,
    ending: bool,
    written: usize,
    /// What this side has sent and when it arrives. `None` is the FIN.
    in_flight: VecDeque<(Time, Option<Vec<u8>>)>,
}

impl Side {
    /// The application's bytes that the session has not taken yet.
    pub fn queued(&self) -> usize {
        self.queue.len()
    }

    fn deadline(&self) -> Option<Time> {
        let session = self.session.as_ref()?;
        let write = session.write_deadline(self.queue.len().min(session.queue_limit()));
        write.into_iter().chain(session.timer_deadline()).min()
    }
}

/// Two sessions and the path between them, which has a fixed delay and no limit on its rate.
pub struct Pair {
    /// The side that sends [`Direction::Up`].
    pub client: Side,
    /// The side that sends [`Direction::Down`].
    pub bridge: Side,
    now: Time,
    delay: Duration,
    meddler: Option<Meddler>,
    identity: Identity,
    bridge_options: WireOptions,
    bridge_rng: Rng,
    unscreened: Vec<u8>,
}

impl Pair {
    /// Both sides with one shape, and a one-way `delay`. The `seed` fixes the bridge and all draws.
    pub fn with_shape(shape: Shape, delay: Duration, seed: u64) -> Self {
        let options = WireOptions {
            shape: Some(shape),
            ..WireOptions::default()
        };
        Self::new(options.clone(), options, delay, seed, seed)
    }

    /// Each side with its own options. `bridge_seed` fixes the bridge's identity, and `seed` the
    /// draws of this connection.
    pub fn new(
        client: WireOptions,
        bridge: WireOptions,
        delay: Duration,
        bridge_seed: u64,
        seed: u64,
    ) -> Self {
        let identity = Identity::generate(&mut Rng::seed_from_u64(!bridge_seed));
        let options = ClientOptions {
            wire: client,
            ..ClientOptions::new(identity.cert().clone())
        };
        let mut rng = Rng::seed_from_u64(seed);
        let session = Session::client(&options, UNIX_TIME, Rng::from_rng(&mut rng));
        Self {
            client: Side {
                session: Some(session),
                ..Side::default()
            },
            bridge: Side::default(),
            now: Time::ZERO,
            delay,
            meddler: None,
            identity,
            bridge_options: bridge,
            bridge_rng: rng,
            unscreened: Vec::new(),
        }
    }

    /// Puts an observer or attacker on the path.
    pub fn meddle(&mut self, meddler: Meddler) {
        self.meddler = Some(meddler);
    }

    /// The bridge's cert.
    pub fn cert(&self) -> &Cert {
        self.identity.cert()
    }

    /// Whether both sides have finished the handshake.
    pub(crate) fn is_established(&self) -> bool {
        self.both(Session::is_established)
    }

    /// Whether they have also played their persona to its end.
    pub(crate) fn is_open(&self) -> bool {
        self.both(|session| session.is_established() && !session.is_opening())
    }

    fn both(&self, holds: fn(&Session) -> bool) -> bool {
        let sessions = [&self.client.session, &self.bridge.session];
        sessions.iter().all(|side| side.as_ref().is_some_and(holds))
    }

    /// The virtual time.
    pub fn now(&self) -> Time {
        self.now
    }

    /// The side that sends in `direction`.
    pub fn sender(&mut self, direction: Direction) -> &mut Side {
        self.sides(direction).0
    }

    /// The side that receives what is sent in `direction`.
    pub fn receiver(&mut self, direction: Direction) -> &mut Side {
        self.sides(direction).1
    }

    /// The application hands over `data`, now.
    pub fn send(&mut self, direction: Direction, data: &[u8]) {
        self.sender(direction).queue.extend(data);
    }

    /// The application ends its stream, after the data that it has handed over.
    pub fn finish(&mut self, direction: Direction) {
        self.sender(direction).ending = true;
    }

    /// Runs everything that is due up to `time`, and sets the clock to it.
    pub fn run_until(&mut self, time: Time) {
        while self.step(time) {}
        self.now = self.now.max(time);
    }

    /// Moves to the next moment at which something happens, unless that is after `limit`.
    pub fn step(&mut self, limit: Time) -> bool {
        let now = self.now;
        let due = [&mut self.client, &mut self.bridge]
            .into_iter()
            .flat_map(|side| {
                if let Some(session) = side
                    .session
                    .as_mut()
                    .filter(|_| side.ending && side.queue.is_empty())
                {
                    session.finish(now);
                }
                [
                    side.deadline(),
                    side.in_flight.front().map(|(arrival, _)| *arrival),
                ]
            });
        let Some(next) = due.flatten().min().filter(|next| *next <= limit) else {
            return false;
        };
        self.now = now.max(next);
        for direction in [Direction::Up, Direction::Down] {
            self.transmit(direction);
            self.deliver(direction);
        }
        true
    }

    fn sides(&mut self, direction: Direction) -> (&mut Side, &mut Side) {
        match direction {
            Direction::Up => (&mut self.client, &mut self.bridge),
            Direction::Down => (&mut self.bridge, &mut self.client),
        }
    }

    fn transmit(&mut self, direction: Direction) {
        let (now, arrival) = (self.now, self.now + self.delay);
        let side = match direction {
            Direction::Up => &mut self.client,
            Direction::Down => &mut self.bridge,
        };
        let Some(session) = &mut side.session else {
            return;
        };
        session.handle_timers(now);
        let queued = side.queue.len().min(session.queue_limit());
        if session.write_deadline(queued).is_some_and(|due| due <= now) {
            let mut wire = Vec::new();
            let used = session.write(now, &side.queue.make_contiguous()[..queued], &mut wire);
            side.queue.drain(..used);
            side.writes.push((now, wire.len()));
            let offset = side.written;
            side.written += wire.len();
            if let Some(meddler) = &mut self.meddler {
                meddler(direction, offset, &mut wire);
            }
            side.in_flight.push_back((arrival, Some(wire)));
        }
        let held = session.wire() == Wire::Abandoned && direction == Direction::Down;
        if session.wire() != Wire::Open && !held && side.fin.is_none() {
            side.fin = Some(now);
            side.in_flight.push_back((arrival, None));
        }
    }

    fn deliver(&mut self, direction: Direction) {
        let now = self.now;
        let in_flight = &mut self.sender(direction).in_flight;
        if in_flight.front().is_none_or(|(arrival, _)| *arrival > now) {
            return;
        }
        let mut bytes = in_flight.pop_front().and_then(|(_, bytes)| bytes);
        if direction == Direction::Up && self.bridge.session.is_none() {
            bytes = bytes.map(|bytes| self.screen(&bytes));
        }
        let side = self.receiver(direction);
        let Some(session) = &mut side.session else {
            return;
        };
        let before = side.received.len();
        match bytes {
            Some(mut bytes) => session.receive(now, &mut bytes, &mut side.received),
            None => session.receive_fin(),
        }
        if side.received.len() > before {
            side.deliveries.push((now, side.received.len() - before));
        }
        // A FIN is answered in the same instant.
        if session.wire() != Wire::Open {
            self.transmit(if direction == Direction::Up {
                Direction::Down
            } else {
                Direction::Up
            });
        }
    }

    /// What the bridge makes of these first bytes.
    pub(super) fn judge(&self, bytes: &[u8]) -> Screening {
        screen(std::slice::from_ref(&self.identity), bytes, UNIX_TIME)
    }

    /// Returns the bytes that follow the hello, once it has opened.
    fn screen(&mut self, bytes: &[u8]) -> Vec<u8> {
        if self.unscreened.len() >= Screening::LIMIT {
            return Vec::new();
        }
        self.unscreened.extend_from_slice(bytes);
        match self.judge(&self.unscreened) {
            Screening::Caller(caller) => {
                let rest = self.unscreened.split_off(caller.consumed());
                let rng = Rng::from_rng(&mut self.bridge_rng);
                self.bridge.session = Some(Session::bridge(
                    *caller,
                    &self.bridge_options,
                    self.now,
                    rng,
                ));
                rest
            }
            _ => Vec::new(),
        }
    }
}
