//! The `adaptive` shape: a constant rate within each epoch, chosen from a few levels.
//!
//! Every write's time and size follow from the epoch's level, so the sequence of levels is all that
//! the wire tells of the application.

use std::mem::take;
use std::time::Duration;

use super::cost::{Cost, Load};
use super::{Direction, Schedule, Size, Time};

#[cfg(test)]
mod tests;

/// One rate: `size` bytes about every `spacing_ms`.
#[derive(Clone, Copy, Debug)]
struct Level {
    size: usize,
    spacing_ms: u64,
}

const fn level(size: usize, spacing_ms: u64) -> Level {
    Level { size, spacing_ms }
}

/// The same in both directions, since a tunnel may carry an upload as well as a download.
const LEVELS: [Level; 8] = [
    level(100, 62),
    level(400, 25),
    level(500, 10),
    level(1360, 10),
    level(3500, 10),
    level(8200, 10),
    level(17_000, 10),
    level(32_000, 10),
];

/// The first epoch has no history to go by.
const FIRST_LEVEL: usize = 1;

/// The backlog is the only sign of demand, so the queue must be deep enough to call for a high level.
const QUEUE_LIMIT: usize = 256 * 1024;

impl Level {
    /// Whole ticks fill the epoch, so each epoch starts with a write whatever its level.
    fn ticks(self, epoch: Duration) -> u32 {
        (epoch.as_millis() as u64 / self.spacing_ms) as u32
    }

    fn bytes(self, epoch: Duration) -> u64 {
        self.size as u64 * u64::from(self.ticks(epoch))
    }

    /// Bytes per second, rounded up.
    fn rate(self, epoch: Duration) -> u64 {
        (u128::from(self.bytes(epoch)) * 1_000_000_000).div_ceil(epoch.as_nanos()) as u64
    }
}

/// The settings of the `adaptive` shape.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Adaptive {
    epoch: Duration,
}

impl Default for Adaptive {
    fn default() -> Self {
        Self {
            epoch: Self::MIN_EPOCH,
        }
    }
}

impl Adaptive {
    /// The shortest epoch, and the default.
    pub const MIN_EPOCH: Duration = Duration::from_millis(250);
    /// The longest epoch.
    pub const MAX_EPOCH: Duration = Duration::from_secs(60);

    /// Settings with this epoch, if it lies between [`Self::MIN_EPOCH`] and [`Self::MAX_EPOCH`].
    pub fn new(epoch: Duration) -> Option<Self> {
        (Self::MIN_EPOCH..=Self::MAX_EPOCH)
            .contains(&epoch)
            .then_some(Self { epoch })
    }

    /// How long the rate stays the same.
    pub fn epoch(&self) -> Duration {
        self.epoch
    }

    /// A schedule whose first epoch begins, with a write, at `start`.
    pub fn schedule(&self, _direction: Direction, start: Time) -> Box<dyn Schedule> {
        Box::new(Epochs {
            epoch: self.epoch,
            began: start,
            due: start,
            level: FIRST_LEVEL,
            demand: Demand::default(),
        })
    }

    /// Bytes per second on the wire while the application is silent.
    pub fn idle_rate(&self, _direction: Direction) -> u64 {
        LEVELS[0].rate(self.epoch)
    }

    /// Bytes per second on the wire at the highest level.
    pub fn peak_rate(&self, _direction: Direction) -> u64 {
        LEVELS[LEVELS.len() - 1].rate(self.epoch)
    }

    pub(super) fn cost(&self) -> Cost {
        let load = |level: Level| Load::new(level.rate(self.epoch), level.size as f64);
        Cost {
            peak: load(LEVELS[LEVELS.len() - 1]),
            padding: load(LEVELS[0]),
        }
    }

    /// The most that sizes and times can tell an observer, in each direction: one level per epoch.
    pub fn leak_bits_per_second(&self) -> f64 {
        (LEVELS.len() as f64).log2() / self.epoch.as_secs_f64()
    }
}

struct Epochs {
    epoch: Duration,
    /// The start of the current epoch.
    began: Time,
    due: Time,
    level: usize,
    demand: Demand,
}

/// Forecasts the next epoch's bytes from the history of the local backlog, and from nothing else.
#[derive(Default)]
struct Demand {
    /// The backlog that the last write left behind.
    left_over: f64,
    /// What was added to the backlog in this epoch.
    arrived: f64,
    /// The part of that which came in the epoch's second half.
    arrived_late: f64,
    /// A moving average of `arrived`.
    usual: f64,
}

impl Demand {
    fn observe(&mut self, backlog: usize, late: bool) {
        let added = (backlog as f64 - self.left_over).max(0.0);
        self.arrived += added;
        if late {
            self.arrived_late += added;
        }
    }

    /// The weights were fitted to page loads over Tor. More of any buys delay with padding.
    fn close_epoch(&mut self, backlog: usize, epoch: Duration) -> f64 {
        self.usual = 0.25 * self.usual + 0.75 * take(&mut self.arrived);
        // What a short epoch fails to carry waits only a moment. A long one must plan for it all.
        let trust = 1.0 - 0.65 * Adaptive::MIN_EPOCH.div_duration_f64(epoch);
        0.9 * backlog as f64 + trust * self.usual + 0.37 * take(&mut self.arrived_late)
    }
}

impl Epochs {
    fn next_level(&mut self, backlog: usize) -> usize {
        let wanted = self.demand.close_epoch(backlog, self.epoch);
        let enough = LEVELS.partition_point(|level| (level.bytes(self.epoch) as f64) < wanted);
        // A full queue hides how much more the application has.
        let least = if backlog > QUEUE_LIMIT * 7 / 8 {
            self.level + 1
        } else {
            0
        };
        enough.max(least).min(LEVELS.len() - 1)
    }
}

impl Schedule for Epochs {
    fn deadline(&self, _backlog: usize) -> Option<Time> {
        Some(self.due)
    }

    fn next_write(&mut self, now: Time, backlog: usize) -> Size {
        let epoch = self.epoch.as_nanos();
        let now = now.max(self.due);
        let elapsed = (now - self.began).as_nanos();
        let into_epoch = elapsed % epoch;

        self.demand
            .observe(backlog, self.due - self.began > self.epoch / 2);
        if elapsed >= epoch {
            self.level = self.next_level(backlog);
            self.began = now - Duration::from_nanos(into_epoch as u64);
        }
        let level = LEVELS[self.level];
        self.demand.left_over = backlog.saturating_sub(level.size) as f64;

        // The next point of a fixed grid. Counting from `now` would drift with the load, and making
        // up for missed ticks would be a burst.
        let ticks = u128::from(level.ticks(self.epoch));
        let tick = into_epoch * ticks / epoch + 1;
        self.due = self.began + Duration::from_nanos((tick * epoch).div_ceil(ticks) as u64);
        Size::Paced(level.size)
    }

    fn queue_limit(&self) -> usize {
        QUEUE_LIMIT
    }
}
