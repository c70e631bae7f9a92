//! The distribution that one connection draws its sizes from.

use rand::RngExt;

use crate::shape::{Direction, Rng};

const BINS: usize = 12;

/// A histogram over `0..1`, to be stretched to whatever range a write calls for.
pub(in crate::shape) struct Sizes {
    cumulative: [u16; BINS],
    /// The top of the sizes that count as small.
    pub(in crate::shape) small: usize,
    /// The percentage of short bursts that are cut in two.
    pub(super) cuts: u32,
}

impl Sizes {
    /// The bridge's `accent` sets the weights and the connection shifts them. The accent seeds no
    /// generator: someone who holds the cert still cannot predict a single draw.
    pub(in crate::shape) fn new(accent: &[u8; 32], direction: Direction, rng: &mut Rng) -> Self {
        let accent = match direction {
            Direction::Up => &accent[..16],
            Direction::Down => &accent[16..],
        };
        let mut total = 0;
        let cumulative = std::array::from_fn(|bin| {
            // No bin is empty, so every size occurs. None dominates, so no size stands out.
            let weight = 3 + u16::from(accent[bin] % 8).pow(2) / 2;
            total += weight * rng.random_range(4..=8);
            total
        });
        let small = 440 + usize::from(accent[BINS] / 2) + rng.random_range(0..32);
        let cuts = 10 + u32::from(accent[BINS + 1] % 50);
        Self {
            cumulative,
            small,
            cuts,
        }
    }

    /// A size in `1..=most`.
    pub(in crate::shape) fn draw(&self, most: usize, rng: &mut Rng) -> usize {
        let point = rng.random_range(0..self.cumulative[BINS - 1]);
        let bin = self.cumulative.partition_point(|&sum| sum <= point);
        1 + rng.random_range(bin * most..(bin + 1) * most) / BINS
    }
}
