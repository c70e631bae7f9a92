//! Runs the binary's commands.

use std::io::Write;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::process::{Command, Output};

use tempfile::TempDir;

use super::peers::{connect, free_address, listener, pending};
use super::process::{Running, prints, until};

/// Cargo does not tell an example, so the demo is given its binary.
pub const SCHLEP: &str = match option_env!("CARGO_BIN_EXE_schlep") {
    Some(path) => path,
    None => "schlep",
};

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
    prints(&mut schlep(args)).trim_end_matches('\n').to_owned()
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

/// The whole HTTP response.
pub fn get(address: SocketAddr, path: &str) -> String {
    let mut stream = connect(address);
    let request = format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    std::io::read_to_string(stream).unwrap()
}

/// A running `schlep server`.
pub struct Server {
    pub process: Running,
    pub line: String,
    metrics: Option<SocketAddr>,
    _state: Option<TempDir>,
}

impl Server {
    pub fn new(forward: SocketAddr, options: &[&str]) -> Self {
        Self::custom(forward, |mut command| Self::start(command.args(options)))
    }

    /// Leaves it to `start` to run the command of a bridge that has a directory of its own.
    pub fn custom(forward: SocketAddr, start: impl FnOnce(Command) -> Self) -> Self {
        let state = TempDir::new().unwrap();
        let server = start(server_command("127.0.0.1:0", forward, state.path()));
        Self {
            _state: Some(state),
            ..server
        }
    }

    /// A bridge, and its upstream for the test to accept from.
    pub fn with_listener(options: &[&str]) -> (Self, TcpListener) {
        let (upstream, forward) = listener();
        let server = Self::new(forward, options);
        // Where the system does not list its listeners, the bridge has tried this one.
        pending(&upstream);
        (server, upstream)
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
            metrics: None,
            _state: None,
        }
    }

    /// Like [`Self::start`], with metrics.
    pub fn metered(command: &mut Command) -> Self {
        let address = free_address();
        Self {
            metrics: Some(address),
            ..Self::start(command.arg(format!("metrics={}", address.port())))
        }
    }

    pub fn metered_at(command: &mut Command, address: SocketAddr) -> Self {
        Self {
            metrics: Some(address),
            ..Self::start(command.arg(format!("metrics={address}")))
        }
    }

    pub fn address(&self) -> SocketAddr {
        self.line.split(' ').nth(2).unwrap().parse().unwrap()
    }

    /// The line from `cert=` on.
    pub fn options(&self) -> &str {
        self.line.splitn(4, ' ').last().unwrap()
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

    pub fn client(&self) -> Client {
        Client::new(&[&self.line])
    }

    pub fn client_via(&self, address: SocketAddr) -> Client {
        Client::new(&[&self.line_to(address)])
    }

    pub fn scrape(&self) -> String {
        get(self.metrics.expect("the bridge is not metered"), "/metrics")
    }

    pub fn health(&self) -> String {
        get(self.metrics.expect("the bridge is not metered"), "/health")
    }

    /// Waits for the health check to have this HTTP status.
    #[track_caller]
    pub fn becomes(&self, status: &str) {
        let start = format!("HTTP/1.1 {status} ");
        until(&start, || self.health().starts_with(&start));
    }

    #[track_caller]
    pub fn metric(&self, name: &str) -> u64 {
        let (page, start) = (self.scrape(), format!("schlep_{name} "));
        let value = page.lines().find_map(|line| line.strip_prefix(&start));
        value.expect(name).parse().unwrap()
    }

    #[track_caller]
    pub fn reaches(&self, name: &str, wanted: impl Fn(u64) -> bool) {
        until(&format!("{name} is right"), || wanted(self.metric(name)));
    }
}

/// A running `schlep client --listen`.
pub struct Client {
    pub process: Running,
    pub address: SocketAddr,
}

impl Client {
    pub fn new(args: &[&str]) -> Self {
        Self::start(schlep(&["client", "--listen", "0"]).args(args))
    }

    pub fn start(command: &mut Command) -> Self {
        let mut process = Running::start(command);
        let address = process.after("listening on ").parse().unwrap();
        Self { process, address }
    }
}
