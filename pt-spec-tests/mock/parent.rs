//! Launches the binary, and holds every line that it prints to the strictest parent's grammar.

use std::io::{BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::PATIENCE;

pub const BINARY: &str = env!("CARGO_BIN_EXE_schlep");

/// A command line and an environment, in a fresh working directory.
pub struct Launch {
    pub command: Command,
    pub home: TempDir,
}

impl Launch {
    pub fn of(program: &str) -> Self {
        let home = TempDir::new().unwrap();
        let mut command = Command::new(program);
        command.env_clear().current_dir(&home);
        let pipe = Stdio::piped;
        command.stdin(pipe()).stdout(pipe()).stderr(pipe());
        Self { command, home }
    }

    /// No variables, and these flags.
    pub fn with_flags(flags: &str) -> Self {
        Self::of(BINARY).flags(flags)
    }

    /// A client as tor launches one.
    pub fn client() -> Self {
        Self::of(BINARY)
            .managed()
            .env("CLIENT_TRANSPORTS", "schlep")
    }

    /// A server as tor launches one.
    pub fn server(orport: impl ToString) -> Self {
        Self::of(BINARY)
            .managed()
            .env("SERVER_TRANSPORTS", "schlep")
            .env("SERVER_BINDADDR", "schlep-127.0.0.1:0")
            .env("EXTENDED_SERVER_PORT", "")
            .env("ORPORT", orport)
    }

    pub fn managed(self) -> Self {
        let state = self.home.path().join("state");
        self.env("MANAGED_TRANSPORT_VER", "1")
            .env("STATE_LOCATION", state.display())
            .env("EXIT_ON_STDIN_CLOSE", "1")
    }

    pub fn version(self, offer: &str) -> Self {
        self.env("MANAGED_TRANSPORT_VER", offer)
    }

    pub fn env(mut self, name: &str, value: impl ToString) -> Self {
        self.command
            .env(format!("TOR_PT_{name}"), value.to_string());
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.command.env_remove(format!("TOR_PT_{name}"));
        self
    }

    /// Adds the words of `flags`.
    pub fn flags(mut self, flags: &str) -> Self {
        self.command.args(flags.split_whitespace());
        self
    }

    pub fn spawn(mut self) -> Pt {
        let mut child = self.command.spawn().unwrap();
        Pt {
            out: Lines::of(child.stdout.take()),
            err: Lines::of(child.stderr.take()),
            child,
            home: self.home,
        }
    }

    /// Spawns, and reads up to the DONE line.
    pub fn start(self) -> Pt {
        let mut pt = self.spawn();
        pt.out.find("METHODS DONE");
        pt
    }

    /// Spawns a process that must fail with `code`, and returns its first error line.
    pub fn fails(self, code: i32) -> String {
        let mut pt = self.spawn();
        let line = pt.out.find_by(|line| keyword(line).ends_with("-ERROR"));
        assert_eq!(pt.stop(), code, "{line}");
        assert!(pt.err.seen.contains(&line), "{:?}", pt.err.seen);
        line
    }
}

/// One of the child's output streams.
pub struct Lines {
    coming: Receiver<String>,
    pub seen: Vec<String>,
}

impl Lines {
    fn of(pipe: Option<impl Read + Send + 'static>) -> Self {
        let (sender, coming) = mpsc::channel();
        if let Some(pipe) = pipe {
            std::thread::spawn(move || {
                for line in BufReader::new(pipe).split(b'\n') {
                    let _ = sender.send(String::from_utf8(line.unwrap()).unwrap());
                }
            });
        }
        let seen = Vec::new();
        Self { coming, seen }
    }

    /// The first line, past or future, that holds `text`.
    #[track_caller]
    pub fn find(&mut self, text: &str) -> String {
        self.find_by(|line| line.contains(text))
    }

    #[track_caller]
    fn find_by(&mut self, wanted: impl Fn(&str) -> bool) -> String {
        loop {
            if let Some(line) = self.seen.iter().find(|line| wanted(line)) {
                return line.clone();
            }
            assert!(self.advance(), "the line is not in {:#?}", self.seen);
        }
    }

    /// Reads until every holder of the pipe has exited.
    pub fn finish(&mut self) -> &[String] {
        while self.advance() {}
        &self.seen
    }

    #[track_caller]
    fn advance(&mut self) -> bool {
        match self.coming.recv_timeout(PATIENCE) {
            Ok(line) => self.seen.push(line),
            Err(RecvTimeoutError::Disconnected) => return false,
            Err(RecvTimeoutError::Timeout) => panic!("silent after {:#?}", self.seen),
        }
        true
    }
}

/// A running transport, which is killed when dropped.
pub struct Pt {
    pub child: Child,
    pub out: Lines,
    pub err: Lines,
    pub home: TempDir,
}

impl Pt {
    /// The address in the CMETHOD or SMETHOD line.
    pub fn address(&mut self) -> SocketAddr {
        let line = self.out.find("METHOD schlep ");
        line.split(' ').find_map(|word| word.parse().ok()).unwrap()
    }

    /// A server's ARGS, as `k=v;k=v`.
    pub fn args(&mut self) -> String {
        let line = self.out.find("SMETHOD schlep ");
        line.split_once(" ARGS:").unwrap().1.replace(',', ";")
    }

    pub fn cert(&mut self) -> String {
        let args = self.args();
        let first = args.split(';').next().unwrap();
        first.strip_prefix("cert=").unwrap().to_owned()
    }

    pub fn state(&self) -> PathBuf {
        self.home.path().join("state")
    }

    /// Waits for a message that tor would show by default.
    #[track_caller]
    pub fn warning(&mut self, text: &str) -> String {
        let shown = |line: &str| line.starts_with("LOG SEVERITY=warning ") && line.contains(text);
        self.out.find_by(shown)
    }

    /// The lines so far, other than LOG and STATUS.
    pub fn protocol_lines(&self) -> Vec<&str> {
        let lines = self.out.seen.iter().map(String::as_str);
        lines.filter(|line| !is_report(line)).collect()
    }

    pub fn close_stdin(&mut self) {
        self.child.stdin.take();
    }

    /// Closes standard input, and returns the exit code.
    pub fn stop(&mut self) -> i32 {
        self.close_stdin();
        self.exit_code()
    }

    /// Waits for the process to exit by itself.
    pub fn exit_code(&mut self) -> i32 {
        self.out.finish();
        self.err.finish();
        wait(&mut self.child)
    }
}

impl Drop for Pt {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if !std::thread::panicking() {
            check_grammar(self.out.finish());
        }
    }
}

