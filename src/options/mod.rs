//! The `key=value` options, which are the same in a torrc, a Bridge line and on the command line.

mod bridge_line;
mod cluster;
mod error;
mod pairs;
mod roles;
mod shape;
#[cfg(test)]
mod tests;
mod values;
mod wire;

pub use bridge_line::{BridgeLine, BridgeLineError};
pub use error::OptionError;
pub use roles::{ClientOptions, ServerOptions};
pub use shape::shape_pairs;
pub(crate) use values::{duration, lower, rate};
pub(crate) use wire::Terms;
pub use wire::WireOptions;
