//! Runs the binary's commands.

use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Output};

use tempfile::TempDir;

use crate::process::Running;

pub const SCHLEP: &str = env!("CARGO_BIN_EXE_schlep");

pub fn schlep(args: &[&str]) -> Command {
    let mut command = Command::new(SCHLEP);
    command.args(args);
    command
}

pub fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

/// The standard output of a command that must succeed.
#[track_caller]
pub fn succeeds(args: &[&str]) -> String {
    let output = schlep(args).output().unwrap();
    assert!(output.status.success(), "{args:?}: {output:?}");
    String::from_utf8(output.stdout)
        .unwrap()
        .trim_end_matches('\n')
        .to_owned()
}

/// Requires a failure, with nothing on standard output and each of `messages` on standard error.
#[track_caller]
pub fn fails(command: &mut Command, messages: &[&str]) {
    let mut running = Running::start(command);
    let (status, output) = (running.wait_for_exit(), running.output());
    assert!(matches!(status.code(), Some(1 | 2)), "{status}");
    assert_eq!(running.stdout(), "");
    assert!(
        messages.iter().all(|message| output.contains(message)),
        "wanted {messages:?}"
    );
}

pub fn check(args: &[&str]) -> Output {
    schlep(&["check"]).args(args).output().unwrap()
}

pub fn server_command(listen: &str, forward: SocketAddr, state: &Path) -> Command {
    schlep(&[
        "server",
        "--listen",
        listen,
        "--forward",
        &forward.to_string(),
        "--state",
        text(state),
    ])
}

/// A running `schlep server`.
pub struct Server {
    pub process: Running,
    pub line: String,
    _state: Option<TempDir>,
}

impl Server {
    pub fn new(forward: SocketAddr, options: &[&str]) -> Self {
        let state = TempDir::new().unwrap();
        let server =
            Self::start(server_command("127.0.0.1:0", forward, state.path()).args(options));
        Self {
            _state: Some(state),
            ..server
        }
    }

    pub fn at(state: &Path, forward: SocketAddr) -> Self {
        Self::start(&mut server_command("127.0.0.1:0", forward, state))
    }

    pub fn start(command: &mut Command) -> Self {
        let mut process = Running::start(command);
        let line = process.wait_for("Bridge schlep ");
        assert_eq!(process.stdout(), format!("{line}\n"));
        Self {
            process,
            line,
            _state: None,
        }
    }

    pub fn address(&self) -> SocketAddr {
        self.line.split(' ').nth(2).unwrap().parse().unwrap()
    }

    pub fn cert(&self) -> &str {
        self.line
            .split(' ')
            .find_map(|word| word.strip_prefix("cert="))
            .unwrap()
    }

    /// The bridge's line, with another address in it.
    pub fn line_to(&self, address: impl ToString) -> String {
        self.line
            .replace(&self.address().to_string(), &address.to_string())
    }
}

/// A running `schlep client --listen`.
pub struct Client {
    pub process: Running,
    pub address: SocketAddr,
}

impl Client {
    pub fn new(args: &[&str]) -> Self {
        let mut process = Running::start(schlep(&["client", "--listen", "0"]).args(args));
        let line = process.wait_for("listening on ");
        let address = line.rsplit(' ').next().unwrap().parse().unwrap();
        Self { process, address }
    }
}

pub fn signal(process: &Running, name: &str) {
    let kill = format!("kill -{name} {}", process.child.id());
    assert!(
        Command::new("sh")
            .args(["-c", &kill])
            .status()
            .unwrap()
            .success()
    );
}
