//! The paper's figure "A Datastream Fully Encrypted Protocol".
//!
//! A stream is a run of records, each two AES-256-GCM blocks:
//!
//! ```text
//! | length (2) | tag (16) | padding length (2) | padding | data | tag (16) |
//! |<-- length block ----->|<------------ payload block: `length` bytes --->|
//! ```
//!
//! [`Sender::send`] cuts that run wherever the caller asks, so a write can have any size.
//! [`Receiver::recv`] goes silent for good at the first block that fails.
//!
//! ```
//! use schlep::fep::{Key, stream::{Receiver, Sender}};
//!
//! let key = Key::from_bytes([7; 32]); // Use a fresh secret for each direction of each stream.
//! let (mut sender, mut receiver) = (Sender::new(key.clone()), Receiver::new(key));
//!
//! let (mut wire, mut message) = (Vec::new(), Vec::new());
//! sender.send(b"hello", 3, false, &mut wire);
//! assert_eq!(wire.len(), 3);
//! sender.send(b"", 500, false, &mut wire);
//! assert_eq!(wire.len(), 503);
//!
//! receiver.recv(&wire, &mut message);
//! assert_eq!(message, b"hello");
//! ```

mod ratchet;
mod receiver;
mod sender;
#[cfg(test)]
mod tests;

pub use ratchet::RECORDS_PER_KEY;
pub use receiver::Receiver;
pub(crate) use sender::Output;
pub use sender::Sender;

use super::cipher::TAG_LEN;

/// The paper's `l_len`.
pub(crate) const LENGTH_BLOCK: usize = 2 + TAG_LEN;
/// A payload block with no padding and no data.
const EMPTY_PAYLOAD_BLOCK: usize = 2 + TAG_LEN;

/// The bytes that a record adds to its padding and data.
pub const RECORD_OVERHEAD: usize = LENGTH_BLOCK + EMPTY_PAYLOAD_BLOCK;
/// The longest record: a length block and the paper's `ol`.
pub const MAX_RECORD: usize = LENGTH_BLOCK + u16::MAX as usize;
