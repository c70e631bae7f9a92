//! A bridge and its clients, as processes.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::peers;
use crate::process::Running;

pub const SCHLEP: &str = env!("CARGO_BIN_EXE_schlep");

pub struct Bridge {
    pub process: Running,
    pub address: SocketAddr,
    options: String,
}

impl Bridge {
    pub fn start(state: &Path, forward: SocketAddr, options: &[&str]) -> Self {
        Self::under(&[], state, forward, options)
    }

    /// `limits` are arguments of `prlimit`.
    pub fn under(limits: &[&str], state: &Path, forward: SocketAddr, options: &[&str]) -> Self {
        let mut process = Running::start(server(limits, state, forward).args(options));
        let line = process.wait_for("Bridge schlep");
        let [_, _, address, options] = line.splitn(4, ' ').collect::<Vec<_>>()[..] else {
            panic!()
        };
        Self {
            address: address.parse().unwrap(),
            options: options.into(),
            process,
        }
    }

    pub fn client(&self) -> (Running, SocketAddr) {
        self.client_via(self.address)
    }

    pub fn client_via(&self, address: SocketAddr) -> (Running, SocketAddr) {
        let line = format!("schlep {address} {}", self.options);
        let mut process =
            Running::start(Command::new(SCHLEP).args(["client", "--listen", "127.0.0.1:0", &line]));
        let listening = process.wait_for("listening on");
        (
            process,
            listening.rsplit(' ').next().unwrap().parse().unwrap(),
        )
    }

    /// What a real client sends first, which never reaches the bridge.
    pub fn first_flight(&self) -> Vec<u8> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (_client, entrance) = self.client_via(listener.local_addr().unwrap());
        let _app = peers::connect(entrance);
        let mut flight = vec![0; 1345];
        listener
            .accept()
            .unwrap()
            .0
            .read_exact(&mut flight)
            .unwrap();
        flight
    }

    pub fn probe(&self, bytes: &[u8]) -> TcpStream {
        let mut probe = peers::connect(self.address);
        probe.write_all(bytes).unwrap();
        probe
    }
}

pub fn server(limits: &[&str], state: &Path, forward: SocketAddr) -> Command {
    let mut command = Command::new(SCHLEP);
    if !limits.is_empty() {
        command = Command::new("prlimit");
        command.args(limits).arg(SCHLEP);
    }
    command.args([
        "server",
        "--listen",
        "127.0.0.1:0",
        "--forward",
        &forward.to_string(),
    ]);
    command.arg("--state").arg(state);
    command
}

/// Only Linux can count them. Elsewhere this is 0.
pub fn descriptors(process: &Running) -> usize {
    if !cfg!(target_os = "linux") {
        return 0;
    }
    fs::read_dir(format!("/proc/{}/fd", process.child.id()))
        .unwrap()
        .count()
}

/// Whether the bridge has neither written to `probe` nor closed it.
pub fn is_held(probe: &TcpStream) -> bool {
    probe.set_nonblocking(true).unwrap();
    let peeked = probe.peek(&mut [0]);
    probe.set_nonblocking(false).unwrap();
    peeked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

/// Gives a reaction that must not come the time to come.
pub fn pause() {
    std::thread::sleep(Duration::from_millis(500));
}
