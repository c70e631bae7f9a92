//! The built binary on real sockets, as a censor, a flood and a crash meet it.

// What only the tests for Linux use.
#![cfg_attr(not(target_os = "linux"), allow(dead_code, unused_imports))]
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::print_stderr
)]

#[allow(dead_code)]
#[path = "../rig/peers.rs"]
mod peers;
#[allow(dead_code)]
#[path = "../rig/process.rs"]
mod process;

#[cfg(target_os = "linux")]
mod crashes;
mod endings;
#[cfg(target_os = "linux")]
mod floods;
mod probes;
#[cfg(target_os = "linux")]
mod sharing;
mod tunnel;
