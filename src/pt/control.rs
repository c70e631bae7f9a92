//! The one writer of lines to the parent.
//!
//! tor matches keywords by prefix, ptadapter fails on a byte outside ASCII, and Arti ends a
//! transport over one malformed line. So every line is built here, from a fixed keyword and
//! cleaned text. A write may block: only start-up and the logging thread call in.

use std::io::{self, Write};
use std::net::SocketAddr;

use log::{Level, LevelFilter};

use super::version::Version;
use super::{NAME, args};
use crate::logging::one_line;

/// What fits in a SOCKS user name and password, and so in a Bridge line.
const MAX_ARGS: usize = 510;

/// Why a listener did not start. Its only use is its text, which goes to the parent.
pub(super) type MethodError = Box<dyn std::error::Error>;

/// Which kind of methods a process offers.
#[derive(Clone, Copy)]
pub(super) enum Side {
    Client,
    Server,
}

/// The channel to a parent with which a version has been agreed.
#[derive(Clone, Copy)]
pub(super) struct Control {
    version: Version,
    /// The least severe level that is sent as a `LOG` line.
    pub(super) level: LevelFilter,
}

/// Refuses an offer. tor knows this exact text and no other.
pub(super) fn version_error() {
    send_error("VERSION-ERROR no-version");
    tell_operator("schlep: the parent offers none of the versions 1, 2 and 2.2");
}

/// Answers `-version`.
pub(super) fn print_program_version() {
    send(&format!("{NAME}-{}", env!("CARGO_PKG_VERSION")));
}

/// Writes to standard error, which ptadapter and a terminal show, and tor does not.
pub(super) fn tell_operator(line: &str) {
    write_line(io::stderr(), &one_line(line));
}

impl Control {
    pub(super) fn open(token: &'static str, version: Version) -> Self {
        send(&format!("VERSION {token}"));
        if version != Version::V1 {
            let level = LevelFilter::Off;
            return Self { version, level };
        }
        // tor 0.4.7 warns about a STATUS line without TRANSPORT.
        send(&format!(
            "STATUS TRANSPORT={NAME} TYPE=version IMPLEMENTATION={NAME} VERSION={}",
            env!("CARGO_PKG_VERSION")
        ));
        let level = LevelFilter::Info;
        Self { version, level }
    }

    pub(super) fn env_error(self, text: &str) {
        self.error("ENV-ERROR", text);
    }

    pub(super) fn proxy_error(self, text: &str) {
        self.error("PROXY-ERROR", text);
    }

    pub(super) fn proxy_done(self) {
        send("PROXY DONE");
    }

    pub(super) fn cmethod(self, protocol: &'static str, address: SocketAddr) {
        send(&format!("CMETHOD {NAME} {protocol} {}", literal(address)));
    }

    /// Fails, sending nothing, if no client could get these arguments through tor.
    pub(super) fn smethod(
        self,
        address: SocketAddr,
        pairs: &[(String, String)],
    ) -> Result<(), String> {
        let args = args::encode_smethod(pairs);
        if args.len() > MAX_ARGS || !args.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(format!(
                "the options for clients must fit in {MAX_ARGS} bytes of ASCII without spaces, \
                 and take {}; set fewer",
                args.len()
            ));
        }
        send(&format!("SMETHOD {NAME} {} ARGS:{args}", literal(address)));
        Ok(())
    }

    pub(super) fn method_error(self, side: Side, text: &str) {
        match side {
            Side::Client => self.error(&format!("CMETHOD-ERROR {NAME}"), text),
            Side::Server => self.error(&format!("SMETHOD-ERROR {NAME}"), text),
        }
    }

    /// Ends start-up. From here on tor kills a transport for any line but `LOG` and `STATUS`.
    pub(super) fn done(self, side: Side) {
        match side {
            Side::Client => send("CMETHODS DONE"),
            Side::Server => send("SMETHODS DONE"),
        }
    }

    pub(super) fn log(self, level: Level, text: &str) {
        if level <= self.level
            && let Some(line) = log_line(self.version, level, text)
        {
            send(&line);
        }
    }

    fn error(self, start: &str, text: &str) {
        // tor discards the text of an ENV-ERROR that follows VERSION, but shows a LOG line.
        self.log(Level::Error, text);
        send_error(&format!("{start} {}", ascii(text)));
    }
}

fn log_line(version: Version, level: Level, text: &str) -> Option<String> {
    match version {
        Version::V1 => {
            // By default tor shows `notice` and worse.
            let severity = match level {
                Level::Error => "error",
                Level::Warn => "warning",
                Level::Info => "notice",
                Level::Debug => "info",
                Level::Trace => "debug",
            };
            // These are the only two escapes that both tor and Arti decode.
            let text = ascii(text).replace('\\', r"\\").replace('"', "\\\"");
            Some(format!("LOG SEVERITY={severity} MESSAGE=\"{text}\""))
        }
        Version::V2 => None,
        Version::V2_2 => Some(format!(
            "LOG {} {}",
            level.min(Level::Debug),
            one_line(text)
        )),
    }
}

/// Drops an IPv6 zone, which parents cannot parse.
fn literal(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip(), address.port())
}

fn ascii(text: &str) -> String {
    one_line(text).replace(|c: char| !c.is_ascii(), "?")
}

fn send(line: &str) {
    write_line(io::stdout().lock(), line);
}

/// PT 1 wants errors on standard output and PT 2 on standard error. Each ignores the other stream.
fn send_error(line: &str) {
    write_line(io::stderr(), line);
    send(line);
}

/// A parent that has closed its pipes is about to end this process, so errors mean nothing here.
fn write_line(mut stream: impl Write, line: &str) {
    let _ = stream.write_all(format!("{line}\n").as_bytes());
    let _ = stream.flush();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_cannot_leave_its_log_line() {
        let line = |version| log_line(version, Level::Warn, "\"é\\\0\nSMETHODS DONE");
        assert_eq!(
            line(Version::V1).unwrap(),
            r#"LOG SEVERITY=warning MESSAGE="\"?\\? SMETHODS DONE""#
        );
        assert_eq!(line(Version::V2), None);
        assert_eq!(
            line(Version::V2_2).unwrap(),
            r#"LOG WARN "é\? SMETHODS DONE"#
        );
    }
}
