//! Schedules: when to write next, and how many bytes.

mod adaptive;
mod compact;
mod constant;
pub(crate) mod cost;
pub(crate) mod datagram;
mod dice;
mod kind;
mod mimic;
mod off;
mod pages;
pub(crate) mod persona;
mod random;
mod schedule;

pub use adaptive::Adaptive;
pub use constant::{Constant, Pace};
pub(crate) use dice::Dice;
pub use kind::Shape;
pub(crate) use mimic::{GAPS, SIZES, Table};
pub use mimic::{Profile, ProfileError};
pub use pages::Pages;
pub use persona::{Flight, Persona, PersonaError};
pub use schedule::{Direction, Rng, Schedule, Size, Time};

/// The queue of the shapes that send at once. Long queues mean few system calls.
const BULK_QUEUE: usize = 256 * 1024;
