//! Remembers which packet numbers have arrived, so that none is used twice.

const WORDS: u64 = 33;
/// A packet that this many later ones have overtaken is dropped.
pub(super) const REACH: u64 = (WORDS - 1) * 64;

/// The ring of bits of RFC 6479.
pub(super) struct Window {
    highest: u64,
    seen: [u64; WORDS as usize],
}

impl Window {
    pub(super) fn new() -> Self {
        Self {
            highest: 0,
            seen: [0; WORDS as usize],
        }
    }

    /// Notes `number`, and says whether it is new.
    pub(super) fn admit(&mut self, number: u64) -> bool {
        if number + REACH <= self.highest {
            return false;
        }
        for word in (self.highest / 64 + 1..=number / 64).take(WORDS as usize) {
            self.seen[(word % WORDS) as usize] = 0;
        }
        self.highest = self.highest.max(number);
        let (word, bit) = (
            &mut self.seen[(number / 64 % WORDS) as usize],
            1 << (number % 64),
        );
        let new = *word & bit == 0;
        *word |= bit;
        new
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn each_number_within_reach_passes_exactly_once() {
        let mut rng = crate::shape::Rng::seed_from_u64(1);
        let (mut window, mut seen, mut highest) = (Window::new(), BTreeSet::new(), 0_u64);
        for _ in 0..100_000 {
            let number = match rng.random_range(0..3000) {
                0 => highest + rng.random_range(0..3 * REACH),
                1..1000 => highest + rng.random_range(0..4),
                _ => highest.saturating_sub(rng.random_range(0..REACH + 100)),
            };
            let expected = number + REACH > highest && seen.insert(number);
            assert_eq!(window.admit(number), expected);
            highest = highest.max(number);
        }
    }
}
