//! One real tor process that cannot leave the machine.

use std::fs;
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::peers::{connect, serve};
use crate::process::{Running, eventually};
use crate::tools::tool;

/// Naming any authority makes tor forget the public ones and their fallbacks.
pub const NO_NETWORK: &str = "DirAuthority none orport=1 no-v2 \
    v3ident=1111111111111111111111111111111111111111 127.0.0.1:1 2222222222222222222222222222222222222222\n";

/// Keeps every socket on loopback, and stops the DNS self-test that an exit would run.
const CONFINED: &str = "\
TestingTorNetwork 1
Address 127.0.0.1
AddressDisableIPv6 1
OutboundBindAddress 127.0.0.1
ServerDNSDetectHijacking 0
ServerDNSResolvConfFile /dev/null
AssumeReachable 1
PathsNeededToBuildCircuits 0.67
VanguardsLiteEnabled 0
ShutdownWaitLength 0
NumCPUs 1
SocksPort 0
Log notice stdout
";

/// A data directory, with the settings that are not under test.
pub struct Home(TempDir);

impl Home {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// A tor command that reads `torrc`, and knows only the given `DirAuthority` lines.
    pub fn command(&self, authorities: &str, torrc: &str) -> Command {
        assert!(
            authorities.contains("DirAuthority"),
            "tor would use the public network"
        );
        fs::write(self.path("defaults"), format!("{CONFINED}{authorities}")).unwrap();
        fs::write(self.path("torrc"), torrc).unwrap();
        let mut tor = Command::new(tool("tor"));
        tor.arg("--defaults-torrc").arg(self.path("defaults"));
        tor.arg("-f").arg(self.path("torrc"));
        tor.arg("DataDirectory").arg(self.0.path());
        // If this process is killed, tor notices and exits.
        tor.args(["__OwningControllerProcess", &std::process::id().to_string()]);
        tor
    }

    pub fn start(self, authorities: &str, torrc: &str) -> Tor {
        let process = Running::start(&mut self.command(authorities, torrc));
        Tor {
            process,
            home: self,
        }
    }
}

pub struct Tor {
    pub process: Running,
    pub home: Home,
}

impl Tor {
    /// The address that tor's log gives after `text`.
    pub fn address_after(&mut self, text: &str) -> SocketAddr {
        let address = self.process.after(text);
        address.trim_matches([' ', '\'']).parse().unwrap()
    }

    /// Where a bridge listens for the transport.
    pub fn transport(&mut self, name: &str) -> SocketAddr {
        self.address_after(&format!("Registered server transport '{name}' at"))
    }

    /// Waits for a client to bootstrap, then downloads `file` through it from a local web server.
    pub fn fetch(&mut self, file: &[u8]) -> Vec<u8> {
        let response = [b"HTTP/1.0 200 OK\r\n\r\n", file].concat();
        let web = serve(move |mut stream| {
            stream.read_exact(&mut [0; REQUEST.len()])?;
            stream.write_all(&response)
        });
        let socks = self.address_after("Opened Socks listener connection (ready) on");
        self.process.wait_for("Bootstrapped 100%");
        // A young network may refuse the first streams. What one of them carries must be right.
        let mut stream = eventually(|| {
            let mut stream = connect(socks);
            let socks4 = [&[4, 1][..], &web.port().to_be_bytes(), &[127, 0, 0, 1, 0]].concat();
            stream.write_all(&socks4).unwrap();
            let mut reply = [0; 8];
            (stream.read_exact(&mut reply).is_ok() && reply[1] == 0x5a).then_some(stream)
        })
        .expect("tor opened no stream");
        stream.write_all(REQUEST).unwrap();
        let mut response = Vec::new();
        stream.read_to_end(&mut response).unwrap();
        let body = response
            .windows(4)
            .position(|end| end == b"\r\n\r\n")
            .unwrap()
            + 4;
        response.split_off(body)
    }
}

const REQUEST: &[u8] = b"GET /file HTTP/1.0\r\n\r\n";
