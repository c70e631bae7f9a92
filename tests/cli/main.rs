//! The commands of the built binary, as a person uses them.

// What only the tests for Unix use.
#![cfg_attr(windows, allow(dead_code, unused_imports))]
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../rig/mod.rs"]
mod rig;
use rig::{commands, datagrams, peers, process, procfs, relay, tools};

mod check;
#[cfg(target_os = "linux")]
mod disk;
mod help;
mod keys;
mod lines;
mod mux;
mod operating;
#[cfg(unix)]
mod plugin;
#[cfg(unix)]
mod several;
#[cfg(unix)]
mod ssh;
mod tunnel;
#[cfg(unix)]
mod typed;
mod users;
#[cfg(windows)]
mod windows;
