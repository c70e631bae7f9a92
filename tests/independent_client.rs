//! A client written in Python from `docs/protocol.md` alone talks to the real bridge.

#![cfg(unix)]
#![allow(clippy::unwrap_used)]

#[path = "rig/tools.rs"]
mod tools;

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener};
use std::process::{Child, Command, Stdio};
use std::thread;

use tempfile::TempDir;

/// Echoes, and adds the number of bytes once its input has ended.
fn upstream() -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for socket in listener.incoming() {
            let mut socket = &socket.unwrap();
            if let Ok(count) = io::copy(&mut { socket }, &mut socket) {
                let _ = write!(socket, "{count}");
            }
        }
    });
    address
}

struct Bridge {
    process: Child,
    line: String,
    _state: TempDir,
}

impl Bridge {
    fn start(options: &[&str]) -> Self {
        Self::forwarding_to(upstream(), options)
    }

    fn forwarding_to(upstream: SocketAddr, options: &[&str]) -> Self {
        let state = TempDir::new().unwrap();
        let mut process = Command::new(env!("CARGO_BIN_EXE_schlep"))
            .args(["server", "--listen", "127.0.0.1:0", "--forward"])
            .arg(upstream.to_string())
            .arg("--state")
            .arg(state.path())
            .args(options)
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut line = String::new();
        let mut output = BufReader::new(process.stdout.take().unwrap());
        output.read_line(&mut line).unwrap();
        Self {
            process,
            line,
            _state: state,
        }
    }

    /// Runs the function `scenario` of `scenarios.py`, which holds the assertions.
    fn passes(&self, scenario: &str, arguments: &[&str]) {
        python(
            "scenarios.py",
            &[&[scenario, &self.line], arguments].concat(),
        );
    }
}

impl Drop for Bridge {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn python(script: &str, arguments: &[&str]) -> String {
    let run = Command::new(tools::tool("python"))
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/python"))
        .env_remove("PYTHONOPTIMIZE")
        .args(["-B", script])
        .args(arguments)
        .output()
        .unwrap();
    let errors = String::from_utf8_lossy(&run.stderr);
    assert!(run.status.success(), "{arguments:?}: {errors}");
    String::from_utf8(run.stdout).unwrap()
}

#[test]
fn echo_survives_half_close_under_the_bridges_shape() {
    Bridge::start(&[]).passes("shaped", &["", "random"]);
    Bridge::start(&["shape=off"]).passes("shaped", &["", "random"]);
    Bridge::start(&["shape=constant", "size=1201", "interval=5ms"])
        .passes("shaped", &["", "constant"]);
}

#[test]
fn echo_survives_half_close_under_the_clients_shape() {
    let bridge = Bridge::start(&[]);
    bridge.passes("shaped", &["shape=random", "random"]);
    bridge.passes("shaped", &["shape=off", "off"]);
    let constant = "shape=constant up-size=700 down-size=1009 interval=10ms";
    bridge.passes("shaped", &[constant, "constant"]);
}

#[test]
fn both_directions_cross_the_ratchet() {
    Bridge::start(&[]).passes("ratchet", &[]);
}

#[test]
fn unknown_versions_options_and_frames_are_skipped() {
    Bridge::start(&[]).passes("extended", &[]);
}

#[test]
fn refusals_carry_the_documented_reasons() {
    let bridge = Bridge::start(&["max-rate=100000"]);
    bridge.passes("refused", &["0209", "", "2", "0"]);
    let fast = "shape=constant size=1400 interval=5ms";
    bridge.passes("refused", &["01", fast, "3", "100000"]);
    bridge.passes("refused", &["01", "shape=spiral", "4", "0"]);
}

#[test]
fn an_unreachable_upstream_is_reported() {
    // Bound, so that nothing else takes the port, but not listening.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    Bridge::forwarding_to(socket.local_addr().unwrap(), &[])
        .passes("refused", &["01", "", "1", "0"]);
}

#[test]
fn python_still_produces_the_frozen_vectors() {
    let frozen = include_str!("vectors/stream.txt");
    assert!(python("vectors.py", &[]).lines().eq(frozen.lines()));
}
