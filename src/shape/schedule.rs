//! The interface between a session and whatever decides its writes.

use std::time::Duration;

/// A point in time, counted from the start of the connection on a clock that never jumps.
pub type Time = Duration;

/// The generator behind schedules and keys. Seed it from the operating system for each connection.
pub type Rng = rand_chacha::ChaCha20Rng;

/// One of the two directions of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the client to the bridge.
    Up,
    /// From the bridge to the client.
    Down,
}

/// The size of one write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    /// Exactly this many bytes, and the next write waits for the clock. The session seals little
    /// more data than fits, since the peer can open only whole records.
    Paced(usize),
    /// Exactly this many bytes, and more writes follow at once while there is a backlog.
    Burst(usize),
    /// The backlog and no padding: the paper's `p < 0`.
    Unshaped,
}

/// Decides the writes of one direction of one connection.
///
/// `backlog` is the number of wire bytes that wait to go out. A schedule hears when bytes arrive and
/// how many, but never whether they opened, so garbage and real bytes move it alike.
pub trait Schedule: Send {
    /// When the next write is due: [`Time::ZERO`] for at once, `None` for not until the backlog
    /// changes.
    fn deadline(&self, backlog: usize) -> Option<Time>;

    /// Chooses the write that is due and moves on to the next. `now` may lie well past the deadline
    /// if the network stalled.
    fn next_write(&mut self, now: Time, backlog: usize) -> Size;

    /// Takes note of `bytes` from the peer, before they are decrypted. The path cuts and joins
    /// writes as it likes, so only the running total means anything.
    fn hear(&mut self, _now: Time, _bytes: usize) {}

    /// From when a close would cut off no padding that hides something. `None` is not yet known.
    /// A session whose streams have both ended waits for this.
    fn rests_from(&self) -> Option<Time> {
        Some(Time::ZERO)
    }

    /// How many bytes of the application's data are worth queueing. More would only add delay.
    fn queue_limit(&self) -> usize {
        64 * 1024
    }
}
