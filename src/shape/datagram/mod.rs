//! The shapes for datagrams.
//!
//! A stream can be cut anywhere, but a message needs one datagram that holds it whole. So these
//! schedules hear how large the next message is, which a [`Schedule`] does not.
//!
//! Every one of them also keeps sending sealed datagrams while idle, whatever arrives. That is how
//! a peer can tell a quiet tunnel from a dead one without anything being acknowledged.

mod adaptive;
mod opening;
mod random;

use std::ops::RangeInclusive;
use std::time::Duration;

use rand::RngExt;

use super::{Direction, Rng, Schedule, Shape, Time};

/// The longest time without a sealed datagram, unless `constant` has a longer interval.
pub(crate) const LONGEST_BEAT: Duration = Duration::from_millis(1800);
/// The largest UDP payload that IPv6 carries over PPPoE, and so over nearly every path.
pub(crate) const USUAL_MTU: usize = 1444;

/// What waits to be sent.
#[derive(Clone, Copy)]
pub(crate) enum Backlog {
    Nothing,
    /// A handshake message, which can be cut to fit. A larger datagram than `most` would be wasted.
    Handshake {
        most: usize,
    },
    /// Messages, the first of which needs a datagram of `first` bytes. They would fill `datagrams`.
    Messages {
        first: usize,
        datagrams: usize,
    },
}

/// Sizes that the protocol dictates.
#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    /// The smallest datagram that shows the sender to be alive.
    pub(crate) beat: usize,
    /// The smallest datagram that can carry any part of a handshake.
    pub(crate) handshake: usize,
    pub(crate) mtu: usize,
}

impl Bounds {
    /// Padding that nothing calls for stays clear of fragmentation, even under a large `mtu`.
    fn usual(self) -> usize {
        self.mtu.min(USUAL_MTU)
    }

    fn handshake_sizes(self, most: usize) -> RangeInclusive<usize> {
        self.handshake..=self.usual().min(most).max(self.handshake)
    }
}

/// Decides the datagrams of one direction of one session. It never hears of what was received.
pub(crate) trait Pacer: Send {
    /// When the next datagram is due, given whether there is a backlog.
    fn deadline(&self, busy: bool) -> Time;

    /// Chooses the size that is due and moves on to the next.
    fn next_size(&mut self, now: Time, backlog: Backlog) -> usize;
}

/// The pacer of one direction from `start` on. The caller has refused `mimic` and `pages`.
pub(crate) fn pacer(
    shape: &Shape,
    direction: Direction,
    accent: &[u8; 32],
    bounds: Bounds,
    start: Time,
    mut rng: Rng,
) -> Box<dyn Pacer> {
    let then = |ends, rng| -> Box<dyn Pacer> {
        match shape {
            Shape::Adaptive(settings) => Box::new(adaptive::Epochs::new(
                settings, direction, bounds.mtu, start,
            )),
            // From `start`, a beat would be overdue at the end of every opening.
            _ => Box::new(random::Random::new(accent, direction, bounds, ends, rng)),
        }
    };
    match shape {
        Shape::Constant(constant) => {
            let pace = constant.pace(direction);
            Box::new(Ticks(pace.schedule(start), pace.size()))
        }
        Shape::Off => {
            let beat = Beat::new(start, &mut rng);
            Box::new(Off { bounds, beat, rng })
        }
        _ => Box::new(opening::Opening::new(
            accent, direction, bounds, start, rng, then,
        )),
    }
}

/// `constant`: the stream's clock and its one size.
struct Ticks(Box<dyn Schedule>, usize);

impl Pacer for Ticks {
    fn deadline(&self, _busy: bool) -> Time {
        self.0.deadline(0).unwrap_or(Time::MAX)
    }

    fn next_size(&mut self, now: Time, _backlog: Backlog) -> usize {
        self.0.next_write(now, 0);
        self.1
    }
}

/// Pads no message. The handshake and the beats still have drawn sizes, since fixed ones would
/// name the protocol.
struct Off {
    bounds: Bounds,
    beat: Beat,
    rng: Rng,
}

impl Pacer for Off {
    fn deadline(&self, busy: bool) -> Time {
        if busy { Time::ZERO } else { self.beat.due() }
    }

    fn next_size(&mut self, now: Time, backlog: Backlog) -> usize {
        self.beat.last = now;
        match backlog {
            Backlog::Messages { first, .. } => first,
            Backlog::Handshake { most } => self.rng.random_range(self.bounds.handshake_sizes(most)),
            Backlog::Nothing => {
                self.beat = Beat::new(now, &mut self.rng);
                self.rng.random_range(self.bounds.beat..=200)
            }
        }
    }
}

/// The time of the next datagram that only shows the sender to be alive.
struct Beat {
    /// When the last sealed datagram left.
    last: Time,
    gap: Duration,
}

impl Beat {
    /// Exponential gaps have no period. They wrap at the limit, where a cut would leave a peak.
    fn new(now: Time, rng: &mut Rng) -> Self {
        let gap = exponential(0.7, rng).as_secs_f64() % LONGEST_BEAT.as_secs_f64();
        Self {
            last: now,
            gap: Duration::from_secs_f64(gap),
        }
    }

    fn due(&self) -> Time {
        self.last + self.gap
    }
}

fn exponential(mean_seconds: f64, rng: &mut Rng) -> Duration {
    Duration::from_secs_f64((-mean_seconds * (1.0 - rng.random::<f64>()).ln()).max(0.0))
}
