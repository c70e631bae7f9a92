//! Schedules: when to write next, and how many bytes.

mod adaptive;
mod mimic;
mod schedule;

pub use adaptive::Adaptive;
pub(crate) use mimic::{GAPS, SIZES, Table};
pub use mimic::{Profile, ProfileError};
pub use schedule::{Direction, Rng, Schedule, Size, Time};
