//! Identities, certs, the opening, the key exchange and the replay filter.
//!
//! ```text
//! opening   salt | X' xor mask(S, salt)       X' is the Elligator2 form of the client's key X
//! ck1       from S and DH(x, B)               proves that the client holds the cert
//! ck2       from ck1, DH(x, Y) and ML-KEM     forward secret; carries the application's data
//! ```
//!
//! `docs/protocol.md` gives every byte.

mod cert;
pub(crate) mod exchange;
mod identity;
pub(crate) mod messages;
pub(crate) mod opening;
pub(crate) mod prefix;
mod replay;
mod token;

pub use cert::{Cert, CertError};
pub use identity::Identity;
pub use replay::{Admission, CLOCK_TOLERANCE, ReplayFilter, Ticket};
pub(crate) use token::Token;
