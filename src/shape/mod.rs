//! Schedules: when to write next, and how many bytes.

mod schedule;

pub use schedule::{Direction, Rng, Schedule, Size, Time};
