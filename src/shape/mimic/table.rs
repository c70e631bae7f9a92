//! A distribution as a short list of equally likely values.

use std::ops::RangeInclusive;

use rand::RngExt;

use crate::shape::Rng;

/// How many values a table may hold, and how large. None may be zero.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub entries: usize,
    pub max: u16,
}

/// Sizes in bytes. Forty quantiles come within 1/40 of any distribution.
pub(crate) const SIZES: Limits = Limits {
    entries: 40,
    max: u16::MAX,
};

/// Gaps in milliseconds: at most 1,000 writes a second, and no pause that stalls a handshake.
pub(crate) const GAPS: Limits = Limits {
    entries: 16,
    max: 1000,
};

/// Sorted, and never empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Table(Vec<u16>);

impl Table {
    pub fn new(mut values: Vec<u16>, limits: Limits) -> Option<Self> {
        values.sort_unstable();
        let fits = (1..=limits.entries).contains(&values.len())
            && values.iter().all(|value| (1..=limits.max).contains(value));
        fits.then_some(Self(values))
    }

    pub fn values(&self) -> &[u16] {
        &self.0
    }

    /// Also the mean of the draws, since each value is spread evenly to both sides.
    pub fn mean(&self) -> f64 {
        self.0.iter().copied().map(f64::from).sum::<f64>() / self.0.len() as f64
    }

    /// Picks a value, then a point of its range.
    pub fn draw(&self, rng: &mut Rng) -> u16 {
        let range = self.range(rng.random_range(0..self.0.len()));
        rng.random_range(range)
    }

    /// The chance that a draw is at most `limit`.
    pub fn share_up_to(&self, limit: u16) -> f64 {
        let share = |range: RangeInclusive<u16>| {
            (*range.start()..=limit.min(*range.end())).len() as f64 / range.len() as f64
        };
        (0..self.0.len())
            .map(|index| share(self.range(index)))
            .sum::<f64>()
            / self.0.len() as f64
    }

    /// A value stands for all those within half the distance to its nearer neighbour.
    ///
    /// Without the spread, a few dozen sizes would be a fingerprint. A repeated value, such as a
    /// full segment, stays exact, and so do the two ends.
    fn range(&self, index: usize) -> RangeInclusive<u16> {
        let value = self.0[index];
        let below = self.0[index.saturating_sub(1)];
        let above = *self.0.get(index + 1).unwrap_or(&value);
        let spread = (value - below).min(above - value) / 2;
        value - spread..=value + spread
    }
}
