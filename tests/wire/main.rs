//! The built binary on real sockets, as a censor, a flood and a crash meet it.

#![cfg(target_os = "linux")]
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

mod crashes;
mod endings;
mod floods;
mod probes;
mod tunnel;
