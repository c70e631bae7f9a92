//! The built binary on real sockets, as a censor, a flood and a crash meet it.

// What only the tests for Linux use.
#![cfg_attr(not(target_os = "linux"), allow(dead_code, unused_imports))]
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../rig/mod.rs"]
mod rig;
use rig::{commands, peers, process, relay};

#[cfg(target_os = "linux")]
mod balancer;
#[cfg(target_os = "linux")]
mod crashes;
mod endings;
#[cfg(target_os = "linux")]
mod floods;
mod prober;
mod probes;
#[cfg(target_os = "linux")]
mod sharing;
#[cfg(target_os = "linux")]
mod store;
