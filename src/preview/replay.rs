//! Plays a trace through a client and a bridge.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Event, Trace};
use crate::options::WireOptions;
use crate::session::sim::Pair;
use crate::shape::{Direction, Time};

const MAX_WRITES: usize = 2_000_000;
const MAX_WIRE: u64 = 4_000_000_000;

/// The shape is too slow or too wasteful for the trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "the trace is not through after 2 million writes or 4 GB on the wire; use a shorter trace or another shape"
)]
#[non_exhaustive]
pub struct TooLong;

/// One connection, from its first byte until the last message has arrived and the padding that
/// hides its end has left.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Replay {
    /// What the applications handed over. The first message follows the opening at once.
    pub messages: Vec<Event>,
    /// What went on the wire.
    pub writes: Vec<Event>,
    /// When the last byte of the messages had arrived.
    pub finished: Time,
    /// The totals.
    pub cost: Cost,
}

impl Replay {
    /// The time until the last message had arrived, over that without a shape. `None` if all
    /// messages have one time.
    pub fn slowdown(&self) -> Option<f64> {
        let (start, end) = (self.messages.first()?.time, self.messages.last()?.time);
        (end > start).then(|| (self.finished - start).div_duration_f64(end - start))
    }
}

/// The bytes and the waiting that a shape added to some traffic.
#[derive(Clone, Debug, Default)]
pub struct Cost {
    /// The applications' bytes, in both directions.
    pub payload: u64,
    /// The bytes of all writes, the handshake included.
    pub wire: u64,
    delays: Vec<Duration>,
}

impl Cost {
    /// Wire bytes over payload bytes.
    pub fn overhead(&self) -> f64 {
        self.wire as f64 / self.payload as f64
    }

    /// The added delay that this share of the messages stays within: 0.5 gives the median.
    pub fn delay(&self, share: f64) -> Duration {
        let mut delays = self.delays.clone();
        let Some(last) = delays.len().checked_sub(1) else {
            return Duration::ZERO;
        };
        let rank = ((delays.len() as f64 * share) as usize).min(last);
        *delays.select_nth_unstable(rank).1
    }

    /// Adds the cost of another connection.
    pub fn add(&mut self, other: &Self) {
        self.payload += other.payload;
        self.wire += other.wire;
        self.delays.extend(&other.delays);
    }
}

/// Replays `trace` between two sides with these options. The `seed` fixes the bridge and all draws.
///
/// The path is instant, so all delay is the shape's. Messages with the same time are handed over
/// together. All keep their times however late the ones before them were, which a real
/// application's replies would not.
pub fn replay(options: &WireOptions, trace: &Trace, seed: u64) -> Result<Replay, TooLong> {
    let mut run = Run {
        pair: Pair::new(options.clone(), options.clone(), Duration::ZERO, seed, seed),
        waiting: Default::default(),
        replay: Replay::default(),
    };
    while !run.pair.is_open() {
        run.advance()?;
    }
    let start = run.pair.now();
    for together in trace.messages().chunk_by(|a, b| a.time == b.time) {
        let time = start + together[0].time;
        while run.step(time)? {}
        run.pair.run_until(time);
        for message in together {
            run.send(Event { time, ..*message });
        }
    }
    while run.waiting.iter().any(|messages| !messages.is_empty()) {
        run.advance()?;
    }
    run.replay.finished = run.pair.now();
    // Padding that the last message set off belongs to its cost.
    while run.step(rests_from(&run.pair))? {}
    Ok(run.replay)
}

fn rests_from(pair: &Pair) -> Time {
    [&pair.client, &pair.bridge]
        .into_iter()
        .filter_map(|side| side.session.as_ref())
        .map(|session| session.rests_from().unwrap_or(Time::MAX))
        .fold(pair.now(), Time::max)
}

struct Run {
    pair: Pair,
    /// For each direction, the messages under way, each with the size that has yet to arrive.
    waiting: [VecDeque<Event>; 2],
    replay: Replay,
}

impl Run {
    fn send(&mut self, message: Event) {
        self.pair.send(message.direction, &vec![0; message.size]);
        self.waiting[message.direction as usize].push_back(message);
        self.replay.messages.push(message);
        self.replay.cost.payload += message.size as u64;
    }

    fn advance(&mut self) -> Result<(), TooLong> {
        self.step(Time::MAX)?.then_some(()).ok_or(TooLong)
    }

    fn step(&mut self, limit: Time) -> Result<bool, TooLong> {
        let moved = self.pair.step(limit);
        for direction in [Direction::Up, Direction::Down] {
            for (time, size) in self.pair.sender(direction).writes.drain(..) {
                self.replay.writes.push(Event {
                    time,
                    direction,
                    size,
                });
                self.replay.cost.wire += size as u64;
            }
            self.note_arrivals(direction);
        }
        let within = self.replay.writes.len() <= MAX_WRITES && self.replay.cost.wire <= MAX_WIRE;
        within.then_some(moved).ok_or(TooLong)
    }

    fn note_arrivals(&mut self, direction: Direction) {
        let receiver = self.pair.receiver(direction);
        let waiting = &mut self.waiting[direction as usize];
        receiver.received.clear();
        for (time, mut arrived) in receiver.deliveries.drain(..) {
            while let Some(message) = waiting.front_mut() {
                if message.size > arrived {
                    message.size -= arrived;
                    break;
                }
                arrived -= message.size;
                self.replay.cost.delays.push(time - message.time);
                waiting.pop_front();
            }
        }
    }
}
