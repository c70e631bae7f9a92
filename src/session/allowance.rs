//! What a bridge sends before the client's READY.
//!
//! A hello of 200 bytes can ask for megabytes a second. So until the handshake is done the bridge
//! keeps pace with what arrives, as an honest client's own shape lets it. Arrivals count before
//! decryption, so a damaged handshake is answered like a whole one.

use std::time::Duration;

use crate::shape::Time;
use crate::shape::cost::HEADERS;

const AT_ONCE: u64 = 128_000;
/// Lets a handshake finish whose client sends far less than it receives.
const PER_SECOND: u64 = 16_000;
const PER_BYTE_RECEIVED: u64 = 4;

pub(super) struct Allowance {
    start: Time,
    spent: u64,
    earned: u64,
}

impl Allowance {
    pub(super) fn new(start: Time) -> Self {
        Self {
            start,
            spent: 0,
            earned: AT_ONCE,
        }
    }

    pub(super) fn earn(&mut self, received: usize) {
        self.earned += PER_BYTE_RECEIVED * received as u64;
    }

    pub(super) fn spend(&mut self, write: usize) {
        self.spent += write as u64 + HEADERS;
    }

    /// When a write that is `due` may leave.
    pub(super) fn delay(&self, due: Time) -> Time {
        match self.spent.saturating_sub(self.earned) {
            0 => due,
            debt => due.max(self.start + Duration::from_millis(1000 * debt / PER_SECOND)),
        }
    }
}
