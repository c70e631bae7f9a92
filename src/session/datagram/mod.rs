//! The datagram tunnel as state machines: datagrams and time go in; datagrams and deadlines come out.
//!
//! A [`Client`] carries the messages of numbered flows, and opens a new session whenever the bridge
//! falls silent. A [`Switchboard`] holds a bridge's sessions. What it calls a stranger's datagram
//! goes to [`screen`], then through the replay filter, and then to [`Switchboard::admit`].
//!
//! A session belongs to one address for life. So no datagram, wherever it is copied from, can turn
//! a session's traffic elsewhere, and a client that moves looks like a new one.

mod answer;
mod attempt;
mod client;
mod credit;
#[cfg(feature = "_fuzzing")]
#[doc(hidden)]
pub mod forge;
mod fragments;
mod hellos;
mod inbox;
mod knock;
mod outbox;
mod packet;
mod plan;
mod queue;
mod switchboard;
#[cfg(test)]
mod tests;
mod window;

pub use client::Client;
pub use hellos::TunnelId;
pub use knock::{Knock, Screening, screen};
pub use plan::{DEFAULT_MTU, MESSAGE_OVERHEAD, check_options};
pub use queue::Drops;
pub use switchboard::{MAX_SESSIONS, Switchboard, Tally};

use crate::shape::Time;

/// Where each session gets its secrets, and the seeds of its schedule.
type Entropy = Box<dyn rand::CryptoRng + Send>;

/// A time drawn from a range of milliseconds. A fixed timeout would show on the wire.
fn draw_millis(range: std::ops::Range<u64>, rng: &mut impl rand::Rng) -> Time {
    Time::from_millis(rand::RngExt::random_range(rng, range))
}
