//! The built binary under its real parents, tor and ptadapter, set up from `torrc-examples/`.

#![cfg(unix)]
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../../tests/rig/mod.rs"]
mod rig;
use rig::{peers, process, relay, tools};

mod examples;
mod network;
mod tor;

#[cfg(target_os = "linux")]
mod through_haproxy;
mod through_ptadapter;
mod through_tor;
mod tor_log;
mod users;

fn schlep() -> examples::Plugin {
    examples::Plugin::at(rig::commands::SCHLEP)
}
