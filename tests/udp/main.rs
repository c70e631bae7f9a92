//! The UDP tunnel of the built binary, with real programs and a relay that misbehaves.

// What only the tests for Linux use.
#![cfg_attr(not(target_os = "linux"), allow(unused_imports))]
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../rig/mod.rs"]
mod rig;
use rig::{commands, datagrams, nat, peers, process};

mod ends;
mod operating;
#[cfg(unix)]
mod programs;
mod wire;
