//! A distribution as a short list of equally likely values.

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

    /// Picks a value and moves it by up to half the distance to its nearer neighbour.
    ///
    /// Without the spread, a few dozen sizes would be a fingerprint. A repeated value, such as a
    /// full segment, stays exact, and so do the two ends.
    pub fn draw(&self, rng: &mut Rng) -> u16 {
        let index = rng.random_range(0..self.0.len());
        let value = self.0[index];
        let below = self.0[index.saturating_sub(1)];
        let above = *self.0.get(index + 1).unwrap_or(&value);
        let spread = (value - below).min(above - value) / 2;
        rng.random_range(value - spread..=value + spread)
    }
}
