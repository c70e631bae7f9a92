//! `random`: after its opening, each message leaves at once with drawn padding.

use rand::RngExt;

use super::{Backlog, Beat, Bounds, Pacer, exponential};
use crate::shape::random::sizes::Sizes;
use crate::shape::{Direction, Rng, Time};

/// The mean time between two lone datagrams that are too small to be beats, in seconds.
const TINY_GAP: f64 = 3.0;

pub(super) struct Random {
    bounds: Bounds,
    sizes: Sizes,
    /// Padding that every message gets, so that the smallest of many is not the message's own size.
    lift: usize,
    beat: Beat,
    next_tiny: Time,
    rng: Rng,
}

impl Random {
    pub(super) fn new(
        accent: &[u8; 32],
        direction: Direction,
        bounds: Bounds,
        start: Time,
        mut rng: Rng,
    ) -> Self {
        Self {
            bounds,
            sizes: Sizes::new(accent, direction, &mut rng),
            lift: rng.random_range(0..64),
            beat: Beat::new(start, &mut rng),
            next_tiny: start + exponential(TINY_GAP, &mut rng),
            rng,
        }
    }

    fn padded(&mut self, least: usize, most: usize) -> usize {
        let room = most.saturating_sub(least);
        let lift = self.lift.min(room / 2);
        let spread = (room - lift + 1).min(self.sizes.small);
        least + lift + self.sizes.draw(spread, &mut self.rng) - 1
    }
}

impl Pacer for Random {
    fn deadline(&self, busy: bool) -> Time {
        match busy {
            true => Time::ZERO,
            false => self.beat.due().min(self.next_tiny),
        }
    }

    fn next_size(&mut self, now: Time, backlog: Backlog) -> usize {
        let size = match backlog {
            Backlog::Messages { first, .. } => self.padded(first, self.bounds.mtu),
            Backlog::Handshake { most } => self.rng.random_range(self.bounds.handshake_sizes(most)),
            Backlog::Nothing if self.next_tiny < self.beat.due() => {
                self.next_tiny = now + exponential(TINY_GAP, &mut self.rng);
                self.rng.random_range(0..self.bounds.beat)
            }
            Backlog::Nothing => {
                self.beat = Beat::new(now, &mut self.rng);
                let spread = self.sizes.small.min(self.bounds.mtu - self.bounds.beat);
                self.bounds.beat + self.sizes.draw(spread, &mut self.rng) - 1
            }
        };
        if size >= self.bounds.beat {
            self.beat.last = now;
        }
        size
    }
}
