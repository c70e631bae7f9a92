//! The first seconds of `random`, in which writes follow a clock and ignore the backlog.
//!
//! An inner handshake shows through padding in the sizes and turns of its flights. So the opening
//! outlasts one on a slow path, and writes often enough to delay it little.

use std::time::Duration;

use rand::RngExt;

use super::sizes::Sizes;
use crate::shape::{Direction, Rng, Time};

/// Fits one segment on nearly every path.
pub(super) const SEGMENT: usize = 1400;
/// Bytes per second while key shares and certificates may pass.
const EARLY_RATE: f64 = 60_000.0;
/// Bytes per second once only short messages are left.
const LATE_RATE: f64 = 16_000.0;

pub(super) struct Opening {
    pub(super) next: Time,
    /// Bytes still to go out back to back, enough for schlep's own handshake.
    rush: usize,
    slows: Time,
    ends: Time,
}

impl Opening {
    pub(super) fn new(direction: Direction, start: Time, rng: &mut Rng) -> Self {
        let mut after = |ms| start + Duration::from_millis(rng.random_range(ms));
        let next = match direction {
            Direction::Up => start,
            // Lets the client's key share arrive, so that the rush can carry the answer.
            Direction::Down => after(3..12),
        };
        let (slows, ends) = (after(1200..1450), after(2300..2650));
        Self {
            next,
            rush: rng.random_range(1400..2400),
            slows,
            ends,
        }
    }

    pub(super) fn is_over(&self) -> bool {
        self.next >= self.ends
    }

    pub(super) fn next_write(&mut self, now: Time, sizes: &Sizes, rng: &mut Rng) -> usize {
        let (most, rate) = if self.next < self.slows {
            (SEGMENT, EARLY_RATE)
        } else {
            (sizes.small, LATE_RATE)
        };
        let size = sizes.draw(most, rng);
        self.rush = self.rush.saturating_sub(size);
        let mean_gap = if self.rush > 0 {
            0.000_5
        } else {
            sizes.mean(most) / rate
        };
        let gap = Duration::from_secs_f64(mean_gap * rng.random_range(0.2..1.8));
        self.next = (self.next + gap).max(now);
        size
    }
}
