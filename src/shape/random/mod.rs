//! The default shape: after an opening on the clock, data leaves at once in writes of drawn sizes.

mod opening;
pub(super) mod sizes;
#[cfg(test)]
mod tests;

use std::time::Duration;

use rand::RngExt;

use self::opening::{Opening, SEGMENT};
use self::sizes::Sizes;
use super::{BULK_QUEUE, Direction, Rng, Schedule, Size, Time};

/// A Tor cell in its TLS record.
const CELL: usize = 536;
/// The network cuts a write this large into full segments, so only its cost matters.
const BULK: usize = 12_000;
/// The mean time between lone padding writes grows with idleness up to this, to spare batteries.
const LONGEST_MEAN_GAP: f64 = 60.0;

pub(super) struct Random {
    rng: Rng,
    sizes: Sizes,
    opening: Option<Opening>,
    /// Padding that the current burst still owes.
    slack: Option<usize>,
    last_burst: Time,
    next_lone: Time,
    /// In seconds.
    mean_lone_gap: f64,
}

impl Random {
    pub(super) fn new(accent: &[u8; 32], direction: Direction, start: Time, mut rng: Rng) -> Self {
        Self {
            sizes: Sizes::new(accent, direction, &mut rng),
            opening: Some(Opening::new(direction, start, &mut rng)),
            slack: None,
            last_burst: start,
            next_lone: start,
            mean_lone_gap: rng.random_range(2.0..6.0),
            rng,
        }
    }

    fn burst_write(&mut self, backlog: usize) -> usize {
        let is_first = self.slack.is_none();
        // Stopping at the first write that covers the data would leave totals bunched just above
        // multiples of the cell size. A slack that is uniform over one cell evens them out.
        let slack = *self
            .slack
            .get_or_insert_with(|| self.rng.random_range(0..CELL));
        let mut most = self.sizes.small;
        while next_class(most) <= backlog.min(BULK_QUEUE) {
            most = next_class(most);
        }
        let size = if is_first && most == self.sizes.small {
            // Often covers a cell at one go, and each further write would add to its delay.
            self.sizes.draw(most * 9 / 4, &mut self.rng)
        } else {
            // Sizes near the top of their class finish a burst in the fewest writes.
            let least = if most < BULK {
                most * 2 / 5
            } else {
                most * 7 / 8
            };
            least + self.sizes.draw(most - least, &mut self.rng)
        };
        self.slack = (backlog + slack > size).then(|| slack - size.saturating_sub(backlog));
        size
    }

    /// Lone writes leave the protocol without a smallest message.
    fn lone_write(&mut self) -> usize {
        match self.rng.random_range(0..5) {
            0 | 1 => self.rng.random_range(1..=32),
            2 | 3 => self.sizes.draw(self.sizes.small, &mut self.rng),
            _ => self.sizes.draw(SEGMENT, &mut self.rng),
        }
    }

    /// Exponential gaps have no period that could pass for a keepalive.
    fn plan_lone_write(&mut self, now: Time) {
        let idle = now.saturating_sub(self.last_burst).as_secs_f64();
        let mean = (self.mean_lone_gap + idle / 20.0).min(LONGEST_MEAN_GAP);
        let gap = -mean * (1.0 - self.rng.random::<f64>()).ln();
        self.next_lone = now + Duration::from_secs_f64(gap.max(0.0));
    }
}

/// The top of the class of sizes above the one that reaches `most`. A backlog picks the highest
/// class that it fills, so a large write needs no padding.
fn next_class(most: usize) -> usize {
    if most < BULK {
        most * 3
    } else {
        most + most / 8
    }
}

impl Schedule for Random {
    fn deadline(&self, backlog: usize) -> Option<Time> {
        Some(match &self.opening {
            Some(opening) => opening.next,
            None if backlog > 0 || self.slack.is_some() => Time::ZERO,
            None => self.next_lone,
        })
    }

    fn next_write(&mut self, now: Time, backlog: usize) -> Size {
        if let Some(opening) = &mut self.opening {
            let size = opening.next_write(now, &self.sizes, &mut self.rng);
            if opening.is_over() {
                self.opening = None;
                self.plan_lone_write(now);
            }
            Size::Paced(size)
        } else if backlog > 0 || self.slack.is_some() {
            self.last_burst = now;
            Size::Burst(self.burst_write(backlog))
        } else {
            self.plan_lone_write(now);
            Size::Paced(self.lone_write())
        }
    }

    fn queue_limit(&self) -> usize {
        if self.opening.is_some() {
            16 * 1024
        } else {
            BULK_QUEUE
        }
    }
}
