//! Schedules: when to write next, and how many bytes.

mod adaptive;
mod constant;
pub(crate) mod cost;
pub(crate) mod datagram;
mod kind;
mod mimic;
mod off;
mod pages;
mod random;
mod schedule;

pub use adaptive::Adaptive;
pub use constant::{Constant, Pace};
pub use kind::Shape;
pub(crate) use mimic::{GAPS, SIZES, Table};
pub use mimic::{Profile, ProfileError};
pub use pages::Pages;
pub use schedule::{Direction, Rng, Schedule, Size, Time};

/// The queue of the shapes that send at once. Long queues mean few system calls.
const BULK_QUEUE: usize = 256 * 1024;
