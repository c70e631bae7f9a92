//! The UDP tunnel of the built binary, with real programs and a relay that misbehaves.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../rig/mod.rs"]
mod rig;
use rig::{commands, datagrams, nat, peers, process};

mod ends;
mod operating;
#[cfg(unix)]
mod programs;
mod wire;