/// Unlike `Child::wait`, leaves standard input open.
pub fn wait(child: &mut Child) -> i32 {
    let deadline = Instant::now() + PATIENCE;
    while Instant::now() < deadline {
        if let Some(status) = child.try_wait().unwrap() {
            return status.code().unwrap();
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    child.kill().unwrap();
    panic!("the process did not exit");
}

fn keyword(line: &str) -> &str {
    line.split(' ').next().unwrap()
}

fn is_report(line: &str) -> bool {
    ["LOG", "STATUS"].contains(&keyword(line))
}

fn check_grammar(lines: &[String]) {
    let Some((first, rest)) = lines.split_first() else {
        return;
    };
    assert!(first.starts_with("VERSION"), "{first}");
    let mut over = false;
    for line in rest {
        assert!(!line.starts_with("VERSION"), "{line}");
        assert!(!over || is_report(line), "after the end: {line}");
        over |= line.ends_with("METHODS DONE");
        over |= ["ENV-ERROR", "PROXY-ERROR"].contains(&keyword(line));
        match (first.as_str(), keyword(line)) {
            ("VERSION 2.2", "LOG") => {
                let level = line.split(' ').nth(1).unwrap();
                assert!(["ERROR", "WARN", "INFO", "DEBUG"].contains(&level));
                continue;
            }
            ("VERSION 1" | "VERSION 1.0", "LOG") => check_log(line),
            ("VERSION 1" | "VERSION 1.0", _) => {}
            _ => assert!(!is_report(line), "{line} under {first}"),
        }
        assert!(line.bytes().all(|b| (b' '..=b'~').contains(&b)), "{line}");
    }
}

fn check_log(line: &str) {
    let rest = line.strip_prefix("LOG SEVERITY=").unwrap();
    let (severity, quoted) = rest.split_once(" MESSAGE=\"").unwrap();
    assert!(["error", "warning", "notice", "info", "debug"].contains(&severity));
    let unescaped = quoted.replace(r"\\", "").replace("\\\"", "");
    let text = unescaped.strip_suffix('"').unwrap();
    assert!(!text.contains(['\\', '"']), "{line}");
}
