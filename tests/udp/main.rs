//! The UDP tunnel of the built binary, with real programs and a relay that misbehaves.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::print_stderr
)]

#[allow(dead_code)]
#[path = "../rig/peers.rs"]
mod peers;
#[path = "../rig/process.rs"]
mod process;
#[cfg(unix)]
#[path = "../rig/tools.rs"]
mod tools;

mod ends;
mod operating;
#[cfg(unix)]
mod programs;
mod relay;
mod wire;
