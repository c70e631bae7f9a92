//! `random`: after an opening on the clock, each message leaves at once with drawn padding.

use std::time::Duration;

use rand::RngExt;

use super::{Backlog, Beat, Bounds, Pacer, exponential};
use crate::shape::random::sizes::Sizes;
use crate::shape::{Direction, Rng, Time};

/// A backlog of this many datagrams ends the opening. Bulk traffic would show a moment later
/// anyway, and a datagram that waits too long is lost.
const BULK: usize = 32;
/// The mean time between two lone datagrams that are too small to be beats, in seconds.
const TINY_GAP: f64 = 3.0;

pub(super) struct Random {
    bounds: Bounds,
    sizes: Sizes,
    opening: Option<Opening>,
    /// Padding that every message gets, so that the smallest of many is not the message's own size.
    lift: usize,
    beat: Beat,
    next_tiny: Time,
    rng: Rng,
}

/// Hides the sizes and turns of the tunnel's handshake and of the application's.
struct Opening {
    next: Time,
    /// Bytes still to go out back to back, enough for the tunnel's handshake.
    rush: usize,
    ends: Time,
}

impl Random {
    pub(super) fn new(
        accent: &[u8; 32],
        direction: Direction,
        bounds: Bounds,
        start: Time,
        mut rng: Rng,
    ) -> Self {
        let ends = start + Duration::from_millis(rng.random_range(700..1200));
        Self {
            bounds,
            sizes: Sizes::new(accent, direction, &mut rng),
            opening: Some(Opening {
                next: start,
                rush: rng.random_range(2000..4000),
                ends,
            }),
            lift: rng.random_range(0..64),
            beat: Beat::new(start, &mut rng),
            next_tiny: ends + exponential(TINY_GAP, &mut rng),
            rng,
        }
    }

    fn opening_size(&mut self, now: Time, mut opening: Opening) -> usize {
        let most = self.bounds.usual();
        // Large slots must be common whatever the accent, or a large message would miss them all.
        let size = match self.rng.random_range(0..5) {
            0 => self.rng.random_range(most - most / 7..=most),
            _ => self.sizes.draw(most, &mut self.rng),
        };
        opening.rush = opening.rush.saturating_sub(size);
        let mean_gap = if opening.rush > 0 { 0.000_5 } else { 0.015 };
        let gap = Duration::from_secs_f64(mean_gap * self.rng.random_range(0.2..1.8));
        opening.next = (opening.next + gap).max(now);
        self.opening = (opening.next < opening.ends).then_some(opening);
        size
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
        match &self.opening {
            Some(opening) => opening.next,
            None if busy => Time::ZERO,
            None => self.beat.due().min(self.next_tiny),
        }
    }

    fn next_size(&mut self, now: Time, backlog: Backlog) -> usize {
        let size = match (self.opening.take(), backlog) {
            (Some(opening), _)
                if !matches!(
                    backlog,
                    Backlog::Messages {
                        datagrams: BULK..,
                        ..
                    }
                ) =>
            {
                self.opening_size(now, opening)
            }
            (_, Backlog::Messages { first, .. }) => self.padded(first, self.bounds.mtu),
            (_, Backlog::Handshake { most }) => {
                self.rng.random_range(self.bounds.handshake_sizes(most))
            }
            (_, Backlog::Nothing) if self.next_tiny < self.beat.due() => {
                self.next_tiny = now + exponential(TINY_GAP, &mut self.rng);
                self.rng.random_range(0..self.bounds.beat)
            }
            (_, Backlog::Nothing) => {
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
