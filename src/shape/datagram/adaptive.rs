//! `adaptive`: datagrams of one size, at a rate that changes only between epochs.
//!
//! The levels differ in rate alone. If the low ones had small datagrams, as a stream's do, a large
//! message could not pass without raising the level, and so showing itself.

use std::time::Duration;

use super::{Backlog, Pacer};
use crate::shape::{Adaptive, Direction, Time};

/// `burst` datagrams about every `spacing_ms`. Timers cannot keep much shorter spacings.
#[derive(Clone, Copy)]
struct Level {
    burst: u32,
    spacing_ms: u32,
}

const fn level(burst: u32, spacing_ms: u32) -> Level {
    Level { burst, spacing_ms }
}

const LEVELS: [Level; 8] = [
    level(1, 250),
    level(1, 80),
    level(1, 25),
    level(1, 10),
    level(1, 5),
    level(2, 5),
    level(5, 5),
    level(10, 5),
];

/// The first epoch has no history to go by.
const FIRST_LEVEL: usize = 2;

impl Level {
    fn ticks(self, epoch: Duration) -> u32 {
        epoch.as_millis() as u32 / self.spacing_ms
    }

    fn datagrams(self, epoch: Duration) -> usize {
        (self.ticks(epoch) * self.burst) as usize
    }
}

pub(super) struct Epochs {
    epoch: Duration,
    size: usize,
    /// The highest level within the rate that `max-rate` was held against.
    top: usize,
    level: usize,
    /// The start of the current epoch.
    began: Time,
    due: Time,
    /// Datagrams that the current tick has sent.
    burst: u32,
    /// Datagrams of this epoch that had something to carry.
    used: usize,
}

impl Epochs {
    pub(super) fn new(settings: &Adaptive, direction: Direction, size: usize, start: Time) -> Self {
        let epoch = settings.epoch();
        let most = settings.peak_rate(direction) as f64 * epoch.as_secs_f64();
        let affordable = |level: &Level| (level.datagrams(epoch) * size) as f64 <= most;
        Self {
            epoch,
            size,
            top: LEVELS.iter().rposition(affordable).unwrap_or(0),
            level: FIRST_LEVEL,
            began: start,
            due: start,
            burst: 0,
            used: 0,
        }
    }
}

impl Pacer for Epochs {
    fn deadline(&self, _busy: bool) -> Time {
        self.due
    }

    fn next_size(&mut self, now: Time, backlog: Backlog) -> usize {
        let waiting = match backlog {
            Backlog::Nothing => 0,
            Backlog::Handshake { .. } => 1,
            Backlog::Messages { datagrams, .. } => datagrams,
        };
        let (now, epoch) = (now.max(self.due), self.epoch.as_nanos());
        let elapsed = (now - self.began).as_nanos();
        if elapsed >= epoch {
            // Room for as much as came in the last epoch, sent or not, and for what it left over.
            let wanted = self.used + self.used / 4 + 2 * waiting.saturating_sub(1);
            let enough = |level: &Level| level.datagrams(self.epoch) >= wanted;
            self.level = LEVELS.iter().position(enough).unwrap_or(self.top);
            self.began = now - Duration::from_nanos((elapsed % epoch) as u64);
            self.used = 0;
        }
        self.used += waiting.min(1);

        let level = LEVELS[self.level.min(self.top)];
        self.burst += 1;
        if self.burst >= level.burst {
            // The next point of a fixed grid: no drift, and no burst to make up for a stall.
            let ticks = u128::from(level.ticks(self.epoch));
            let tick = elapsed % epoch * ticks / epoch + 1;
            self.due = self.began + Duration::from_nanos((tick * epoch).div_ceil(ticks) as u64);
            self.burst = 0;
        }
        self.size
    }
}
