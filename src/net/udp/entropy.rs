//! The operating system's randomness, as a generator.

use std::convert::Infallible;

use rand::{TryCryptoRng, TryRng};

/// Has no state, so nothing in this process's memory tells what it gave before.
pub(super) struct SystemRng;

impl TryRng for SystemRng {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        self.try_next_u64().map(|word| word as u32)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        let mut bytes = [0; 8];
        self.try_fill_bytes(&mut bytes)?;
        Ok(u64::from_le_bytes(bytes))
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        assert!(
            getrandom::fill(bytes).is_ok(),
            "the operating system gives no randomness"
        );
        Ok(())
    }
}

impl TryCryptoRng for SystemRng {}
