//! What a shape costs the side that keeps to it.

/// Ethernet, IPv4, and TCP with its timestamps.
pub(crate) const HEADERS: u64 = 66;

/// The sustained sending of one direction. Both are nothing for a shape that only follows the data.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cost {
    /// The most that the schedule can come to.
    pub(crate) peak: Load,
    /// The most that it sends without any data to carry.
    pub(crate) padding: Load,
}

/// Bytes and writes in each second.
#[derive(Clone, Copy, Default)]
pub(crate) struct Load {
    pub(crate) bytes: u64,
    pub(crate) writes: f64,
}

impl Load {
    /// `bytes` a second, in writes of this mean size.
    pub(super) fn new(bytes: u64, size: f64) -> Self {
        let writes = bytes as f64 / size;
        Self { bytes, writes }
    }

    /// Bytes per second on the link.
    pub(crate) fn with_headers(self) -> u64 {
        self.bytes + (self.writes * HEADERS as f64).round() as u64
    }
}
