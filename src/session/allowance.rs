//! What a bridge sends before the client's READY.
//!
//! A hello of 200 bytes can ask for megabytes a second. So until the handshake is done the bridge
//! keeps pace with what arrives, as an honest client's own shape lets it. Arrivals count before
//! decryption, so damage does not change the allowance. But a whole handshake ends it: a shape that
//! sends down more than four times its rate up, and 16 kB/s, slows only if READY never opens.

use std::time::Duration;

use crate::shape::Time;
use crate::shape::cost::HEADERS;

const AT_ONCE: u64 = 128_000;
/// Lets a handshake finish whose client sends far less than it receives.
const PER_SECOND: u64 = 16_000;
const PER_BYTE_RECEIVED: u64 = 4;
/// All that a refusal gets, since it has no share of the padding budget. ABORT leads its first record.
const OF_REFUSAL: u64 = 16_000;

pub(super) struct Allowance {
    start: Time,
    spent: u64,
    earned: u64,
    is_refusal: bool,
}

impl Allowance {
    pub(super) fn new(start: Time, is_refusal: bool) -> Self {
        Self {
            start,
            spent: 0,
            earned: AT_ONCE,
            is_refusal,
        }
    }

    pub(super) fn earn(&mut self, received: usize) {
        self.earned += PER_BYTE_RECEIVED * received as u64;
    }

    pub(super) fn spend(&mut self, write: usize) {
        self.spent += write as u64 + HEADERS;
    }

    /// When a write that is `due` may leave, if ever.
    pub(super) fn delay(&self, due: Time) -> Option<Time> {
        if self.is_refusal {
            return (self.spent < OF_REFUSAL).then_some(due);
        }
        Some(match self.spent.saturating_sub(self.earned) {
            0 => due,
            debt => due.max(self.start + Duration::from_millis(1000 * debt / PER_SECOND)),
        })
    }
}
