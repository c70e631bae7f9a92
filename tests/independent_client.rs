//! A client written in Python from `docs/protocol.md` alone talks to the real bridge.

#![cfg(unix)]

mod rig;

use std::io::{self, Write};

use rig::commands::Server;
use rig::peers::{refusing, serve};
use rig::tools::python;

/// Its upstream echoes, and adds the number of bytes once its input has ended.
fn bridge(options: &[&str]) -> Server {
    let upstream = serve(|stream| {
        let count = io::copy(&mut &stream, &mut &stream)?;
        write!(&stream, "{count}")
    });
    Server::new(upstream, options)
}

impl Server {
    /// Runs the function `scenario` of `scenarios.py`, which holds the assertions.
    #[track_caller]
    fn passes(&self, scenario: &str, arguments: &[&str]) {
        python(
            "scenarios.py",
            &[&[scenario, &self.line], arguments].concat(),
        );
    }
}

#[test]
fn echo_survives_half_close_under_the_bridges_shape() {
    bridge(&[]).passes("shaped", &["", "random"]);
    bridge(&["shape=off"]).passes("shaped", &["", "random"]);
    bridge(&["shape=constant", "size=1201", "interval=5ms"]).passes("shaped", &["", "constant"]);
}

#[test]
fn echo_survives_half_close_under_the_clients_shape() {
    let bridge = bridge(&[]);
    bridge.passes("shaped", &["shape=random", "random"]);
    bridge.passes("shaped", &["shape=off", "off"]);
    let constant = "shape=constant up-size=700 down-size=1009 interval=10ms";
    bridge.passes("shaped", &[constant, "constant"]);
}

#[test]
fn both_directions_cross_the_ratchet() {
    bridge(&[]).passes("ratchet", &[]);
}

#[test]
fn unknown_versions_options_and_frames_are_skipped() {
    bridge(&[]).passes("extended", &[]);
}

#[test]
fn refusals_carry_the_documented_reasons() {
    let bridge = bridge(&["max-rate=100000"]);
    bridge.passes("refused", &["0209", "", "2", "0"]);
    let fast = "shape=constant size=1400 interval=5ms";
    bridge.passes("refused", &["01", fast, "3", "100000"]);
    bridge.passes("refused", &["01", "shape=spiral", "4", "0"]);
}

#[test]
fn an_unreachable_upstream_is_reported() {
    let (_held, closed) = refusing();
    Server::new(closed, &[]).passes("refused", &["01", "", "1", "0"]);
}

#[test]
fn python_still_produces_the_frozen_vectors() {
    let frozen = include_str!("vectors/stream.txt");
    assert!(python("vectors.py", &[]).lines().eq(frozen.lines()));
}
