//! Launches the binary, and holds every line that it prints to the strictest parent's grammar.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::rig::commands::SCHLEP;
use crate::rig::process::{Running, whole_lines};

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

        Self { command, home }
    }

    /// No variables, and these flags.
    pub fn with_flags(flags: &str) -> Self {
        Self::of(SCHLEP).flags(flags)
    }

    /// A client as tor launches one.
    pub fn client() -> Self {
        Self::of(SCHLEP)
            .managed()
            .env("CLIENT_TRANSPORTS", "schlep")
    }

    /// A server as tor launches one.
    pub fn server(orport: impl ToString) -> Self {
        Self::of(SCHLEP)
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
        Pt {
            process: Running::start(&mut self.command),
            home: self.home,
        }
    }

    /// Spawns, and reads up to the DONE line.
    pub fn start(self) -> Pt {
        let mut pt = self.spawn();
        pt.says("METHODS DONE");
        pt
    }

    /// Spawns a process that must fail with `code`, and returns its first error line.
    pub fn fails(self, code: i32) -> String {
        let mut pt = self.spawn();
        let line = pt.find(Running::stdout, |line| keyword(line).ends_with("-ERROR"));
        assert_eq!(pt.stop(), code, "{line}");
        assert!(pt.errors().contains(&line));
        line
    }
}

/// A running transport, which is killed when dropped.
pub struct Pt {
    pub process: Running,
    pub home: TempDir,
}

impl Pt {
    /// The lines of standard output so far.
    pub fn lines(&self) -> Vec<String> {
        let text = String::from_utf8(self.process.stdout_bytes()).unwrap();
        whole_lines(&text).map(String::from).collect()
    }

    /// The lines of standard error so far.
    pub fn errors(&self) -> Vec<String> {
        whole_lines(&self.process.stderr())
            .map(String::from)
            .collect()
    }

    /// The first line of standard output, past or future, that holds `text`.
    #[track_caller]
    pub fn says(&mut self, text: &str) -> String {
        self.find(Running::stdout, |line| line.contains(text))
    }

    /// The same for standard error.
    #[track_caller]
    pub fn complains(&mut self, text: &str) -> String {
        self.find(Running::stderr, |line| line.contains(text))
    }

    #[track_caller]
    fn find(&mut self, stream: fn(&Running) -> String, wanted: impl Fn(&str) -> bool) -> String {
        let line = self.process.line(stream, wanted);
        line.expect("the line never came")
    }

    /// The address in the CMETHOD or SMETHOD line.
    pub fn address(&mut self) -> SocketAddr {
        let line = self.says("METHOD schlep ");
        line.split(' ').find_map(|word| word.parse().ok()).unwrap()
    }

    /// A server's ARGS, as `k=v;k=v`.
    pub fn args(&mut self) -> String {
        let line = self.says("SMETHOD schlep ");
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
        self.find(Running::stdout, shown)
    }

    /// The lines so far, other than LOG and STATUS.
    pub fn protocol_lines(&self) -> Vec<String> {
        let lines = self.lines().into_iter();
        lines.filter(|line| !is_report(line)).collect()
    }

    /// Closes standard input, and returns the exit code.
    pub fn stop(&mut self) -> i32 {
        self.process.close_stdin();
        self.exit_code()
    }

    /// Waits for the process to exit by itself.
    pub fn exit_code(&mut self) -> i32 {
        self.process.wait_for_exit().code().unwrap()
    }
}

impl Drop for Pt {
    fn drop(&mut self) {
        self.process.kill();
        if !std::thread::panicking() {
            check_grammar(&self.lines());
        }
    }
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
