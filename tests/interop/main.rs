//! This tree's binary against the one in `SCHLEP_PEER`: an earlier release under
//! `make test-compat`, or a build for another system under `make test-dist`.

#![cfg(unix)]
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![allow(clippy::print_stderr)]

#[path = "../rig/mod.rs"]
mod rig;
use rig::{capture, commands, datagrams, peers, process};

#[allow(dead_code)]
#[path = "../../pt-spec-tests/mock/mod.rs"]
mod mock;

mod ends;
mod flags;
mod pairs;
mod stored;
mod users;
