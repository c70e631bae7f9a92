//! What a bridge may send to an address that has not proved that it receives.
//!
//! A forged source address must not make the bridge an amplifier. Payload alone would let a few
//! large datagrams buy many small ones, each with its own headers. A balance without headers and
//! one with the largest cover every size of header between the two.

/// IPv6 and UDP.
const HEADERS: usize = 48;

/// The bytes that the address has sent and not yet had back.
#[derive(Clone, Copy, Default)]
pub(super) struct Credit {
    payload: usize,
    with_headers: usize,
}

impl Credit {
    pub(super) fn earn(&mut self, size: usize) {
        self.payload = self.payload.saturating_add(size);
        self.with_headers = self.with_headers.saturating_add(size + HEADERS);
    }

    /// The largest datagram that it pays for, if it pays for any.
    pub(super) fn most(self) -> Option<usize> {
        Some(self.payload.min(self.with_headers.checked_sub(HEADERS)?))
    }

    /// Pays for a datagram, or returns false.
    pub(super) fn spend(&mut self, size: usize) -> bool {
        let enough = Some(size) <= self.most();
        if enough {
            self.payload -= size;
            self.with_headers -= size + HEADERS;
        }
        enough
    }
}
