//! The first datagrams of `random` and `adaptive`, which follow a clock and ignore the backlog.
//!
//! They hide the sizes and turns of the tunnel's handshake and of the application's. Their own
//! sizes, gaps and number are the bridge's habit, so that no two bridges open alike.

use std::ops::RangeInclusive;
use std::time::Duration;

use rand::{RngExt, SeedableRng};

use super::{Backlog, Bounds, Pacer};
use crate::shape::{Dice, Direction, Rng, Time};

/// A backlog of this many datagrams ends the opening. Bulk traffic would show a moment later
/// anyway, and a datagram that waits too long is lost.
const BULK: usize = 32;

/// The sizes and the gaps of some datagrams.
struct Band {
    sizes: RangeInclusive<usize>,
    gap: Duration,
}

impl Band {
    /// `gaps` are in microseconds.
    fn new(bounds: Bounds, gaps: (u32, u32), dice: &mut Dice) -> Self {
        let (least, most) = (bounds.handshake as u32, bounds.usual() as u32);
        let low = dice.scaled(least, most);
        let high = (low + low * dice.scaled(5, 80) / 100).min(most);
        Self {
            sizes: low as usize..=high as usize,
            gap: Duration::from_micros(dice.scaled(gaps.0, gaps.1).into()),
        }
    }
}

pub(super) struct Opening {
    /// The first datagram, which is a client's knock.
    first: Option<Band>,
    /// The datagrams that follow it closely, and their bytes: enough for the tunnel's handshake.
    rush: Band,
    rushed: usize,
    /// Those after that.
    cover: Band,
    /// Every so many of them is nearly full, or a large message would miss them all.
    period: u32,
    count: u32,
    full: RangeInclusive<usize>,
    /// `None` once the opening is over.
    next: Option<Time>,
    ends: Time,
    rng: Rng,
    then: Box<dyn Pacer>,
}

impl Opening {
    /// `then` makes the pacer that follows, given when the opening is due to end.
    pub(super) fn new(
        accent: &[u8; 32],
        direction: Direction,
        bounds: Bounds,
        start: Time,
        mut rng: Rng,
        then: impl FnOnce(Time, Rng) -> Box<dyn Pacer>,
    ) -> Self {
        let mut seed = *accent;
        seed[0] ^= u8::from(direction == Direction::Down);
        let dice = &mut Dice::new(&seed);
        let length = Duration::from_millis(dice.scaled(550, 1600).into());
        let ends = start + length.mul_f64(rng.random_range(0.9..1.1));
        Self {
            first: Some(Band::new(bounds, (200, 30_000), dice)),
            rush: Band::new(bounds, (100, 5000), dice),
            rushed: dice.scaled(1900, 3600) as usize,
            cover: Band::new(bounds, (12_000, 90_000), dice),
            period: dice.between(2, 4),
            count: dice.between(0, 3),
            full: bounds.usual() - bounds.usual() / dice.scaled(7, 50) as usize..=bounds.usual(),
            next: Some(start),
            ends,
            then: then(ends, Rng::from_rng(&mut rng)),
            rng,
        }
    }
}

impl Pacer for Opening {
    fn deadline(&self, busy: bool) -> Time {
        self.next.unwrap_or_else(|| self.then.deadline(busy))
    }

    fn next_size(&mut self, now: Time, backlog: Backlog) -> usize {
        let is_bulk = matches!(
            backlog,
            Backlog::Messages {
                datagrams: BULK..,
                ..
            }
        );
        let Some(due) = self.next.take().filter(|_| !is_bulk) else {
            return self.then.next_size(now, backlog);
        };
        let first = self.first.take();
        let (mut sizes, gap) = match (&first, self.rushed) {
            (Some(band), _) => (&band.sizes, band.gap),
            (None, 1..) => (&self.rush.sizes, self.rush.gap),
            (None, 0) => (&self.cover.sizes, self.cover.gap),
        };
        if self.rushed == 0 {
            self.count += 1;
            if self.count.is_multiple_of(self.period) {
                sizes = &self.full;
            }
        }
        let size = self.rng.random_range(sizes.clone());
        if first.is_none() {
            self.rushed = self.rushed.saturating_sub(size);
        }
        let next = (due + gap.mul_f64(self.rng.random_range(0.5..1.5))).max(now);
        self.next = (next < self.ends).then_some(next);
        size
    }
}
