//! This tree's binary against the one in `SCHLEP_PEER`: an earlier release under
//! `make test-compat`, or a build for another system under `make test-dist`.

#![cfg(unix)]
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::print_stderr
)]

#[path = "../shapes/capture.rs"]
mod capture;
#[allow(dead_code)]
#[path = "../udp/ends.rs"]
mod datagrams;
#[allow(dead_code)]
#[path = "../../pt-spec-tests/mock/mod.rs"]
mod mock;
#[allow(dead_code)]
#[path = "../rig/peers.rs"]
mod peers;
#[allow(dead_code)]
#[path = "../rig/process.rs"]
mod process;

mod ends;
mod flags;
mod pairs;
mod stored;
