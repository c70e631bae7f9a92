//! Draws that follow from a seed alone.

use rand::{Rng as _, SeedableRng};

use super::Rng;

/// Both ends must derive the same habits from a cert, on every system and in every release. So
/// this uses ChaCha20's words and whole numbers, and none of `rand`'s distributions, which may
/// change.
pub(crate) struct Dice(Rng);

impl Dice {
    pub(crate) fn new(seed: &[u8; 32]) -> Self {
        Self(Rng::from_seed(*seed))
    }

    /// From `low` to `high`, both included.
    pub(crate) fn between(&mut self, low: u32, high: u32) -> u32 {
        low + self.0.next_u32() % (high - low + 1)
    }

    /// As [`Self::between`], but a value is half as likely as one of half its size.
    pub(crate) fn scaled(&mut self, low: u32, high: u32) -> u32 {
        loop {
            let value = self.between(low, high);
            if self.between(1, value) <= low {
                return value;
            }
        }
    }

    pub(crate) fn percent(&mut self, chance: u32) -> bool {
        self.between(1, 100) <= chance
    }
}
