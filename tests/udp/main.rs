//! The UDP tunnel of the built binary, with real programs and a relay that misbehaves.

#![cfg(unix)]
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::print_stderr
)]

#[path = "../rig/process.rs"]
mod process;
#[path = "../rig/tools.rs"]
mod tools;

mod ends;
mod operating;
mod programs;
mod relay;
mod wire;
