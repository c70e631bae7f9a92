//! Whether a bridge can answer new clients, for a load balancer to ask.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::admission::Census;

/// A reason to answer no new client. Whatever sets one also clears it, without a client's help.
#[derive(Clone, Copy)]
pub(super) enum Fault {
    Log,
    Store,
    Draining,
}

const FAULTS: [&str; 3] = [
    "the replay log cannot be written",
    "the replay store does not work",
    "the bridge has stopped listening",
];

#[derive(Default)]
pub(super) struct Health {
    faults: [AtomicBool; FAULTS.len()],
    listeners: AtomicUsize,
}

/// Held by an accept loop. When the last has gone, the bridge is draining.
pub(super) struct Listening<'h>(&'h Health);

impl Health {
    pub(super) fn set(&self, fault: Fault, is_present: bool) {
        self.faults[fault as usize].store(is_present, Relaxed);
    }

    pub(super) fn listening(&self) -> Listening<'_> {
        self.listeners.fetch_add(1, Relaxed);
        self.set(Fault::Draining, false);
        Listening(self)
    }

    /// Why a new client would get no session.
    pub(super) fn trouble(&self, census: &Census) -> Option<&'static str> {
        let fault = self.faults.iter().position(|fault| fault.load(Relaxed));
        let full = || census.is_full().then_some("every descriptor is in use");
        fault.map(|fault| FAULTS[fault]).or_else(full)
    }
}

impl Drop for Listening<'_> {
    fn drop(&mut self) {
        if self.0.listeners.fetch_sub(1, Relaxed) == 1 {
            self.0.set(Fault::Draining, true);
        }
    }
}
