//! What a shape costs, measured on real sessions with a virtual clock.

mod opening;
mod rates;
mod replay;
mod svg;
#[cfg(test)]
mod tests;
mod trace;
pub(crate) mod units;

pub(crate) use opening::Opening;
pub use rates::{ceiling, idle_rate};
pub use replay::{Cost, Replay, TooLong, replay};
pub use svg::Picture;
pub use trace::{Event, Trace, TraceError};
