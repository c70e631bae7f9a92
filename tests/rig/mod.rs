//! The one harness of the test suites, the demo and the benchmark: processes, ports, peers and relays.
//!
//! A target includes it with `#[path = "…/rig/mod.rs"] mod rig;`. So that no test needs luck or an
//! idle machine:
//!
//! - Bind port 0 and keep the socket, or take a [`peers::free_address`]. Never release a port and
//!   count on its state.
//! - Wait for an event with [`process::until`] or [`process::Running::wait_for`]. Sleep only before
//!   asserting that something has not happened, with [`process::pause`].

// No target uses all of it, and it stops at the first failure.
#![allow(dead_code, clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![allow(clippy::print_stderr)]

pub mod capture;
#[cfg(target_os = "linux")]
pub mod cluster;
pub mod commands;
pub mod datagrams;
pub mod nat;
pub mod peers;
pub mod process;
pub mod procfs;
pub mod relay;
pub mod tools;
