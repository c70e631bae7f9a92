//! Stand-ins for everything around a managed proxy. They share no code with it.

pub mod parent;
pub mod proxy;
pub mod service;
pub mod socks;

use std::time::Duration;

/// How long anything may take on a loaded machine. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(40);
