//! The built binary against each rule of the pluggable transport specifications 1 and 2.x, with
//! these tests as its parent. Everything stays on loopback.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../tests/rig/mod.rs"]
mod rig;
use rig::{datagrams, peers, process};

mod mock;

mod environment;
mod extorport;
mod failures;
mod flags;
mod json;
mod logs;
mod modes;
mod shutdown;
mod socks;
mod traffic;
mod typed;
mod upstream_proxy;
mod versions;
