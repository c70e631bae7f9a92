//! The state directory: keys, users, the replay log and the Bridge line.
//!
//! tor gives all of its transports one directory, so every name here starts with `schlep`.

mod directory;
mod error;
mod files;
#[cfg(feature = "_fuzzing")]
#[doc(hidden)]
pub mod forge;
mod keys;
pub(crate) mod last_bridge;
mod listing;
mod profile;
mod replay_log;
#[cfg(test)]
mod tests;
mod usage;
mod users;

pub use directory::StateDir;
pub(crate) use directory::{Claim, KeyWatch};
pub use error::StateError;
pub(crate) use files::Stamp;
pub use keys::{MAX_KEYS, StoredKey, parse_keys};
pub(crate) use profile::read_setting;
pub use profile::server_options;
pub(crate) use replay_log::ReplayLog;
pub use replay_log::parse_replay_log;
pub(crate) use usage::{Totals, UsageFile};
pub(crate) use users::User;

/// Seconds since 1970 by the system's clock.
pub(crate) fn unix_time() -> u64 {
    std::time::UNIX_EPOCH
        .elapsed()
        .map_or(0, |since| since.as_secs())
}
