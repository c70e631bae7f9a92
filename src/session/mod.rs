//! One connection as a state machine: bytes and time go in; bytes, deadlines and states come out.
//!
//! A client starts with [`Session::client`] and [`Session::require_upstream`]. A bridge passes a
//! connection's first bytes to [`screen`], checks the ticket for a replay, and then calls
//! [`Session::bridge`]. From there:
//!
//! - give what arrives to [`Session::receive`] and [`Session::receive_fin`];
//! - at [`Session::write_deadline`], call [`Session::write`] and send its output as one write;
//! - at [`Session::timer_deadline`], call [`Session::handle_timers`];
//! - while the socket takes no more, call [`Session::note_backpressure`];
//! - treat the application as [`Session::incoming`] says, and the socket as [`Session::wire`] says.
//!
//! Nothing here tells the caller that a record failed, so no caller can give it away.

mod allowance;
pub(crate) mod budget;
mod closing;
pub mod datagram;
mod error;
pub(crate) mod fair;
pub(crate) mod forecast;
#[cfg(feature = "_fuzzing")]
#[doc(hidden)]
pub mod forge;
mod frame;
mod inbox;
mod negotiation;
mod outbox;
mod patience;
mod queued;
mod screening;
pub mod sim;
mod stream;
#[cfg(test)]
mod tests;

pub use closing::{Incoming, Wire};
pub use error::SessionError;
pub(crate) use screening::Glimpse;
pub use screening::{Caller, Screening, screen};
pub use stream::Session;
