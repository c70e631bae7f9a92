//! The default shape, after its opening: data leaves at once, with padding of a drawn length.

pub(super) mod sizes;
#[cfg(test)]
mod tests;

use std::time::Duration;

use rand::RngExt;

use self::sizes::Sizes;
use super::{BULK_QUEUE, Direction, Rng, Schedule, Size, Time};

/// A Tor cell in its TLS record.
const CELL: usize = 536;
/// Fits one segment on nearly every path.
const SEGMENT: usize = 1400;
/// The mean time between lone padding writes grows with idleness up to this, to spare batteries.
const LONGEST_MEAN_GAP: f64 = 60.0;

pub(super) struct Random {
    rng: Rng,
    sizes: Sizes,
    /// The second write of a burst that was cut in two.
    rest: Option<usize>,
    last_burst: Time,
    next_lone: Time,
    /// In seconds.
    mean_lone_gap: f64,
}

impl Random {
    pub(super) fn new(accent: &[u8; 32], direction: Direction, start: Time, mut rng: Rng) -> Self {
        let mut random = Self {
            sizes: Sizes::new(accent, direction, &mut rng),
            rest: None,
            last_burst: start,
            next_lone: Time::ZERO,
            mean_lone_gap: rng.random_range(2.0..6.0),
            rng,
        };
        // Ordinary connections fall silent after their opening.
        let silence = Duration::from_secs_f64(random.mean_lone_gap);
        random.plan_lone_write(start + silence);
        random
    }

    /// A burst is one write, which the network cuts into full segments and a tail.
    fn burst_write(&mut self, backlog: usize) -> usize {
        let (sizes, rng) = (&self.sizes, &mut self.rng);
        // A short message passes for anything up to a cell. Padding that is uniform over one cell
        // leaves totals no period, and the last draw takes the edges off it.
        let size = backlog.max(sizes.draw(CELL, rng))
            + rng.random_range(0..CELL)
            + sizes.draw(sizes.small / 4, rng);
        if size > SEGMENT || !rng.random_ratio(sizes.cuts, 100) {
            return size;
        }
        // Or no packet of a Tor client would be shorter than a cell.
        let first = sizes.draw(size - 1, rng);
        self.rest = Some(size - first);
        first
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

impl Schedule for Random {
    fn deadline(&self, backlog: usize) -> Option<Time> {
        let busy = backlog > 0 || self.rest.is_some();
        Some(if busy { Time::ZERO } else { self.next_lone })
    }

    fn next_write(&mut self, now: Time, backlog: usize) -> Size {
        if let Some(rest) = self.rest.take() {
            Size::Burst(rest)
        } else if backlog > 0 {
            self.last_burst = now;
            Size::Burst(self.burst_write(backlog))
        } else {
            self.plan_lone_write(now);
            Size::Paced(self.lone_write())
        }
    }

    fn queue_limit(&self) -> usize {
        BULK_QUEUE
    }
}
