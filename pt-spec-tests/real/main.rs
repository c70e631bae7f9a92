//! The built binary under its real parents, tor and ptadapter, set up from `torrc-examples/`.

#![cfg(unix)]
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::print_stderr
)]

mod examples;
mod network;
#[path = "../../tests/rig/peers.rs"]
mod peers;
#[path = "../../tests/rig/process.rs"]
mod process;
mod tap;
#[path = "../../tests/rig/tools.rs"]
mod tools;
mod tor;

mod through_ptadapter;
mod through_tor;
mod tor_log;

fn schlep() -> examples::Plugin {
    examples::Plugin::at(env!("CARGO_BIN_EXE_schlep"))
}
